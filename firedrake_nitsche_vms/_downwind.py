"""PETSc's ILU on each rank's unknowns, sorted along the flow."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.dmhooks import get_function_space
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy import sparse

from ._coefficients import lagrange_space
from ._matrices import local_block
from ._ordering import wavefronts


@dataclass(frozen=True)
class Unknowns:
    """The nodes behind the rows of a matrix: those of V, or a selection that may change."""

    V: fd.FunctionSpace
    selection: Callable[[], np.ndarray | slice] = lambda: slice(None)

    @classmethod
    def of(cls, pc: PETSc.PC) -> "Unknowns":
        """Return the unknowns of a preconditioner inside a Firedrake solver."""
        return cls(lagrange_space(get_function_space(pc.getDM())))

    @no_annotations
    def coordinates(self) -> np.ndarray:
        """Return the positions of this rank's unknowns."""
        mesh, element = self.V.mesh(), self.V.ufl_element()
        x = mesh.coordinates
        if x.ufl_element().sub_elements[0] != element:
            x = fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(x)
        return x.dat.data_ro.reshape(-1, mesh.geometric_dimension)[self.selection()]


class DownwindILU:
    """A Python preconditioner for PETSc.

    With `robust`, it takes one more level of fill and shuffles each front, which breaks the
    chains across the flow along which an incomplete factorisation can blow up.
    """

    def __init__(self, unknowns: Unknowns | None = None, robust: bool = False) -> None:
        self._unknowns, self._robust = unknowns, robust
        self._owned: list[PETSc.Object] = []

    def setUp(self, pc: PETSc.PC) -> None:
        """Sort and factorise."""
        self.reset(pc)
        block = local_block(pc.getOperators()[1])
        fronts = wavefronts(block, (self._unknowns or Unknowns.of(pc)).coordinates())
        shuffle = np.random.default_rng(0).random(fronts.size) if self._robust else 0
        self._order = np.argsort(fronts + shuffle, kind="stable")
        self._places = np.empty(fronts.size, PETSc.IntType)
        self._places[self._order] = np.arange(fronts.size)

        rows = block[self._order]
        rows = sparse.csr_array((rows.data, self._places[rows.indices], rows.indptr), rows.shape)
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        matrix = PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=PETSc.COMM_SELF)
        self._ilu = PETSc.PC().create(PETSc.COMM_SELF)
        self._ilu.setType("ilu")
        self._ilu.setFactorLevels((2 if rows.nnz < 10 * fronts.size else 1) + self._robust)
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
