"""Refuse a Firedrake that the package cannot work with, before anything else fails obscurely."""

import re
from collections.abc import Iterable
from importlib import metadata
from pkgutil import resolve_name

import numpy as np

#: Releases before this one have methods, such as `geometric_dimension`, where we read properties.
OLDEST = (2026, 4)
#: The parts of PyOP2 that we call, as module:attribute. Firedrake does not promise to keep them.
PYOP2_NAMES = (
    "pyop2.caching:cache_filter",
    "pyop2.compilation:LinuxGnuCompiler.bugfix_cflags",
    "pyop2.compilation:MacGNUCompiler.bugfix_cflags",
    "pyop2.compilation:load",
    "pyop2.compilation:sniff_compiler",
    "pyop2.global_kernel:compile_global_kernel",
    "pyop2.op2:Dat",
    "pyop2.op2:DatView",
    "pyop2.parloop:Parloop.arglist",
    "firedrake.assemble:ParloopFormAssembler.parloops",
)


def require_recent_firedrake() -> None:
    """Raise ImportError if the installed Firedrake is older than `OLDEST`."""
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:  # a checkout on the path has no version to go by
        return
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST:
        raise ImportError(
            f"firedrake-nitsche-vms needs Firedrake {OLDEST[0]}.{OLDEST[1]} or later, and is "
            f"tested with 2026.10, but this is {version}. Update Firedrake."
        )


def require_real_numbers(scalar_type: type) -> None:
    """Raise ImportError if Firedrake computes in complex numbers."""
    if np.issubdtype(scalar_type, np.complexfloating):
        raise ImportError(
            "firedrake-nitsche-vms needs a real build of Firedrake, but this one is complex. The "
            "method compares numbers, as in the sign of a·n. Use a PETSc with real scalars."
        )


def require_pyop2(names: Iterable[str]) -> None:
    """Raise ImportError unless all of these parts of PyOP2 exist."""
    for name in names:
        try:
            resolve_name(name)
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"firedrake-nitsche-vms calls {name.replace(':', '.')}, which this Firedrake does "
                "not have. It needs a Firedrake that is built on PyOP2, and is tested with 2026.10."
            ) from error


require_recent_firedrake()
require_real_numbers(resolve_name("firedrake.petsc:PETSc.ScalarType"))  # Firedrake starts PETSc
require_pyop2(PYOP2_NAMES)
