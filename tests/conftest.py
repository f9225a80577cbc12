import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# Nearly all the time goes into compiling kernels that then run on a few cells.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 caches the same code again
gc.set_threshold(100_000)

import firedrake as fd
import pytest


@pytest.fixture(scope="session")
def square():
    """A mesh to share. Tests must not move it."""
    return fd.UnitSquareMesh(8, 8)


@pytest.fixture(scope="session")
def V(square):
    return fd.FunctionSpace(square, "CG", 1)
