"""Anisotropic refinement: which walls get layers of thin cells, and how thin those are.

Bisection needs very many cells to resolve a thin boundary layer, as it also refines along the wall.
Geometrically graded layers, as `layered_mesh` cuts them, refine across the wall only. The *base
mesh* is the mesh without those layers (see `refinement`).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np

from .._boundary.conditions import Piece
from .._checks.layer_advice import warn_of_missing_sublayer
from .._forms.thickness import thickness_on
from .._forms.weak_form import WeakForm
from .._meshing import Simplices, sliced
from .._outputs.resolution import MAX_MISMATCH, WallMismatch

#: The marker that we give to the boundary facets that have none.
UNMARKED = "unmarked"
#: The ratio of a layer's distance from the wall to that of the next layer, when they are first cut.
#: It approaches 1 as the wall is refined.
INITIAL_RATIO = 0.4
#: When the wall's facets shrink by a factor, log(ratio) shrinks by that factor to this power. With
#: the power 1, the number of layers would grow faster than the factor, because a thinner first
#: layer adds layers too.
GRADING_EXPONENT = 0.7
#: A wall gets layers only if the first is thinner than this fraction of the cells at the wall.
#: Otherwise two bisections do as well.
MAX_RELATIVE_THICKNESS = 0.25


class LayersTooThinError(ValueError):
    """The layers would be thinner than the round-off in the coordinates of their wall."""


def unresolved_walls(
    weak_form: WeakForm,
    phi: fd.Function,
    pieces: list[Piece],
    is_candidate: Callable[[int | str], bool],
) -> Iterator[tuple[int | str, float]]:
    """Yield each candidate marker whose layer is unresolved, with the first cell's thickness.

    The test is the one behind the warning of `diffusive_flux`. Its threshold is halved here, as a
    tolerance asks for more accuracy than the absence of a warning does.
    """
    for piece in pieces:
        if piece.condition.kind == "unlisted":
            continue
        for marker_id, patch in weak_form.boundaries.markers.by_id(piece.patch).items():
            marker = UNMARKED if marker_id is None else marker_id
            if is_candidate(marker):
                wall = replace(piece, patch=patch)
                integrals = WallMismatch(weak_form, wall, phi).measure()
                if integrals.mismatch > MAX_MISMATCH / 2 * integrals.flux:
                    warn_of_missing_sublayer(weak_form, [wall], marker, phi)
                    yield marker, thickness_on(weak_form, [wall])


@dataclass
class WallLayers:
    """Records which walls have layers, and cuts them into the base mesh, on rank 0 only."""

    markers: list[int | str] = field(default_factory=list)
    #: The thickness of the first layer, when the walls had `facet_count` facets.
    thickness: float = np.inf
    facet_count: float = 0

    def add(self, base: Simplices, marker: int | str, thickness: float) -> bool:
        """Give a wall layers if they are much thinner than its cells. Return whether they are."""
        corners = base.points[base.cells[base.facets_in([marker]).any(axis=1)]]
        # The gradient of a barycentric coordinate is the reciprocal of one of the cell's heights.
        gradients = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        heights = 1 / np.linalg.norm(gradients, axis=1).max(axis=1)
        if thickness > MAX_RELATIVE_THICKNESS * heights.max():
            return False
        self.thickness = min(thickness, self.thickness / self._refinement_factor(base))
        self.markers.append(marker)
        self.facet_count = int(base.facets_in(self.markers).sum())
        return True

    def cut(self, base: Simplices) -> Simplices:
        """Return `base` with layers. The `parent` of each new cell is its cell in `base`."""
        if not self.markers:
            return base.as_parent()
        factor = self._refinement_factor(base)
        ratio = INITIAL_RATIO ** (1 / factor**GRADING_EXPONENT)
        try:
            return sliced(base.as_parent(), tuple(self.markers), self.thickness / factor, ratio)
        except ValueError as error:  # This is the only input that `sliced` refuses.
            raise LayersTooThinError(str(error)) from error

    def keep_thickness(self, before: Simplices, after: Simplices) -> None:
        """Make the base mesh `after` get the layers that `before` would get."""
        if self.markers:
            growth = after.facets_in(self.markers).sum() / before.facets_in(self.markers).sum()
            self.facet_count *= growth

    def _refinement_factor(self, base: Simplices) -> float:
        """Return by what factor the walls' facets have shrunk on average.

        The first layer's thickness is divided by this factor. If the layers are too thick, the
        whole wall is marked and bisected, and so they become thinner. An error at a leading edge
        adds few facets, and leaves the layers nearly as they are.
        """
        if not self.markers:
            return 1
        return (base.facets_in(self.markers).sum() / self.facet_count) ** (1 / (base.dimension - 1))
