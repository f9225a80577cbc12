"""Spare the C compiler PETSc's headers, which take it longer than a small kernel does."""

import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import petsctools
from firedrake.petsc import PETSc
from pyop2.compilation import sniff_compiler
from pyop2.configuration import configuration

#: What each of PyOP2's kernels begins with.
HEADERS = "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"


def precompile_headers():
    """Put them where GCC looks for the first one. It passes over a file that does not suit it."""
    root = Path(configuration["cache_dir"]) / "headers"
    if str(root) in configuration["cflags"]:  # inherited from the process that started this one
        return
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"])(includes)
    command = [compiler.cc, *compiler.cflags, "-c", "-x", "c-header"]
    folder = root / hashlib.sha256(repr((command, PETSc.Sys.getVersion())).encode()).hexdigest()
    if not (folder / "complex.h.gch").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root) as scratch:
            source, result = Path(scratch) / "kernel.h", Path(scratch) / "kernel.h.gch"
            source.write_text(HEADERS)
            subprocess.run([*command, source, "-o", result], check=True)
            result.replace(folder / "complex.h.gch")
    os.environ["PYOP2_CFLAGS"] = f"{configuration['cflags']} -I{folder}"
    configuration.reconfigure(cflags=os.environ["PYOP2_CFLAGS"])
