import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import firedrake as fd
import pytest


@pytest.fixture(scope="session")
def square():
    """A mesh to share. Tests must not move it."""
    return fd.UnitSquareMesh(8, 8)


@pytest.fixture(scope="session")
def V(square):
    return fd.FunctionSpace(square, "CG", 1)
