"""Boundary markers: which exist on a mesh, and set operations on their facets.

UFL can integrate over markers, but not over their intersections or differences. So a set of facets
is written as a signed sum of markers (a patch), and its integral is the same signed sum of
integrals. To compare sets, each marker also has a boolean mask over the exterior facets.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations, product
from typing import Any

import firedrake as fd
import numpy as np

from .._common.parallel import anywhere
from .._inputs.marker import marker_parts

#: What the user may give: an id, "on_boundary", "top", "bottom", or a tuple of these.
Marker = int | str | tuple[int | str, ...]
#: A union of markers that are known to exist and not to overlap.
Region = tuple[int | str, ...]
#: A set of facets as a signed sum of markers, with the weight of each. The facets that have no id
#: are written as "on_boundary" minus all ids.
Patch = dict[int | str, int]

#: The markers of the two ends of an extruded mesh.
ENDS = ("bottom", "top")


class Markers:
    """The boundary markers of a mesh. All methods but `mask` must be called on all ranks.

    As for DirichletBC, "on_boundary" leaves out the "top" and "bottom" of an extruded mesh. The
    region `everywhere` includes them.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._comm = mesh.comm
        exterior, plex = mesh.exterior_facets, mesh.topology_dm
        # A mask has an entry for each exterior facet on this rank, and two more for the bottom and
        # the top of an extruded mesh. Those are not facets of its base, and get the ids −1 and −2.
        facets = np.concatenate([exterior.facets, [-1, -2]])
        self._masks: dict[int | str, np.ndarray] = {}
        self._interior = set()  # the ids that mark no exterior facet
        for marker in map(int, exterior.unique_markers):
            here = plex.getStratumSize("Face Sets", marker) > 0
            mask = np.isin(facets, plex.getStratumIS("Face Sets", marker).indices if here else [])
            if anywhere(self._comm, mask):
                self._masks[marker] = mask
            else:
                self._interior.add(marker)
        self._masks["on_boundary"] = facets >= 0
        ends = ENDS if mesh.extruded and not mesh.extruded_periodic else ()
        for number, end in enumerate(ends):
            self._masks[end] = facets == -1 - number
        self._has_exterior_facets = anywhere(self._comm, len(exterior.facets))
        self._known = f"the mesh's boundary markers are {', '.join(map(repr, self._masks))}"
        self.everywhere = self.region("", ("on_boundary", *ends))

    def region(self, name: str, marker: Any) -> Region:
        """Return the user's `marker` as a region, or raise an error that starts with `name`."""
        known = self._known
        region = marker_parts(name, marker, known)
        for part in region:
            if part in self._interior:
                raise ValueError(
                    f"{name} has the marker {part}, which contains interior facets only. "
                    "Conditions and fluxes need the boundary: cut the mesh there, or solve on a "
                    "Submesh of one side. For a source on it, add a dS term to residual(). "
                    f"Here {known}."
                )
            if part not in self._masks:
                raise ValueError(f"{name} has the unknown marker {part!r}; {known}.")
        for first, second in combinations(region, 2):
            self.require_disjoint(name, (first,), name, (second,))
        return tuple(part for part in region if part != "on_boundary" or self._has_exterior_facets)

    def with_interior(self, name: str, marker: Any) -> tuple[Region, tuple[int, ...]]:
        """Return the user's `marker` as a region and the ids that contain interior facets only."""
        parts = marker_parts(name, marker, self._known)
        exterior = tuple(part for part in parts if part not in self._interior)
        interior = tuple(id_ for id_ in sorted(self._interior) if id_ in parts)
        return self.region(name, exterior) if exterior else (), interior

    def require_disjoint(self, name: str, region: Region, other_name: str, other: Region) -> None:
        """Raise if the two regions share a facet."""
        for first, second in product(region, other):
            if self.overlap((first,), (second,)):
                raise ValueError(
                    f"Part of the boundary is given twice: as marker {first!r} in {name} and as "
                    f"{second!r} in {other_name}. List each part once, by ids that do not overlap."
                )

    def mask(self, facets: Region | Patch) -> np.ndarray:
        """Return a boolean for each exterior facet on this rank, then for bottom and top."""
        count = np.zeros(self._masks["on_boundary"].size, int)
        for marker, weight in Counter(facets).items():
            count += weight * self._masks[marker]
        return count > 0

    def overlap(self, facets: Region | Patch, other: Region | Patch) -> bool:
        """Return whether the two sets have a facet in common."""
        return anywhere(self._comm, self.mask(facets) & self.mask(other))

    def covers(self, facets: Region | Patch, other: Region | Patch) -> bool:
        """Return whether `facets` contains every facet of `other`."""
        return not anywhere(self._comm, self.mask(other) & ~self.mask(facets))

    def intersection(self, patch: Patch, other: Region, other_name: str) -> Patch:
        """Return the intersection of `patch` and `other`, or raise if markers cannot express it."""
        shared: Counter[int | str] = Counter()
        for (first, weight), second in product(patch.items(), other):
            if self.covers((second,), (first,)):
                shared[first] += weight
            elif self.covers((first,), (second,)):
                shared[second] += weight
            elif self.overlap((first,), (second,)):
                raise ValueError(
                    f"marker {first!r} contains only a part of marker {second!r} in {other_name}, "
                    "and other facets too. Give that part a marker of its own with RelabeledMesh."
                )
        return dict(shared)

    def merged(self, region: Region) -> Region:
        """Return `region`, written as "on_boundary" if possible, which saves a kernel."""
        if self._has_exterior_facets and self.covers(region, ("on_boundary",)):
            return ("on_boundary", *(part for part in region if part in ENDS))
        return region

    def ids_in(self, patch: Patch) -> list[int | str]:
        """Return the ids that lie wholly in `patch`."""
        inside = self.mask(patch)
        ids: list[int | str] = [marker for marker in self._masks if isinstance(marker, int)]
        outside = np.array([(self._masks[id_] & ~inside).sum() for id_ in ids])
        outside = self._comm.allreduce(outside)
        return [id_ for id_, count in zip(ids, outside, strict=True) if not count]

    def by_id(self, patch: Patch) -> dict[int | str | None, Patch]:
        """Split `patch` into its parts in each id, the top and the bottom.

        Facets that are left over, such as those without an id, are listed under None.
        """
        parts: dict[int | str | None, Patch] = {}
        named = [marker for marker in self._masks if marker != "on_boundary"]
        # A facet with two ids is assigned to the marker that lies wholly in the patch, so such
        # markers are visited first.
        for marker in sorted(named, key=lambda marker: not self.covers(patch, (marker,))):
            if self.covers(patch, (marker,)):
                parts[marker] = {marker: 1}
            elif self.overlap(patch, (marker,)) and not self._cuts_across(marker, patch):
                parts[marker] = self.intersection(patch, (marker,), "")
            patch = without(patch, parts.get(marker, {}))
        return parts | ({None: patch} if anywhere(self._comm, self.mask(patch)) else {})

    def simplified(self, patch: Patch) -> Patch:
        """Return `patch` as a plain sum of markers, without subtraction, if possible."""
        if all(weight == 1 for weight in patch.values()):
            return patch
        parts = self.by_id(patch)
        if None in parts:
            return patch
        return union(parts.values())

    def require_no_double_counting(self, patches: list[Patch]) -> None:
        """Raise if Firedrake would integrate twice over some facets of `patches`.

        That happens to facets that have two ids, if a form uses both ids and also "on_boundary".
        """
        used = {marker for patch in patches for marker in patch}
        ids = sorted(marker for marker in used if isinstance(marker, int))
        for first, second in combinations(ids if "on_boundary" in used else (), 2):
            if self.overlap((first,), (second,)):
                raise ValueError(
                    f"The markers {first} and {second} overlap, which needs a mesh on which every "
                    "boundary facet has a marker. Give the rest one with RelabeledMesh, or in gmsh."
                )

    def _cuts_across(self, marker: int | str, patch: Patch) -> bool:
        """Return whether `marker` overlaps a marker of `patch`, and neither contains the other."""
        one = (marker,)
        return any(
            self.overlap(one, other) and not (self.covers(one, other) or self.covers(other, one))
            for other in [(part,) for part in patch]
        )


def union(patches: Iterable[Patch]) -> Patch:
    """Return the union of patches that do not overlap."""
    weights: Counter[int | str] = Counter()
    for patch in patches:
        weights.update(patch)
    return {marker: weight for marker, weight in weights.items() if weight}


def without(patch: Patch, part: Patch) -> Patch:
    """Return `patch` minus `part`, which must lie in it."""
    weights = Counter(patch)
    weights.subtract(part)
    return {marker: weight for marker, weight in weights.items() if weight}
