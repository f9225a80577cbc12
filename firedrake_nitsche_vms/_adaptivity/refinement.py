"""Mark the cells that hold most of the error, and have Firedrake refine them."""

import firedrake as fd
import numpy as np
from firedrake.mesh import coordinates_from_topology

from .._common.parallel import anywhere

#: The marked cells hold this share of the magnitudes of the error.
MARKED_SHARE = 0.7


def require_refinable(mesh: fd.MeshGeometry) -> None:
    """Raise unless Firedrake can refine some cells of `mesh`."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh is a {type(mesh).__name__}; give the mesh to start from.")
    cure = "estimate_error() works on this mesh, and shows where to refine it yourself"
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(f"Only triangles and tetrahedra can be refined, not {cell} cells; {cure}.")
    if mesh.topology_dm.getCoordinatesLocalized():
        raise ValueError(f"A periodic mesh cannot be refined; {cure}.")


def refined(magnitudes: fd.Function) -> fd.MeshGeometry:
    """Return a refinement of the mesh on which the cells have these `magnitudes` of error."""
    mesh, values = magnitudes.function_space().mesh(), magnitudes.dat.data_ro
    descending = -np.sort(-np.concatenate(mesh.comm.allgather(values)))
    sums = np.cumsum(descending)
    marks = fd.Function(magnitudes.function_space())
    marks.dat.data_wo[:] = values >= descending[np.searchsorted(sums, MARKED_SHARE * sums[-1])]
    fine = mesh.refine_marked_elements(marks)
    return fine if hasattr(mesh, "netgen_mesh") else _with_the_shape_of(mesh, fine)


def _with_the_shape_of(mesh: fd.MeshGeometry, fine: fd.MeshGeometry) -> fd.MeshGeometry:
    """Firedrake refines a mesh as it was first made. Move and curve `fine` as `mesh` was since."""
    element = mesh.ufl_coordinate_element()
    original = coordinates_from_topology(mesh.topology, fine.ufl_coordinate_element())
    values = mesh.coordinates.dat.data_ro
    if element == fine.ufl_coordinate_element() and not anywhere(
        mesh.comm, original.dat.data_ro != values
    ):
        return fine
    shape = fd.Function(fd.FunctionSpace(fd.Mesh(original), element))
    shape.dat.data_wo[:] = values
    return fd.Mesh(fd.Function(fd.FunctionSpace(fine, element)).interpolate(shape))
