"""The loops of `kernels.c`, compiled and cached by PyOP2 on first use."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import compilation
from scipy import sparse

#: Two nodes are linked along the flow if their skew entry is this share of the greatest at either.
#: Weaker entries point every way at degree 2, and would tie the nodes into loops.
STRONG = 0.45


@cache
def compile_kernels() -> ctypes.CDLL:
    """Return the compiled loops."""
    index = f"#include <stdint.h>\ntypedef {np.dtype(PETSc.IntType).name}_t Index;\n"
    source = Path(__file__).with_suffix(".c").read_text()
    return compilation.load(index + source, "c", comm=MPI.COMM_SELF)


def mirrored(block: sparse.csr_array) -> np.ndarray:
    """Return A_ji in the place of each A_ij."""
    result = np.empty(block.nnz)
    _call("mirror", block, block.data, block.indptr.astype(PETSc.IntType), result)
    return result


def downwind_order(block: sparse.csr_array) -> np.ndarray:
    """Return the rows in the order in which a front from the inflow passes them.

    The flow is read from the skew part of the matrix, so it may be any flow at all. An incomplete
    factorisation can blow up along a long chain of unknowns across the flow. A depth-first order
    makes such chains, and fronts seldom do.
    """
    size, link = block.shape[0], np.empty(block.nnz, np.int8)
    _call("links", block, block.data, mirrored(block), np.array([STRONG]), np.zeros(size), link)
    waiting, reached, order = np.zeros((3, size), PETSc.IntType)
    _call("sweep", block, link, waiting, reached, np.zeros(size, np.int8), order)
    return order.copy()


def renumbered(block: sparse.csr_array, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the starts and columns with row i at `places[i]`, and where each entry comes from."""
    starts = np.zeros(len(places) + 1, PETSc.IntType)
    starts[places + 1] = np.diff(block.indptr)
    np.cumsum(starts, out=starts)
    columns, sources = (np.empty(block.nnz, PETSc.IntType) for _ in range(2))
    _call("renumber", block, places, starts, columns, sources)
    return starts, columns, sources


def _call(name: str, block: sparse.csr_array, *arrays: np.ndarray) -> None:
    pattern = [np.asarray(index, PETSc.IntType) for index in (block.indptr, block.indices)]
    pointers: list[Any] = [array.ctypes.data_as(ctypes.c_void_p) for array in (*pattern, *arrays)]
    getattr(compile_kernels(), name)(
        np.ctypeslib.as_ctypes_type(PETSc.IntType)(block.shape[0]), *pointers
    )
