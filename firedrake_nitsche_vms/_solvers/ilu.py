"""PETSc's ILU on each rank's unknowns, sorted along the flow."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.dmhooks import get_function_space
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy import sparse

from .._inputs.spaces import lagrange_space
from .matrices import Assembled
from .ordering import downwind_order


@dataclass(frozen=True)
class Unknowns:
    """The nodes behind the rows of a matrix: those of V, or a selection that may change."""

    V: fd.FunctionSpace
    selection: Callable[[], np.ndarray | slice] = lambda: slice(None)

    @classmethod
    def of(cls, pc: PETSc.PC) -> "Unknowns":
        """Return the unknowns attached to a preconditioner, or those of its Firedrake solver."""
        if attached := pc.getAttr("unknowns"):
            return attached
        if not pc.getDM():
            raise ValueError("This preset needs a function space; use it in a Firedrake solver.")
        return cls(lagrange_space(get_function_space(pc.getDM())))

    def attach_to(self, pc: PETSc.PC) -> None:
        """Tell a preconditioner that has no function space of its own."""
        pc.setAttr("unknowns", self)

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

    `assembled` saves reading the matrix again. With `robust`, it takes one more level of fill and
    shuffles the unknowns across the flow.
    """

    def __init__(
        self,
        assembled: Assembled | None = None,
        robust: bool = False,
    ) -> None:
        self._assembled, self._robust = assembled, robust
        self._owned: list[PETSc.Object] = []

    def setUp(self, pc: PETSc.PC) -> None:
        """Sort and factorise."""
        self.reset(pc)
        block = (self._assembled or Assembled(pc.getOperators()[1])).block
        nodes = Unknowns.of(pc).coordinates()
        self._order = downwind_order(block, nodes, shuffle=self._robust)
        self._places = np.empty_like(self._order)
        self._places[self._order] = np.arange(len(nodes))

        rows = block[self._order]
        columns = self._places.astype(rows.indices.dtype)[rows.indices]
        rows = sparse.csr_array((rows.data, columns, rows.indptr), rows.shape)
        rows.sort_indices()
        csr = (
            *(np.asarray(index, PETSc.IntType) for index in (rows.indptr, rows.indices)),
            rows.data,
        )
        matrix = PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=PETSc.COMM_SELF)
        self._ilu = PETSc.PC().create(PETSc.COMM_SELF)
        self._ilu.setType("ilu")
        self._ilu.setFactorLevels((2 if nodes.shape[1] < 3 else 0) + self._robust)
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
