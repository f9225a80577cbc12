"""Mark the cells that hold most of the error, and have Firedrake refine them."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import coordinates_from_topology

from .._common.parallel import anywhere, diameter

#: The marked cells hold this share of the magnitudes of the error.
MARKED_SHARE = 0.7
#: Lengths or volumes that differ by less than this share of the domain's are the same.
ROUND_OFF = 1e-9


def require_refinable(mesh: fd.MeshGeometry) -> None:
    """Raise unless Firedrake can refine some cells of `mesh`."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh is a {type(mesh).__name__}; give the mesh to start from.")
    cure = "estimate_error() works on this mesh, and shows where to refine it yourself"
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(f"Only triangles and tetrahedra can be refined, not {cell} cells; {cure}.")
    if mesh.topology_dm.getCoordinatesLocalized() or _has_a_seam(mesh):
        raise ValueError(f"A periodic mesh cannot be refined; {cure}.")
    if hasattr(mesh, "netgen_mesh") and _differs(mesh, _vertices_as_made(mesh)):
        raise ValueError(
            "This Netgen mesh was moved or scaled, and refinement would snap it back to its "
            "geometry. Change the geometry in Netgen instead, or give it up and keep the present "
            "shape with Mesh(mesh.coordinates.copy(deepcopy=True))."
        )


def _has_a_seam(mesh: fd.MeshGeometry) -> bool:
    """Return whether the coordinates jump. After a checkpoint, nothing else shows a period."""
    if mesh.ufl_coordinate_element() in ufl.H1:
        return False
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    return _differs(mesh, vertices.interpolate(mesh.coordinates))


def _vertices_as_made(mesh: fd.MeshGeometry) -> fd.Function:
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    return fd.Function(space, val=coordinates_from_topology(mesh.topology, space.ufl_element()))


def _differs(mesh: fd.MeshGeometry, vertices: fd.Function) -> bool:
    """Return whether the corners of some cell are not at these `vertices`."""
    corners = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    gaps = fd.Function(corners).interpolate(mesh.coordinates - vertices).dat.data_ro
    return anywhere(mesh.comm, abs(gaps) > ROUND_OFF * diameter(mesh))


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
    fine = fd.Mesh(fd.Function(fd.FunctionSpace(fine, element)).interpolate(shape))
    before, after = (fd.assemble(1 * fd.dx(domain=m, degree=12)) for m in (mesh, fine))
    if abs(after - before) > 1e3 * ROUND_OFF * before:  # as for a periodic mesh bent into a ring
        raise ValueError("refinement changed the volume, so this mesh cannot be refined")
    return fine
