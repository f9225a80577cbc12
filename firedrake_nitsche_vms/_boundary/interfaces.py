"""The public class `Interface`, and the checks of its two meshes.

The terms that it adds to the weak form are in `_forms.interface_terms`.
"""

from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr, Zero
from ufl.domain import extract_domains

from .._backend.real_space import with_twins
from .._common.notices import ResolutionWarning, warn
from .._common.parallel import anywhere
from .._inputs.coefficients import Data, scalar_or_zero
from .._inputs.derivatives import warn_of_lost_derivatives
from .._inputs.roots import with_odd_roots, with_safe_roots
from .markers import Markers


class Interface:
    r"""Two materials in contact, for ``NitscheVMSSystem(problems, interfaces=[...])``.

    The flux from `left` to `right` is continuous, and is (left − equilibrium) / resistance. No
    fluid crosses the interface.

    Parameters
    ----------
    marker
        The id of the facets between the two materials, in the mesh that both were cut from.
    left, right
        The unknowns of two problems, on Submeshes of one mesh.
    resistance
        The contact resistance of a unit of area: zero for perfect contact, or any positive value.
    equilibrium
        The value that `left` has at equilibrium, such as ``K * right`` or ``K * sqrt(right)``.
        The default is `right`. For x < 0, a root such as ``sqrt(x)`` is taken as ``-sqrt(-x)``.

    Examples
    --------
    Two rods of length 0.5 and conductivity 1, with a contact resistance of 2 between them. The
    three resistances add up to 3, so a difference of 1 drives a flux of 1/3.

    >>> mesh = UnitIntervalMesh(10)
    >>> (x,) = SpatialCoordinate(mesh)
    >>> def mark(family, degree, where):
    ...     space = FunctionSpace(mesh, family, degree)
    ...     return Function(space).interpolate(conditional(where, 1, 0))
    >>> marks = [mark("DG", 0, x < 0.5), mark("DG", 0, x > 0.5), mark("CG", 1, abs(x - 0.5) < 1e-9)]
    >>> mesh = RelabeledMesh(mesh, marks, [1, 2, 7])
    >>> V, W = (FunctionSpace(Submesh(mesh, 1, part), "CG", 1) for part in (1, 2))
    >>> hot, cold = Function(V), Function(W)
    >>> problems = {
    ...     hot: NitscheVMSProblem(V, 0, 1, dirichlet={1: 1}),
    ...     cold: NitscheVMSProblem(W, 0, 1, dirichlet={2: 0}),
    ... }
    >>> contact = Interface(7, hot, cold, resistance=2)
    >>> _ = NitscheVMSSystem(problems, interfaces=[contact]).solve()
    >>> print(f"{problems[hot].diffusive_flux(hot, 7):.4f}")
    0.3333
    """

    def __init__(
        self,
        marker: int,
        left: fd.Function,
        right: fd.Function,
        *,
        resistance: Data = 0,
        equilibrium: Data = None,
    ) -> None:
        if isinstance(marker, bool) or not isinstance(marker, Integral):
            raise TypeError(f"marker is {marker!r}; give one id, and an Interface for each.")
        for name, side in {"left": left, "right": right}.items():
            if not isinstance(side, fd.Function):
                raise TypeError(f"{name} is a {type(side).__name__}; give a problem's Function.")
        self.marker: int = int(marker)
        self.left: fd.Function = left
        self.right: fd.Function = right
        first, second = left.function_space().mesh(), right.function_space().mesh()
        self._meshes: tuple[fd.MeshGeometry, ...] = first, second
        parent = first.topology.submesh_parent
        if first is second or parent is None or parent is not second.topology.submesh_parent:
            raise ValueError(
                f"The sides of the interface {marker} must be on two Submeshes of one mesh."
            )
        _require_parent_geometry(first, second)
        self.resistance: Expr = with_safe_roots(self._scalar("resistance", resistance))
        value = right if equilibrium is None else equilibrium
        self.equilibrium: Expr = with_odd_roots(self._scalar("equilibrium", value))

    @property
    def data(self) -> tuple[Expr, Expr]:
        """The resistance and the equilibrium value, as UFL."""
        return self.resistance, self.equilibrium

    def _scalar(self, name: str, value: Data) -> Expr:
        """Return scalar data as UFL. They may depend on Functions on either side's mesh."""
        if not isinstance(value, Expr) or isinstance(value, Zero) or not extract_domains(value):
            return scalar_or_zero(name, value, self._meshes[0])
        if any(mesh not in self._meshes for mesh in extract_domains(value)):
            # Replace each "R" Function of another mesh by a *twin* here, which shares its memory.
            value = with_twins(value, self._meshes[0])
        if any(mesh not in self._meshes for mesh in extract_domains(value)):
            raise ValueError(
                f"{name} lives on another mesh than the two sides; use either of them."
            )
        if value.ufl_shape:
            raise ValueError(f"{name} has shape {value.ufl_shape}; give a scalar.")
        warn_of_lost_derivatives(name, value)
        return value


def _require_parent_geometry(*sides: fd.MeshGeometry) -> None:
    """Raise or warn if the Submeshes `sides` do not have the geometry of their parent mesh.

    Firedrake builds a Submesh from the coordinates with which the parent was created. It ignores
    that the parent has since been moved, scaled or curved.
    """
    parent = sides[0].submesh_parent
    if (
        parent is None
        or _has_original_coordinates(parent)
        or not any(map(_has_original_coordinates, sides))
    ):
        return
    if np.max(parent.ufl_coordinate_element().degree()) > 1:
        warn(
            "A Submesh takes no curvature from its mesh, so the interface is a polygon.",
            ResolutionWarning,
        )
        return
    raise ValueError(
        "The mesh was moved or scaled, but a Submesh keeps its first coordinates. Change the "
        "coordinates of each Submesh in the same way."
    )


def _has_original_coordinates(mesh: fd.MeshGeometry) -> bool:
    """Return whether the coordinates still equal those in the mesh's DMPlex, in any order."""
    present = mesh.coordinates.dat.data_ro_with_halos
    original = mesh.topology_dm.getCoordinatesLocal().array_r
    return not anywhere(
        mesh.comm, not np.array_equal(np.sort(present, axis=None), np.sort(original))
    )


def require_shared(interface: Interface, markers: list[Markers]) -> None:
    """Raise unless the interface's marker has the same facets on both sides.

    `markers` has the `Markers` of the left and of the right mesh.
    """
    name, sides = f"the interface {interface.marker}", []
    for u, known in zip((interface.left, interface.right), markers, strict=True):
        region = known.region(f"On the side of {u.name()}, {name}", interface.marker)
        sides.append(_facets_in_parent(u.function_space().mesh(), known.mask(region)))
    if anywhere(interface.left.comm, not np.array_equal(*sides)):
        raise ValueError(
            f"The two sides of {name} do not share all facets of that marker. Give the facets "
            "between each pair of materials a marker of their own."
        )


def _facets_in_parent(mesh: fd.MeshGeometry, mask: np.ndarray) -> Any:
    """Return the facets in `mask` that this rank owns, as DMPlex points of the parent mesh."""
    points = mesh.topology_dm.getSubpointIS().indices[mesh.exterior_facets.facets[mask[:-2]]]
    parent = mesh.topology.submesh_parent
    owned = [
        part.facets[: part.set.size] for part in (parent.interior_facets, parent.exterior_facets)
    ]
    return np.intersect1d(points, np.concatenate(owned))
