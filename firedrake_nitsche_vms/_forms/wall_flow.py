"""The coefficients on a wall, averaged around its vertices, and the layers that they make.

A layer forms where diffusion balances another mechanism: flow along the wall, flow through it, or a
reaction. Each balance gives a thickness by the classical scaling arguments. The code works with
their inverses, which are zero where a mechanism is absent. They are called *rates*, as each is the
rate at which a layer decays with the distance from the wall: its unit is 1 / length, not 1 / time.
The largest rate gives the thinnest layer.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Form, Zero
from ufl.domain import extract_domains

from .._backend.assembly import VectorAssembler
from .._boundary.conditions import Piece
from .geometry import centroid_depth
from .measures import Measures, only_where
from .weak_form import WeakForm

#: Fluid crosses a wall if the net flow exceeds this fraction of ∫ |a·n|. On a polygon that
#: approximates a curved wall, inflow and outflow cancel instead.
ONE_WAY_FRACTION = 0.5


@dataclass(frozen=True)
class WallFlow:
    """The coefficients on a wall, averaged around each vertex with its hat function as weight."""

    outflow: np.ndarray  # a·n; on a polygonal wall its errors largely cancel in the mean
    crossing: np.ndarray  # |a·n|
    slip: np.ndarray  # the speed along the wall
    shear: np.ndarray  # |∂ₙa|
    kappa: np.ndarray  # n·κn
    reaction: np.ndarray  # max(σ, 0)

    def along_rate(self, length: np.ndarray | float) -> np.ndarray:
        """Return the rate of the layer that flow along the wall has formed after a `length` L.

        It is the larger of √(u / κL) for the slip velocity u, and (s / κL)^⅓ for the shear rate s
        (Lévêque, 1928).
        """
        shear = np.where(np.isfinite(self.shear), self.shear, 0)
        spreading = self.kappa * length
        return np.maximum(np.sqrt(self.slip / spreading), np.cbrt(shear / spreading))

    def reaction_rate(self) -> np.ndarray:
        """Return √(σ / κ), the rate of a reaction layer."""
        return np.sqrt(self.reaction / self.kappa)

    def suction_rate(self) -> np.ndarray:
        """Return a·n / κ, the rate of an outflow layer, or 0 where the flow enters."""
        return np.maximum(self.outflow, 0) / self.kappa


@dataclass(frozen=True)
class NearWallFlow(WallFlow):
    """The coefficients on a wall, and their means in the cells next to it.

    The means show what the wall itself does not: a profile such as y² has no shear there, and an
    eddy diffusivity vanishes there.
    """

    cell_speed: np.ndarray
    cell_kappa: np.ndarray
    depth: np.ndarray  # the distance of the cells' centroids from the wall

    def with_shear_from_cell_speed(self) -> "NearWallFlow":
        """Return the flow with a shear rate of at least the gain in speed over the `depth`."""
        extra_speed = self.cell_speed - self.slip - self.crossing
        on_wall = np.nan_to_num(self.shear, posinf=0)
        return replace(self, shear=np.fmax(on_wall, extra_speed / self.depth))

    def eddy_ratio(self) -> np.ndarray:
        """Return by how much κ in the cells exceeds κ on the wall, as a multiple of the latter."""
        return np.maximum(self.cell_kappa / self.kappa - 1, 0)


class CellMeans:
    """The means of the speed and of κ in each cell. They are zero until `update` is called."""

    def __init__(self, weak_form: WeakForm) -> None:
        mesh, data = weak_form.V.mesh(), weak_form.data
        W = fd.VectorFunctionSpace(mesh, "DG", 0, dim=3)
        integrands = ufl.as_vector([1, _length(data.a), data.mean_diffusivity()])
        form = wall_measures(weak_form).cells(ufl.dot(integrands, fd.TestFunction(W)))
        self._assembler, self._means = VectorAssembler(form), fd.Function(W)
        _, self.speed, self.kappa = self._means

    def update(self) -> None:
        """Compute the means of the present data."""
        integrals = self._assembler.assemble()
        self._means.dat.data_wo[:] = integrals / integrals[:, :1]


def flow_integrands(weak_form: WeakForm, piece: Piece) -> list[Expr]:
    """Return the UFL expressions for the attributes of `WallFlow`, in their order."""
    a, n = weak_form.data.a, weak_form.n
    a_n = ufl.dot(a, n)
    # Flow against a wall piles φ up into a layer only in conservative form.
    outflow = 0 * a_n if piece.wall and not weak_form.conservative else a_n
    shear = _length(ufl.grad(a) * n) if extract_domains(a) else 0
    decay = ufl.max_value(weak_form.data.reaction, 0)
    kappa = weak_form.data.normal_diffusivity(n)
    return [outflow, abs(outflow), _length(a - a_n * n), shear, kappa, decay]


def near_wall_integrands(weak_form: WeakForm, piece: Piece, cells: CellMeans) -> list[Expr]:
    """Return the UFL expressions for the attributes of `NearWallFlow`, in their order."""
    data = weak_form.data
    # The eigenvalues of a tensor say nothing about the growth of n·κn.
    kappa = data.normal_diffusivity(weak_form.n) if data.kappa.ufl_shape else cells.kappa
    depth = centroid_depth(weak_form.V.mesh())
    return [*flow_integrands(weak_form, piece), cells.speed, kappa, depth]


def wall_measures(weak_form: WeakForm) -> Measures:
    """Return the measures for local averages, which need neither 2πr nor a high degree."""
    return replace(weak_form.measures, axisymmetric=False, cell_degree=2)


def on_wall(weak_form: WeakForm, integrand: Expr, piece: Piece) -> Form:
    """Integrate over `piece` without the axis, which is no wall. A velocity may be 0 / 0 there."""
    is_axisymmetric = weak_form.measures.axisymmetric
    off_axis = ufl.SpatialCoordinate(weak_form.V.mesh())[0] > 0 if is_axisymmetric else None
    return wall_measures(weak_form).boundary(only_where(off_axis, integrand), piece.patch)


def by_vertex(weak_form: WeakForm, integrands: list[Expr]) -> Expr:
    """Return an integrand whose assembled vector has a row for each vertex.

    The row has the integral of the vertex's hat function, followed by the integral of each of
    `integrands` times that function. Dividing by the first entry gives local averages.
    """
    W = fd.VectorFunctionSpace(weak_form.V.mesh(), "CG", 1, dim=1 + len(integrands))
    return ufl.dot(ufl.as_vector([1, *integrands]), fd.TestFunction(W))


def vertex_averages(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the areas of the wall's vertices and the averages there, from `by_vertex`'s rows."""
    columns = rows[rows[:, 0] > 0].T
    return columns[0], columns[1:] / columns[0]


def with_kinetics_as_reaction(weak_form: WeakForm, unknowns: Iterable[fd.Function]) -> WeakForm:
    """Add the derivatives of the kinetics in the `unknowns` to the reaction coefficient."""
    data, decay = weak_form.data, weak_form.data.reaction
    for u in unknowns:
        if u in set(extract_coefficients(data.kinetics)):
            decay = decay + abs(expand_derivatives(ufl.diff(data.kinetics, u)))
    return replace(weak_form, data=replace(data, reaction=decay))


def has_flux_data(piece: Piece) -> bool:
    """Return whether Neumann or Robin data make a diffusive flux through `piece`."""
    condition = piece.condition
    return not (isinstance(condition.transfer, Zero) and isinstance(condition.supply, Zero))


def stops_advection(weak_form: WeakForm, piece: Piece) -> bool:
    """Return whether `piece` stops what the flow brings, as a wall in conservative form does."""
    return piece.wall and weak_form.conservative and not piece.dirichlet


def _length(vector: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(vector, vector))
