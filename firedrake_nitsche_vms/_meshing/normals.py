"""The normals of the smooth surface that a mesh of facets approximates.

A ridge is where facets meet: an edge in 3D, a vertex in 2D. A fan is the facets around a vertex
that no sharp ridge separates, so a vertex on a sharp edge has two fans, with a normal each.
Normals have no particular sign.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .simplices import distinct, facet_vertices, matches

#: Facets that meet at more than this angle form a sharp edge. A circle needs ten sides.
SHARP = np.radians(40)
#: Normals that differ by less than this angle are those of one plane.
FLAT = 1e-6
#: The weight of a neighbour's neighbours in a fit. They decide only what the neighbours leave open.
SECOND_RING = 1e-3


def corner_normals(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the surface's unit normal at each vertex of each facet."""
    own = _facet_normals(points[facets])
    fans, closed = _fans(points, facets)
    moments = np.zeros((len(closed), points.shape[1], points.shape[1]))
    np.add.at(moments, fans, (own[:, :, None] * own[:, None, :])[:, None])
    spreads, frames = np.linalg.eigh(moments)  # the last axis of a frame is the mean normal
    centres = np.zeros((len(closed), points.shape[1]))
    centres[fans] = points[facets]
    fitted = _fitted_normals(centres, frames, fans)[fans]

    in_plane = (closed & (spreads[:, -2] < FLAT**2 * spreads[:, -1]))[fans].any(axis=1)
    at_a_tip = abs(np.einsum("fvx,fx->fv", fitted, own)) < np.cos(SHARP)
    return np.where((in_plane[:, None] | at_a_tip)[..., None], own[:, None], fitted)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors of length one along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _facet_normals(corners: np.ndarray) -> np.ndarray:
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1] == 1:
        return unit(sides[:, 0, ::-1] * [1, -1])
    return unit(np.cross(sides[:, 0], sides[:, 1]))


def _fans(points: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fan of each vertex of each facet, and whether each fan surrounds its vertex.

    The rows of `facets` are sorted, so two facets list the vertices of their ridge alike.
    """
    size = facets.shape[1]
    local = facet_vertices(size - 1)
    ridges = points[facets[:, local]]
    inward = points[facets] - ridges[:, :, 0]
    if size == 3:
        along = unit(ridges[:, :, 1] - ridges[:, :, 0])
        inward -= along * (inward * along).sum(axis=2, keepdims=True)
    inward = unit(inward).reshape(facets.size, -1)
    numbers = distinct(facets[:, local])[1].ravel()
    pairs = np.array(matches(numbers, numbers))
    smooth = pairs[:, (inward[pairs[0]] * inward[pairs[1]]).sum(axis=1) < -np.cos(SHARP)]
    corners = (size * np.arange(len(facets))[:, None, None] + local).reshape(facets.size, -1)
    first, second = corners[smooth].reshape(2, -1)
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (facets.size, facets.size))
    count, fans = connected_components(links, directed=False)
    closed = np.bincount(fans[first], minlength=count) >= (size - 1) * np.bincount(fans)
    return fans.reshape(facets.shape), closed


def _fitted_normals(centres: np.ndarray, frames: np.ndarray, fans: np.ndarray) -> np.ndarray:
    """Return the normal of a quadric through each fan's vertex and, nearly, its neighbours.

    A mean of the facets' normals would err by a share of the kinks that are to be removed.
    """
    facet = np.repeat(np.arange(len(fans)), fans.shape[1])
    incidence = sparse.csr_array((np.ones(fans.size), (fans.ravel(), facet)))
    ring = (incidence @ incidence.T).sign()
    rings = (ring + SECOND_RING * (ring @ ring).sign()).tocoo()
    fan, other, weights = (a[rings.row != rings.col] for a in (rings.row, rings.col, rings.data))
    offsets = np.einsum("nx,nxy->ny", centres[other] - centres[fan], frames[fan])
    lengths = np.linalg.norm(offsets, axis=1)
    scales = np.bincount(fan, weights * lengths) / np.bincount(fan, weights)
    *tangential, z = (offsets / scales[fan, None]).T
    # With z² in the squares, the quadrics include circles and cylinders.
    terms = [*tangential, *(x * x + z * z for x in tangential)]
    if len(tangential) == 2:
        terms.append(tangential[0] * tangential[1])
    basis = np.column_stack(terms)
    weights = weights * (scales[fan] / np.maximum(lengths, FLAT * scales[fan])) ** 4
    sums = sparse.csr_array((weights, (fan, np.arange(len(fan)))))
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(fan), -1)
    matrices = (sums @ products).reshape(len(centres), len(terms), len(terms))
    loads = sums @ (basis * z[:, None])
    slopes = (np.linalg.pinv(matrices, SECOND_RING**2) @ loads[..., None])[:, : len(tangential)]
    return unit(frames[..., -1] - (frames[..., :-1] @ slopes)[..., 0])
