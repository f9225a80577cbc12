"""Properties of an assembled PETSc matrix."""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from ._parallel import anywhere

#: A row sum below this fraction of the row's entries is zero up to round-off.
SINGULAR_TOLERANCE = 1e-11


def local_block(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return the part of `matrix` that couples this rank's unknowns with each other."""
    block = matrix.getDiagonalBlock()
    starts, columns, values = block.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=block.getSize())


def row_sizes(block: sparse.csr_array) -> np.ndarray:
    """Return the sum of the magnitudes in each row."""
    return abs(block) @ np.ones(block.shape[1])


def leaves_a_constant_free(matrix: PETSc.Mat, block: sparse.csr_array, transposed: bool) -> bool:
    """Return whether a constant on some connected piece of the mesh is in the kernel.

    `block` is the local block of `matrix`. With `transposed`, the kernel is the transpose's.
    """
    comm = matrix.comm.tompi4py()
    x, y = matrix.createVecs()
    x.set(1)
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    held = abs(y.array_r) > SINGULAR_TOLERANCE * row_sizes(block)
    count, pieces = csgraph.connected_components(block, connection="strong")
    while True:
        held = np.bincount(pieces[held], minlength=count)[pieces] > 0
        if not anywhere(comm, ~held):
            return False
        x.array = held * np.log(2 + np.arange(held.size))  # uneven, so that no row cancels
        matrix.mult(x, y)  # reaches the pieces on other ranks
        reached = (y.array_r != 0) & ~held
        if not anywhere(comm, reached):
            return True
        held |= reached
