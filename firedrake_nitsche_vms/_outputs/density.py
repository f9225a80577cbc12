"""The diffusive flux per unit area, as a Function, by L2 projection on the boundary."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.classes import Expr

from .._boundary.conditions import Piece
from .._boundary.facets import is_on_facets
from .._common.changes import mark_as_written
from .._forms.densities import diffusive_density
from .._forms.interface_terms import InterfaceSide
from .._forms.measures import total
from .._forms.weak_form import WeakForm
from .._solvers import AutomaticSolver, MatrixView


@no_annotations
def flux_density(
    weak_form: WeakForm,
    phi: Expr,
    pieces: list[Piece],
    interface_sides: Sequence[InterfaceSide] = (),
) -> fd.Function:
    """Return the L2 projection of the flux on `pieces` onto the trace of V. It is 0 elsewhere.

    `interface_sides` are the interfaces that lie within those pieces.
    """
    V, measures = weak_form.V, weak_form.measures
    mark_as_written(phi, V.mesh().coordinates)
    q, w, density = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V, name="flux density")
    load = total(
        measures.boundary(diffusive_density(weak_form, p, phi) * w, p.patch) for p in pieces
    )
    for side in interface_sides:
        side.require_current_values(phi)
        load = total([load, weak_form.on_interface(side.flux * w, side, phi)])
    if load.empty():
        return density
    mass_form = total(measures.boundary(q * w, p.patch) for p in pieces)
    mass = fd.assemble(mass_form, mat_type="aij").petscmat
    # The boundary mass matrix is invertible only on the nodes of the wall that have some area.
    wall = np.flatnonzero(_on_wall(weak_form, pieces) & (mass.getDiagonal().array_r > 0))
    with MatrixView(mass).part(wall) as matrix, matrix.vectors(2) as (b, x):
        b.array = fd.assemble(load).dat.data_ro[wall]
        if not np.isfinite(b.norm()):
            return density.assign(np.nan)  # the caller finds the argument that caused it
        solver = AutomaticSolver(V.mesh().topological_dimension, direct=True)
        solver.set_matrix(matrix)
        solver.solve(b, x)
        solver.release()
        density.dat.data[wall] = x.array_r
    return density


def _on_wall(weak_form: WeakForm, pieces: list[Piece]) -> np.ndarray:
    """Return for each node that this rank owns whether it lies on one of `pieces`."""
    masks = [weak_form.boundaries.markers.mask(piece.patch) for piece in pieces]
    return is_on_facets(weak_form.V, np.any(masks, axis=0))
