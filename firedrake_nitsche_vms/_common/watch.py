"""Notice when the numbers behind a form or an expression have changed."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Form
from ufl.domain import extract_domains

from .parallel import anywhere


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
        self._inputs = inputs(*objects)
        if any(isinstance(o, Form) or extract_domains(o) for o in objects):
            self._inputs.append(mesh.coordinates)
        self._seen: list[np.ndarray] = []
        self._accepted = False

    def changed(self) -> bool:
        """Return whether anything differs, on any rank, from what was last accepted."""
        now = list(arrays(self._inputs))
        same = self._accepted and all(map(np.array_equal, now, self._seen))
        if not anywhere(self._comm, not same):
            return False
        self._seen = [values.copy() for values in now]
        self._accepted = False  # an update that fails halfway must be redone, whatever follows
        return True

    def accept(self) -> None:
        """Record that whatever depends on the values last seen is up to date."""
        self._accepted = True
