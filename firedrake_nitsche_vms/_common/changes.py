"""Notice when the numbers behind a form or an expression have changed."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyop2 import op2
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Expr, ExternalOperator, Form
from ufl.domain import extract_domains

from .._backend.halos import expire_halo


def inputs(*objects: Expr | Form) -> list[fd.Function | fd.Constant]:
    """Return the Functions and Constants that some forms or expressions depend on."""
    found = [extract_coefficients(o) + extract_firedrake_constants(o) for o in objects]
    return list(dict.fromkeys(item for items in found for item in items))


def arrays(items: list[fd.Function | fd.Constant]) -> Iterator[np.ndarray]:
    """Yield read-only views of the values that this rank owns."""
    return (dat.data_ro for dat in _dats(items))


def mark_as_written(*objects: Expr | Form) -> None:
    """Have the halos of all Functions and meshes in these objects exchanged before their next use.

    PyOP2 does not notice a write through an array that the user has kept, as in
    ``values = f.dat.data`` followed later by ``values[:] = 1``. Call this on all ranks, for data
    that the user may have written since we last had control.
    """
    if MPI.COMM_WORLD.size == 1:
        return
    meshes = [mesh for o in objects for mesh in extract_domains(o)]
    for dat in _dats([*inputs(*objects), *(mesh.coordinates for mesh in meshes)]):
        expire_halo(dat)


class ChangeTracker:
    """Tells whether the inputs of some forms or expressions, or their mesh, have changed.

    It compares the values themselves, because PyOP2's version numbers miss a write through an array
    that the user has kept. For the same reason it expires the halos of what has changed.

    An external operator runs the user's own code, which may read anything. So whatever contains
    one always counts as changed.
    """

    def __init__(self, mesh: fd.MeshGeometry, *objects: Expr | Form) -> None:
        self._comm = mesh.comm if mesh.comm.size > 1 else None
        items = inputs(*objects)
        if any(isinstance(o, Form) or extract_domains(o) for o in objects):
            items.append(mesh.coordinates)
        forms = [o for o in objects if isinstance(o, Form)]
        others = {part.ufl_domain(): None for form in forms for part in form.integrals()}
        items += [other.coordinates for other in others if other is not mesh]
        self._dats = _dats(items)
        # Views of the present values. PyOP2 never moves an array, so they stay valid.
        self._arrays = [dat.data_ro for dat in self._dats]
        self._seen: list[bytes | None] = [None] * len(self._dats)
        self._accepted = False
        self._has_hidden_inputs = any(extract_type(o, ExternalOperator) for o in objects)

    def changed(self) -> bool:
        """Return whether anything differs, on any rank, from what was last accepted."""
        now = [array.tobytes() for array in self._arrays]
        if now == self._seen and self._comm is None:
            return not self._accepted
        written = sum((new != self._seen[i]) << i for i, new in enumerate(now))  # a bit for each
        self._seen = list(now)
        if self._comm is not None:
            written = self._comm.allreduce(written, op=MPI.BOR)
            for i, dat in enumerate(self._dats):
                if written >> i & 1:
                    expire_halo(dat)
        if written:
            self._accepted = False  # so that an update which fails halfway is done again
        return not self._accepted

    def accept(self) -> None:
        """Record that whatever depends on the values last seen by `changed` is up to date."""
        self._accepted = not self._has_hidden_inputs


def _dats(items: list[fd.Function | fd.Constant]) -> list[op2.Dat | op2.Global]:
    return [part.dat for item in items for part in item.subfunctions]
