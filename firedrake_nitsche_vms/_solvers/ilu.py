"""PETSc's ILU on each rank's unknowns, sorted along the flow."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from . import kernels
from .matrices import Assembled, dimension_behind


def usual_fill(dimension: int) -> int:
    """Return the level of fill. In 2D, less than 2 blows up for some directions of the flow."""
    return 2 if dimension < 3 else 0


class DownwindILU:
    """A Python preconditioner for PETSc. `fill` is the level, by default `usual_fill`."""

    def __init__(self, fill: int | None = None) -> None:
        self._fill = fill
        self._owned: list[PETSc.Object] = []

    def setUp(self, pc: PETSc.PC) -> None:
        """Sort and factorise."""
        self.reset(pc)
        block = Assembled.behind(pc).block
        self._order = kernels.downwind_order(block)
        self._places = np.empty_like(self._order)
        self._places[self._order] = np.arange(block.shape[0])
        starts, columns, sources = kernels.renumbered(block, self._places)
        csr = starts, columns, block.data.take(sources)
        matrix = PETSc.Mat().createAIJWithArrays(block.shape, csr, comm=PETSc.COMM_SELF)

        fill = usual_fill(dimension_behind(pc)) if self._fill is None else self._fill
        self._ilu = PETSc.PC().create(PETSc.COMM_SELF)
        self._ilu.setType("ilu")
        self._ilu.setFactorLevels(fill)
        self._ilu.setFactorPivot(zeropivot=0.0)  # the default is absolute
        self._ilu.setOperators(matrix)
        self._ilu.setUp()
        self._x, self._y = matrix.createVecs()
        self._owned = [self._ilu, matrix, self._x, self._y]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve with the factors."""
        self._sorted(self._ilu.apply, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve with the transposed factors."""
        self._sorted(self._ilu.applyTranspose, x, y)

    def _sorted(self, solve: Callable, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._ilu.getFailedReason():  # a zero pivot: the Krylov method stops on all ranks
            y.array_w[:] = np.nan
            return
        x.array_r.take(self._order, out=self._x.array_w, mode="clip")
        solve(self._x, self._y)
        self._y.array_r.take(self._places, out=y.array_w, mode="clip")

    def reset(self, pc: PETSc.PC) -> None:
        """Free the factors."""
        while self._owned:
            self._owned.pop().destroy()

    destroy = reset
