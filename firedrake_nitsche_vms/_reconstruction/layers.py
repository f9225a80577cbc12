"""The layer of one sheet of wall: how it decays, and the point on the wall that it starts from."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.classes import Expr, Grad

from .._inputs.boundaries import Piece
from .._inputs.facets import FacetNodes, facet_nodes
from .._method import terms
from .._method.formulation import Formulation
from .._method.parameters import layer_speed
from .sheets import sheets

#: Beyond this many of its own widths, a layer is below round-off.
WIDTHS = 36
#: Where the flow grazes a wall, λ tends to zero. The rate is held above this fraction of 1 / 2h and
#: of √(|a| / κh), the rate of a layer that grows along one cell.
LEAST_RATE = 0.3


@dataclass(frozen=True)
class WallNodes(FacetNodes):
    """The rows of all ranks, with the coefficients there."""

    rank: np.ndarray
    speed: np.ndarray  # κλ
    kappa: np.ndarray  # n·κn
    flow: np.ndarray  # |a|

    def take(self, rows: np.ndarray) -> "WallNodes":
        """Return some rows, which must stay in order."""
        return WallNodes(*(getattr(self, field.name)[rows] for field in fields(self)))


class Layer:
    """Fields on `space` that tie each point to the nearest one on a sheet, its foot."""

    def __init__(
        self, space: fd.FunctionSpace, piece: Piece, wall: WallNodes, nodes: np.ndarray
    ) -> None:
        self.space, self.piece, self.wall = space, piece, wall
        self._facet = np.unique(wall.facet, return_inverse=True)[1]
        self._own = wall.node[wall.rank == space.comm.rank]
        from_centre = wall.position - self._facet_mean(wall.position)
        # Of the facets that share the nearest node, the one that faces the point is to win.
        self._foot = KDTree(wall.position - 1e-6 * from_centre).query(nodes)[1]

        self._slope_weights = self._fit_slopes(from_centre)
        reach = 2 * np.sqrt(self._facet_mean(np.sum(from_centre**2, axis=1)))[self._foot]

        nearest, offset = wall.normal[self._foot], nodes - wall.position[self._foot]
        offset[self._own[self._own < len(nodes)]] = 0
        sideways = offset - _dots(offset, nearest)[:, None] * nearest
        beyond = np.maximum(_lengths(sideways) - reach, 0)
        self._sideways = sideways * (reach / np.maximum(reach + beyond, 1e-300))[:, None]
        normal = np.column_stack([self._spread(component) for component in wall.normal.T])
        normal /= _lengths(normal)[:, None]
        # On an arc, the chord from the nearest node to the foot is square to their mean normal.
        depth = -_dots(offset, nearest + normal) / _dots(normal, nearest + normal)
        in_front = depth > 1e-9 * _lengths(offset)
        distance = np.where(in_front, np.hypot(depth, beyond), _lengths(offset))

        h = wall.height.max()  # one for the sheet, so that the rate varies smoothly along it
        grazing = np.maximum(wall.kappa / 2, np.sqrt(wall.kappa * wall.flow * h))
        self.held_speed = np.maximum(wall.speed, LEAST_RATE * grazing / h)
        speed, kappa = (self._spread_positive(v) for v in (self.held_speed, wall.kappa))
        self._is_felt = speed * distance < WIDTHS * kappa
        self._to_foot = self._field(depth[:, None] * normal)
        self._normal = self._field(normal)
        self._shape = [self._field(values) for values in (distance, speed, kappa)]

    @property
    def decay(self) -> Expr:
        """exp(−λd): 1 on the sheet, and 0 everywhere if κ = 0."""
        distance, speed, kappa = self._shape
        exponent = ufl.max_value(speed * distance, -1e-3 * kappa)  # bounded just outside the mesh
        felt = exponent < WIDTHS * kappa
        return ufl.conditional(felt, ufl.exp(-exponent / ufl.conditional(felt, kappa, 1)), 0)

    def times(self, amplitude: Expr) -> Expr:
        """Return the layer with this amplitude, which need not be finite far from the sheet."""
        return ufl.conditional(self.decay > 0, self.decay * amplitude, 0)

    def greatest_on_facet(self, values: np.ndarray) -> np.ndarray:
        """Return for each row the greatest of `values` over the rows of its facet."""
        greatest = np.full(self._facet.max() + 1, -np.inf)
        np.maximum.at(greatest, self._facet, values)
        return greatest[self._facet]

    def reaches(self, other: "Layer") -> bool:
        """Return whether this layer is felt on the sheet of `other`."""
        own = other._own[other._own < len(self._is_felt)]
        return self.space.comm.allreduce(int(self._is_felt[own].sum())) > 0

    def at_foot(self, expression: Expr) -> Expr:
        """Return `expression` with the values that it has on the sheet, at the foot of each point.

        Coordinates move there symbolically, so that data keep what the mesh cannot resolve.
        """
        mesh, expression = self.space.mesh(), expand_derivatives(expression)
        x = ufl.SpatialCoordinate(mesh)
        mapping = {x: x + self._to_foot, ufl.FacetNormal(mesh): self._normal}
        differentiated = {slope.ufl_operands[0] for slope in extract_type(expression, Grad)}
        for field in extract_coefficients(expression):
            if _is_plain_field(field) and field not in differentiated:
                mapping[field] = self.spread(self.on_wall(field))
        return ufl.replace(expression, mapping)

    def on_wall(self, field: Expr) -> np.ndarray:
        """Return the values of a continuous scalar field in each row."""
        if not isinstance(field, fd.Function) or field.function_space() != self.space:
            field = fd.Function(self.space).interpolate(field)
        return np.concatenate(self.space.comm.allgather(field.dat.data_ro_with_halos[self._own]))

    def spread(self, values: np.ndarray) -> fd.Function:
        """Return the field that has `values` in the rows, and is constant along the normals."""
        return self._field(self._spread(values))

    def nearest(self, values: np.ndarray) -> fd.Function:
        """Return the field that has the value of the nearest row."""
        return self._field(values[self._foot])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        slopes = self._facet_mean(self._slope_weights * values[:, None])
        return values[self._foot] + np.sum(slopes[self._foot] * self._sideways, axis=1)

    def _spread_positive(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self._spread(values), values[self._foot] / 2)

    def _fit_slopes(self, from_centre: np.ndarray) -> np.ndarray:
        """Return weights whose mean with values, over a facet, is their least-squares slope."""
        normal = self._facet_mean(self.wall.normal)
        normal /= _lengths(normal)[:, None]
        along = from_centre - np.sum(from_centre * normal, axis=1, keepdims=True) * normal
        moments = self._facet_mean(along[:, :, None] * along[:, None, :])
        return np.einsum("rij,rj->ri", np.linalg.pinv(moments, 1e-12, hermitian=True), along)

    def _facet_mean(self, values: np.ndarray) -> np.ndarray:
        """Return for each row the mean over the rows of its facet."""
        sums = np.zeros((self._facet.max() + 1, *values.shape[1:]))
        np.add.at(sums, self._facet, values)
        return (sums.T / np.bincount(self._facet)).T[self._facet]

    def _field(self, values: np.ndarray) -> fd.Function:
        mesh, element = self.space.mesh(), self.space.ufl_element()
        field = fd.Function(
            self.space if values.ndim == 1 else fd.VectorFunctionSpace(mesh, element)
        )
        field.dat.data_wo[:] = values.reshape(field.dat.data_ro.shape)
        return field


def layers_of(problem: Formulation, space: fd.FunctionSpace) -> Iterator[Layer]:
    """Yield a layer for each sheet of the Dirichlet facets where λ is positive."""
    data, d = problem.data, space.mesh().geometric_dimension
    tensor = data.kappa if data.kappa.ufl_shape else data.kappa * ufl.Identity(d)
    entries = [tensor[index] for index in np.ndindex(d, d)]
    packed = ufl.as_vector([*ufl.SpatialCoordinate(space.mesh()), *data.a, *entries, data.reaction])
    vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=len(packed))
    at_nodes = fd.Function(vectors).interpolate(packed).dat.data_ro_with_halos
    nodes = at_nodes[: space.dof_dset.size, :d]

    for piece in (piece for piece in problem.boundaries.pieces if piece.dirichlet):
        here = facet_nodes(space, problem.boundaries.markers.mask(piece.patch))
        wall = _gathered(space, here, at_nodes[here.node, d:], piece.wall)
        with_layer = wall.facet[wall.speed > terms.GRAZING_ANGLE * wall.flow]
        rows = np.flatnonzero(np.isin(wall.facet, with_layer))
        if not rows.size:
            continue
        numbers = np.concatenate(space.comm.allgather(space.dof_dset.lgmap.indices[here.node]))
        wall = wall.take(rows)
        for sheet in sheets(wall.facet, numbers[rows], wall.position, wall.normal, wall.height):
            yield Layer(space, piece, wall.take(np.sort(sheet)), nodes)


def _gathered(
    space: fd.FunctionSpace, here: FacetNodes, coefficients: np.ndarray, closed: bool
) -> WallNodes:
    comm, n = space.comm, here.normal
    d = n.shape[1]
    a, tensor, reaction = coefficients[:, :d], coefficients[:, d:-1], coefficients[:, -1]
    kappa = np.maximum(np.einsum("ri,rij,rj->r", n, tensor.reshape(-1, d, d), n), 0)
    a_n = np.zeros(len(n)) if closed else np.sum(a * n, axis=1)
    columns = vars(here) | {
        "facet": here.facet * comm.size + comm.rank,
        "rank": np.full(len(n), comm.rank),
        "speed": layer_speed(a_n, kappa, np.maximum(reaction, 0), np.sqrt),
        "kappa": kappa,
        "flow": _lengths(a),
    }
    return WallNodes(**{name: np.concatenate(comm.allgather(v)) for name, v in columns.items()})


def _is_plain_field(field: fd.Function) -> bool:
    """Return whether `field` is continuous and scalar. Others keep the value of the wall's cell."""
    element = field.ufl_element()
    return element in ufl.H1 and element.family() != "Real" and not field.ufl_shape


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum(first * second, axis=1)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)


def overlaid(layers: list[Layer], amplitudes: list[Expr]) -> list[tuple[list[Layer], Expr]]:
    """Return terms whose sum has these values on the walls, each with the layers that it holds.

    For two walls that meet, they are E₁m₁, E₂m₂ and −E₁E₂m₁₂.
    """
    terms: list[tuple[list[Layer], Expr]] = []
    for layer, amplitude in zip(layers, amplitudes, strict=True):
        met = [(others, -term) for others, term in terms if all(o.reaches(layer) for o in others)]
        terms += [
            ([*others, layer], layer.at_foot(term)) for others, term in [([], amplitude), *met]
        ]
    return [(walls, reduce(lambda m, layer: layer.times(m), walls, term)) for walls, term in terms]
