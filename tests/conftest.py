import gc
import os
import subprocess

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# Nearly all the time goes into compiling kernels that then run on a few cells.
# `PYOP2_CFLAGS= ./run test` keeps Firedrake's own flags.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 caches the same code again
gc.set_threshold(100_000)
# Ranks share two cores with the other tests, and a hang must end as a failure.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("MPIEXEC_TIMEOUT", "900")

import firedrake as fd
import irksome  # noqa: F401  (it must precede any form)
import pytest
from firedrake.adjoint import continue_annotation, pause_annotation, set_working_tape
from precompiled import precompile_headers

import firedrake_nitsche_vms  # noqa: F401  (it may add a flag, which the headers need too)

precompile_headers()

# Open MPI marks the environment of a serial process, behind Python's back, so that it cannot
# start mpiexec. mpi-pytest has to, so the marks are removed.
if fd.COMM_WORLD.size == 1:
    for entry in subprocess.check_output(["env", "-0"]).split(b"\0"):
        if (name := entry.partition(b"=")[0]) and name not in os.environb:
            os.unsetenv(name)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="draw many more random cases")


def pytest_configure(config):
    if config.getoption("thorough"):
        os.environ["NITSCHE_VMS_THOROUGH"] = "1"  # mpi-pytest passes no options on to its ranks


@pytest.fixture(scope="session")
def square():
    """A mesh to share. Tests must not move it."""
    return fd.UnitSquareMesh(8, 8)


@pytest.fixture(scope="session")
def V(square):
    return fd.FunctionSpace(square, "CG", 1)


@pytest.fixture
def tape():
    with set_working_tape() as tape:
        continue_annotation()
        yield tape
        pause_annotation()
