"""An assembled PETSc matrix, with what the checks and the solvers read from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from .._common.parallel import anywhere

#: A row sum below this fraction of the row's entries is zero up to round-off.
SINGULAR_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Assembled:
    """A view of a matrix's present values. Make a new one when they change."""

    matrix: PETSc.Mat

    @cached_property
    def block(self) -> sparse.csr_array:
        """The part that couples this rank's unknowns with each other."""
        block = self.matrix.getDiagonalBlock()
        starts, columns, values = block.getValuesCSR()
        return sparse.csr_array((values, columns, starts), shape=block.getSize())

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row of the block."""
        return np.add.reduceat(abs(self.block.data), self.block.indptr[:-1])

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return this rank's part of the product with a vector."""
        x, y = self.matrix.createVecs()
        x.array = values
        (self.matrix.multTranspose if transposed else self.matrix.mult)(x, y)
        product = y.array_r.copy()
        x.destroy(), y.destroy()
        return product

    def leaves_a_constant_free(self, transposed: bool = False) -> bool:
        """Return whether a constant on some connected piece of the mesh is in the kernel."""
        comm, sizes = self.matrix.comm.tompi4py(), self.row_sizes
        held = abs(self.times(np.ones(sizes.size), transposed)) > SINGULAR_TOLERANCE * sizes
        count, pieces = _pieces(self.block)
        while True:
            held = np.bincount(pieces[held], minlength=count)[pieces] > 0
            if not anywhere(comm, ~held):
                return False
            # The product reaches the pieces on other ranks. It is uneven, so that no row cancels.
            uneven = held * np.log(2 + np.arange(held.size))
            reached = (self.times(uneven, transposed) != 0) & ~held
            if not anywhere(comm, reached):
                return True
            held |= reached


def _pieces(block: sparse.csr_array) -> tuple[int, np.ndarray]:
    """Return the number of connected pieces and the piece of each row."""
    size = block.shape[0]
    if not block.data.all():  # where κ and a vanish, neighbours are not coupled
        block = block.copy()
        block.eliminate_zeros()
    # A search shows that there is one piece in a tenth of the time it takes to label them.
    if size and csgraph.breadth_first_order(block, 0, return_predecessors=False).size == size:
        return 1, np.zeros(size, int)
    return csgraph.connected_components(block, connection="weak")
