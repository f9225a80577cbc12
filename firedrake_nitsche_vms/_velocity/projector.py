"""The public `solenoidal` and `SolenoidalProjector`, which make a velocity divergence-free."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import annotate_tape, stop_annotating
from ufl.algorithms import extract_arguments
from ufl.classes import Expr
from ufl.domain import extract_domains

from .._boundary.markers import Marker, Markers
from .._checks.frozen_flow import note_projection
from .._common.changes import ChangeTracker
from .._common.errors import InvalidDataError
from .._common.log import event, logger
from .._common.notices import VelocityWarning, WarnOnce
from .._common.parallel import anywhere, value_range
from .._inputs.coefficients import as_expression, flag
from .alignment import Alignment
from .hdiv import HdivSpace
from .hybridisation import CellProjection, HybridSystem
from .openings import Openings
from .regions import connected_regions
from .surface import Surface, owned_facets
from .transfer import Transfer

#: A cell whose speed is below this fraction of the greatest is at rest, and stays so.
REST_THRESHOLD = 1e-12
#: "Nearest" is measured in a norm with the weight 1 / speed. The weights of an earlier flow are
#: kept while the norm of the correction is within this factor of its norm with the present weights.
STALE_WEIGHTS_FACTOR = 2.0
#: `solenoidal` warns if the correction exceeds this fraction of the velocity, in the L² norm.
LARGE_CORRECTION = 0.3
#: The polynomial degree of the result, for each dimension. In 3D, degree 2 would cost ten times as
#: much.
DEGREES = {1: 1, 2: 2, 3: 1}
#: The polynomial degree of r times the velocity, in an axisymmetric problem. That product is cubic
#: for Poiseuille flow and for the flow at a rotating disc.
AXISYMMETRIC_DEGREE = 3
#: A correction is round-off if its squared norm is below this fraction of the velocity's.
SQUARED_ROUND_OFF = 1e-20
#: A negative radius is round-off up to this fraction of the greatest radius.
RADIUS_TOLERANCE = 1e-12


def solenoidal(
    velocity: Any,
    mesh: fd.MeshGeometry | None = None,
    *,
    walls: Marker = (),
    axisymmetric: bool = False,
) -> Any:
    """Return the divergence-free velocity on `mesh` that is nearest to a computed one.

    The result has no divergence in any cell, a continuous normal component and no flow through
    `walls`. The flow through each opening is kept, and regions at rest stay at rest. Give it to
    `NitscheVMSProblem` as ``a``. For a flow that changes in time, use `SolenoidalProjector`.

    Parameters
    ----------
    velocity
        A Function, or an expression such as ``-K * grad(head)``, on a mesh of intervals, triangles
        or tetrahedra.
    mesh
        The mesh of the result, by default the velocity's own. It may be a `layered_mesh` of that,
        a refinement, or any other mesh of the same domain or of a part of it.
    walls
        The markers of `mesh` through which nothing flows. The fluid may slip or move along them.
    axisymmetric
        The coordinates are (r, z), and the divergence is that of the body of revolution.

    Returns
    -------
    Function
        In a Brezzi-Douglas-Marini space. If `axisymmetric`, it is the UFL expression of such a
        Function divided by r, since a polynomial cannot in general be free of that divergence.

    Raises
    ------
    ValueError
        If inflow and outflow differ by more than 15%; a smaller difference is spread over the
        outflow, and logged. Also for other cells, or if the velocity's mesh does not cover `mesh`.
    NotImplementedError
        While ``firedrake.adjoint`` is recording.

    Examples
    --------
    The linear interpolant of a vortex has a divergence, and the result has none:

    >>> mesh = UnitSquareMesh(8, 8)
    >>> x, y = SpatialCoordinate(mesh)
    >>> velocity = Function(VectorFunctionSpace(mesh, "CG", 1))
    >>> velocity = velocity.interpolate(curl(sin(pi * x) * sin(pi * y)))
    >>> a = solenoidal(velocity, walls="on_boundary")
    >>> print(norm(div(velocity)) > 1, norm(div(a)) < 1e-10)
    True True
    """
    projector = SolenoidalProjector(velocity, mesh, walls=walls, axisymmetric=axisymmetric)
    projector._is_kept = False
    return projector.project()


class SolenoidalProjector:
    """`solenoidal` for a flow that changes in time. It takes the same arguments.

    It keeps the points at which it samples the velocity and the factors of its matrix, so each
    `project` after the first costs much less. On a large mesh of tetrahedra it keeps a
    preconditioner in place of the factors, and saves less.

    Examples
    --------
    >>> mesh = UnitSquareMesh(8, 8)
    >>> x, y = SpatialCoordinate(mesh)
    >>> speed = Constant(1)
    >>> projector = SolenoidalProjector(as_vector([speed * 6 * y * (1 - y), 0]), walls=(3, 4))
    >>> a = projector.project()
    >>> speed = speed.assign(2)
    >>> projector.project() is a
    True
    >>> print(f"{assemble(a[0] * ds(2)):.6f}")
    2.000000
    """

    def __init__(
        self,
        velocity: Any,
        mesh: fd.MeshGeometry | None = None,
        *,
        walls: Marker = (),
        axisymmetric: bool = False,
    ) -> None:
        with stop_annotating():
            self._velocity, self._source, self._mesh = _checked(velocity, mesh)
            self._axisymmetric = flag("axisymmetric", axisymmetric)
            self._markers = Markers(self._mesh)
            no_walls = isinstance(walls, tuple | list) and not walls
            self._walls = () if no_walls else self._markers.region("walls", walls)
            meshes = (self._source, self._mesh)
            self._moved = [ChangeTracker(m, fd.SpatialCoordinate(m)) for m in meshes]
            self._changes = ChangeTracker(self._source, self._velocity)
        self._result: fd.Function | None = None
        self._once = WarnOnce()
        #: Whether the user has this object, and so can project again.
        self._is_kept = True

    def project(self) -> Any:
        """Project the velocity's present values. Every call updates and returns the same field."""
        if annotate_tape():
            raise NotImplementedError(
                "firedrake.adjoint cannot record solenoidal. If the velocity does not depend on "
                "your controls, project it inside `with stop_annotating():`. If it does, give it "
                "to the problem as it is."
            )
        with event("Solenoidal"):
            # This is a list and not a generator, so that both trackers look at their meshes.
            moved = [tracker.changed() for tracker in self._moved]
            if any(moved):
                self._set_up()
            # We call this for its side effect: the ranks exchange the values that the user has
            # written.
            self._changes.changed()
            self._project()
        assert self._result is not None
        self._result.create_block_variable()  # otherwise the tape would keep the old values
        note_projection(self._result, self._velocity, self._is_kept)
        if self._axisymmetric:
            return self._result / fd.SpatialCoordinate(self._mesh)[0]
        return self._result

    def _set_up(self) -> None:
        """Prepare all that depends on the meshes only."""
        mesh, source = self._mesh, self._source
        degree = AXISYMMETRIC_DEGREE if self._axisymmetric else DEGREES[mesh.topological_dimension]
        self._space = HdivSpace(mesh, degree)
        self._openings = Openings(self._space, self._markers, self._walls)
        boundary = Surface.boundary_of(mesh)
        if self._axisymmetric:
            _require_half_plane(mesh)
            self._openings.close_axis(boundary)

        velocity, self._transfer, self._keeps_source_flows = self._velocity, None, False
        if source is not mesh:
            alignment = Alignment(Surface.boundary_of(source), boundary)
            self._transfer = Transfer(velocity, source, mesh, alignment)
            if (overlaps := alignment.overlapping_facets()) is not None:
                self._openings.match_source(*overlaps)
                self._keeps_source_flows = True
            self._source_space = HdivSpace(source, degree)
            velocity = self._transfer.function
        self._flux = self._flux_of(velocity, mesh)
        self._cells = CellProjection(self._space, self._flux)
        self._system: HybridSystem | None = None
        if self._result is None:
            self._result = fd.Function(self._space.V, name="solenoidal velocity")
        for tracker in self._moved:
            tracker.accept()

    def _flux_of(self, velocity: Expr, mesh: fd.MeshGeometry) -> Expr:
        """Return the field whose divergence in the mesh's own coordinates is to vanish."""
        return fd.SpatialCoordinate(mesh)[0] * velocity if self._axisymmetric else velocity

    def _project(self) -> None:
        space, comm = self._space, self._space.comm
        if self._transfer is not None:
            self._transfer.update()
        interpolant = _interpolant(space, self._flux)
        values, speeds = self._cells.project(interpolant)
        if anywhere(comm, ~np.isfinite(values)):
            raise InvalidDataError("The velocity is NaN or infinite somewhere.")
        greatest = max(value_range(comm, speeds)[1], np.finfo(float).tiny)
        speeds = np.where(speeds > REST_THRESHOLD * greatest, speeds / greatest, 0)

        if self._system is not None and anywhere(comm, (speeds > 0) != (self._system.speeds > 0)):
            self._system = None
        if self._system is None:
            self._find_regions(speeds > 0)
        boundary = self._boundary_values(interpolant)

        system = self._system or HybridSystem(space, self._cells, speeds, self._regions)
        corrected, energies = system.correct(values, boundary)
        if system is self._system and _is_stale(
            comm, system.speeds, speeds, energies, space.volumes * greatest**2
        ):
            logger.info(
                "solenoidal: the pattern of the flow has changed, so the weights are renewed"
            )
            system = HybridSystem(space, self._cells, speeds, self._regions)
            corrected, energies = system.correct(values, boundary)
        system.write(corrected, boundary, self._result)
        self._system = system
        sums = np.array([energies.sum(), (greatest * speeds) ** 2 @ space.volumes])
        change, size = np.sqrt(comm.allreduce(sums))
        if change > LARGE_CORRECTION * size:
            self._once.warn(
                f"solenoidal has changed the velocity by about {min(change / size, 1):.0%}. Check "
                "that walls lists no opening. A flow with wells or a changing density has a real "
                "divergence: use it as it is. Otherwise the flow's own mesh is too coarse, as for "
                "Darcy flow where a large jump in permeability cuts across the rows of cells. The "
                "result is then divergence-free, but only as accurate as that flow.",
                VelocityWarning,
            )

    def _find_regions(self, moving: np.ndarray) -> None:
        facets = self._space.numbers[moving][:, self._space.net_flow_dofs]
        self._regions = np.full(len(moving), -1)
        self._regions[moving], self._region_count = connected_regions(self._space.comm, facets)

    def _boundary_values(self, interpolant: np.ndarray) -> np.ndarray:
        """Return the result's degrees of freedom on the boundary, by cell."""
        comm = self._space.comm
        values = self._openings.boundary_values(interpolant)
        if self._keeps_source_flows:
            on_source = _interpolant(
                self._source_space, self._flux_of(self._velocity, self._source)
            )
            _, cells, facets = owned_facets(self._source)
            flows = comm.allgather(self._source_space.outflows(on_source)[cells, facets])
            values = self._openings.with_flows_of(values, np.concatenate(flows))
        largest_flow = value_range(comm, abs(self._space.outflows(interpolant)))[1]
        return self._openings.balanced(values, self._regions, self._region_count, largest_flow)


def _interpolant(space: HdivSpace, expression: Expr) -> np.ndarray:
    return space.by_cell(fd.Function(space.moments).interpolate(expression))


def _is_stale(
    comm: MPI.Comm, old: np.ndarray, new: np.ndarray, energies: np.ndarray, volumes: np.ndarray
) -> bool:
    """Return whether the weights 1 / `old` are too far from the weights 1 / `new` to be kept.

    `old` and `new` are speeds by cell, and `energies` has ∫ |correction|² for each cell. The test
    compares the correction's two weighted norms, each with its speeds scaled to the same mean.
    """
    moving = new > 0
    old, new, energies, volumes = old[moving], new[moving], energies[moving], volumes[moving]
    sums = np.array([old @ volumes, new @ volumes, energies @ (1 / old), energies @ (1 / new)])
    old_total, new_total, old_norm, new_norm = comm.allreduce(sums)
    if new_norm <= SQUARED_ROUND_OFF * new_total:
        return False
    norm_ratio = (new_norm / old_norm) * (new_total / old_total)
    return not 1 / STALE_WEIGHTS_FACTOR < norm_ratio < STALE_WEIGHTS_FACTOR


def _checked(velocity: Any, mesh: Any) -> tuple[Expr, fd.MeshGeometry, fd.MeshGeometry]:
    """Return the velocity as a UFL vector, its mesh, and the mesh of the result."""
    if mesh is not None and not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh is a {type(mesh).__name__}; give a Firedrake mesh.")
    parts = velocity if isinstance(velocity, tuple | list) else [velocity]
    domains = {m for part in parts if isinstance(part, Expr) for m in extract_domains(part)}
    if len(domains) > 1:
        raise ValueError("velocity depends on several meshes; interpolate it onto one of them.")
    source = domains.pop() if domains else mesh
    if source is None:
        raise ValueError("velocity does not depend on a mesh; give a Function, or give mesh too.")
    mesh = source if mesh is None else mesh
    for each in (source, mesh):
        _require_flat_simplices(each)
    dimension = mesh.geometric_dimension
    if source.geometric_dimension != dimension:
        raise ValueError(
            f"velocity lives in {source.geometric_dimension} dimensions, and mesh in {dimension}."
        )
    if MPI.Comm.Compare(source.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("velocity and mesh have different MPI communicators; use one for both.")
    vector = as_expression("velocity", velocity, source)
    if dimension == 1 and not vector.ufl_shape:
        vector = ufl.as_vector([vector])
    if vector.ufl_shape != (dimension,):
        raise ValueError(
            f"velocity has shape {vector.ufl_shape}; give a vector of length {dimension}. Of a "
            "mixed solution, give the velocity's part, such as flow.subfunctions[0]."
        )
    if any(isinstance(argument, ufl.Argument) for argument in extract_arguments(vector)):
        raise ValueError("velocity contains a test or trial function; use a Function instead.")
    return vector, source, mesh


def _require_flat_simplices(mesh: fd.MeshGeometry) -> None:
    cell = "extruded" if mesh.extruded else mesh.ufl_cell().cellname
    if cell not in ("interval", "triangle", "tetrahedron"):
        raise ValueError(
            f"solenoidal takes intervals, triangles and tetrahedra, not {cell} cells. On those, "
            "compute the flow in an H(div) space, such as RTCF or NCF."
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise ValueError("solenoidal does not take a manifold: a surface or a curve in space.")


def _require_half_plane(mesh: fd.MeshGeometry) -> None:
    dimension = mesh.geometric_dimension
    least, greatest = value_range(
        mesh.comm, mesh.coordinates.dat.data_ro.reshape(-1, dimension)[:, 0]
    )
    if dimension == 3 or least < -RADIUS_TOLERANCE * greatest:
        raise ValueError(
            "axisymmetric=True needs a mesh in the coordinates r or (r, z), with r ≥ 0."
        )
