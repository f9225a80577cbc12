"""Boundary markers: which exist, which facets they hold, and which condition each one has."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, product
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr, Zero

from ._coefficients import Data, scalar_or_zero
from ._parallel import anywhere

#: An id, "on_boundary", "top", "bottom", or a tuple of these.
Marker = int | str | tuple[int | str, ...]
#: Markers that are known to exist and to share no facet.
Region = tuple[int | str, ...]

ENDS = ("bottom", "top")


class Markers:
    """The markers of a mesh. As for DirichletBC, "on_boundary" leaves out "top" and "bottom"."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._comm = mesh.comm
        exterior, plex = mesh.exterior_facets, mesh.topology_dm
        self._facets: dict[int | str, np.ndarray] = {}
        for marker in map(int, exterior.unique_markers):
            here = plex.getStratumSize("Face Sets", marker) > 0
            points = plex.getStratumIS("Face Sets", marker).indices if here else []
            facets = exterior.facets[np.isin(exterior.facets, points)]
            if anywhere(self._comm, facets.size):  # a marker may hold interior facets only
                self._facets[marker] = facets
        self._facets["on_boundary"] = exterior.facets
        ends = ENDS if mesh.extruded and not mesh.extruded_periodic else ()
        for number, end in enumerate(ends):  # not facets of the base mesh, so one token each
            self._facets[end] = np.array([-1 - number])
        self._has_sides = anywhere(self._comm, len(exterior.facets))
        self.everywhere = self.region("", ("on_boundary", *ends))

    def region(self, name: str, marker: Any) -> Region:
        """Return `marker` as a region, or raise with `name` as the argument at fault."""
        parts = tuple(marker) if isinstance(marker, tuple | list) else (marker,)
        known = f"the mesh's boundary markers are {', '.join(map(repr, self._facets))}"
        if not parts:
            raise ValueError(f"{name} has an empty tuple of markers; {known}.")
        for part in parts:
            if isinstance(part, bool) or not isinstance(part, Integral | str):
                raise TypeError(f"{name} has the marker {part!r}, neither id nor name; {known}.")
            if part not in self._facets:
                raise ValueError(f"{name} has the unknown marker {part!r}; {known}.")
        region = tuple(part if isinstance(part, str) else int(part) for part in parts)
        for first, second in combinations(region, 2):
            self.require_apart(name, (first,), name, (second,))
        return tuple(part for part in region if part != "on_boundary" or self._has_sides)

    def require_apart(self, name: str, region: Region, other_name: str, other: Region) -> None:
        """Raise if the two regions share a facet."""
        for first, second in product(region, other):
            if self.overlap((first,), (second,)):
                raise ValueError(
                    f"Part of the boundary is given twice: as marker {first!r} in {name} and as "
                    f"{second!r} in {other_name}. List each part once, by ids that do not overlap."
                )

    def overlap(self, region: Region, other: Region) -> bool:
        """Return whether the two regions share a facet."""
        return anywhere(self._comm, np.isin(self._of(region), self._of(other)))

    def covers(self, region: Region, other: Region) -> bool:
        """Return whether `region` holds every facet of `other`."""
        return not anywhere(self._comm, ~np.isin(self._of(other), self._of(region)))

    def shared(self, region: Region, other: Region, other_name: str) -> Region:
        """Return the facets that two regions have in common, or raise if no markers name them."""
        shared = []
        for first, second in product(region, other):
            if self.covers((second,), (first,)):
                shared.append(first)
            elif self.covers((first,), (second,)):
                shared.append(second)
            elif self.overlap((first,), (second,)):
                raise ValueError(
                    f"marker {first!r} holds only a part of marker {second!r} in {other_name}, and "
                    "other facets too. Give that part a marker of its own with RelabeledMesh."
                )
        return tuple(shared)

    def merged(self, region: Region) -> Region:
        """Return the same facets, as "on_boundary" where possible: that is one kernel fewer."""
        if self._has_sides and self.covers(region, ("on_boundary",)):
            return ("on_boundary", *(part for part in region if part in ENDS))
        return region

    def _of(self, region: Region) -> np.ndarray:
        return np.concatenate([np.empty(0, int), *(self._facets[part] for part in region)])


@dataclass(frozen=True)
class Condition:
    """One entry of `dirichlet`, `neumann` or `robin`."""

    name: str
    region: Region
    value: Expr
    transfer: Expr  # the Robin coefficient α; zero for the other kinds


class Boundaries:
    """The boundary conditions of a problem, checked against the mesh and each other."""

    def __init__(self, mesh: fd.MeshGeometry, dirichlet: Data, neumann: Data, robin: Data) -> None:
        self._mesh = mesh
        self.markers = Markers(mesh)
        self.dirichlet = self._conditions("dirichlet", dirichlet)
        self.neumann = self._conditions("neumann", neumann)
        self.robin = self._conditions("robin", robin)
        self.conditions = self.dirichlet + self.neumann + self.robin
        for first, second in combinations(self.conditions, 2):
            self.markers.require_apart(first.name, first.region, second.name, second.region)
        self.everywhere = self.markers.everywhere
        self.all_dirichlet = self.markers.merged(sum((c.region for c in self.dirichlet), ()))

    def _conditions(self, kind: str, given: Data) -> list[Condition]:
        if given is None:
            return []
        if not isinstance(given, Mapping):
            raise TypeError(f"{kind} is a {type(given).__name__}; give a dict from marker to data.")
        conditions = []
        for marker, value in given.items():
            region = self.markers.merged(self.markers.region(kind, marker))
            name, transfer = f"{kind}[{marker!r}]", Zero()
            if kind == "robin":
                if not isinstance(value, tuple | list) or len(value) != 2:
                    raise TypeError(f"{name} must be a pair (transfer coefficient, ambient value).")
                transfer, value = scalar_or_zero(name, value[0], self._mesh), value[1]
            value = scalar_or_zero(name, value, self._mesh)
            conditions.append(Condition(name, region, value, transfer))
        return conditions
