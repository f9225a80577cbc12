"""Notice when the numbers behind a form or an expression have changed."""

import hashlib
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Form

from ._parallel import anywhere


def inputs(*objects: Expr | Form) -> list[fd.Function | fd.Constant]:
    """Return the Functions and Constants in forms or expressions."""
    found = [extract_coefficients(o) + extract_firedrake_constants(o) for o in objects]
    return list(dict.fromkeys(item for items in found for item in items))


def arrays(items: list[fd.Function | fd.Constant]) -> Iterator[np.ndarray]:
    """Yield the values that this rank owns."""
    for item in items:
        for part in item.subfunctions:
            yield part.dat.data_ro


class Watch:
    """Watches the mesh and the inputs of some forms.

    It compares contents. PyOP2's version counter misses a write through an array that the
    user has kept.
    """

    def __init__(self, mesh: fd.MeshGeometry, *objects: Expr | Form) -> None:
        self._comm = mesh.comm
        self._inputs = [mesh.coordinates, *inputs(*objects)]
        self._seen = self._accepted = b""

    def changed(self) -> bool:
        """Return whether anything differs, on any rank, from what was last accepted."""
        digest = hashlib.sha1(usedforsecurity=False)
        for values in arrays(self._inputs):
            digest.update(np.ascontiguousarray(values).data)
        self._seen = digest.digest()
        if not anywhere(self._comm, self._seen != self._accepted):
            return False
        self._accepted = b""  # an update that fails halfway must be redone, whatever follows
        return True

    def accept(self) -> None:
        """Record that whatever depends on the values last seen is up to date."""
        self._accepted = self._seen
