"""Repeat one of Firedrake's assemblies with as little work in Python as possible.

On a mesh of a hundred cells, a compiled loop takes a few microseconds, and PyOP2's bookkeeping
around it takes about seventy. That bookkeeping is for halo exchanges and reductions between ranks.
So on one rank, after Firedrake has assembled a form once, we call the very same compiled loops
directly. On several ranks, every assembly is Firedrake's usual one.

This relies on `Parloop.arglist`, `Parloop.global_kernel` and `compile_global_kernel`, and on the
addresses of the arrays staying the same, as PyOP2 itself assumes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
from firedrake.assemble import ParloopFormAssembler, get_assembler
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyop2.global_kernel import compile_global_kernel
from ufl.classes import Form

from .real_space import form_with_twins


class _RepeatedAssembly:
    """Firedrake's assembler for one form. It compiles on first use, off the tape."""

    #: The options for Firedrake's assembler.
    _options: ClassVar[dict[str, Any]] = {}

    def __init__(self, form: Form) -> None:
        self._form = form
        self._assembler: Any = None
        self._tensor: Any = None
        #: The compiled loops with their arguments bound, if they may be called directly.
        self._loops: list[Callable[[], int]] | None = None

    def _assemble_by_firedrake(self, tensor: Any) -> Any:
        with stop_annotating():
            if self._assembler is None:
                self._assembler = get_assembler(form_with_twins(self._form), **self._options)
            return self._assembler.assemble(tensor=tensor)

    def _bind_loops(self, tensor: Any) -> list[Any]:
        """Set `_loops` if that is safe, and return the parloops that they stand for."""
        is_serial = self._form.ufl_domains()[0].comm.size == 1
        if not (is_serial and isinstance(self._assembler, ParloopFormAssembler)):
            return []
        parloops = self._assembler.parloops(tensor)
        self._loops = [
            partial(compile_global_kernel(p.global_kernel, p.comm), 0, p.iterset.size, *p.arglist)
            for p in parloops
        ]
        return list(parloops)


class FunctionalAssembler(_RepeatedAssembly):
    """For a form without arguments, which may be empty."""

    def assemble(self) -> float:
        """Return the value at the present values of the form's Functions and Constants."""
        if self._form.empty():
            return 0.0
        if self._loops is None:
            value = float(self._assemble_by_firedrake(None))
            if isinstance(self._assembler, ParloopFormAssembler):
                parloops = self._bind_loops(self._assembler.allocate())
                # Each parloop adds into a number of its own, which is its first argument.
                self._sums = [parloop.arguments[0].data.data for parloop in parloops]
            return value
        value = 0.0
        for loop, total in zip(self._loops, self._sums, strict=True):
            total[0] = 0.0
            loop()
            value += total[0]
        return float(value)


class VectorAssembler(_RepeatedAssembly):
    """For a form with a test function.

    Assemblers that are given the same dict `outputs` write into one vector for each space.
    """

    def __init__(self, form: Form, outputs: dict[Any, fd.Cofunction] | None = None) -> None:
        super().__init__(form)
        self._outputs = {} if outputs is None else outputs

    def assemble(self) -> np.ndarray:
        """Return the entries that this rank owns. The next call overwrites the array."""
        if self._loops is None:
            if self._tensor is None:
                V = self._form.arguments()[0].function_space()
                if V not in self._outputs:
                    self._outputs[V] = fd.Cofunction(V.dual())
                self._tensor = self._outputs[V]
            self._entries = self._assemble_by_firedrake(self._tensor).dat.data
            self._bind_loops(self._tensor)
            return self._entries
        self._entries.fill(0.0)
        for loop in self._loops:
            loop()
        return self._entries


class DiagonalAssembler(VectorAssembler):
    """For the diagonal of the matrix of a form with a test and a trial function."""

    _options: ClassVar = {"diagonal": True}


class MatrixAssembler(_RepeatedAssembly):
    """For a form with a test and a trial function."""

    _options: ClassVar = {"mat_type": "aij"}

    def assemble(self) -> PETSc.Mat:
        """Return the matrix. It is the same object each time, with new values."""
        if self._loops is None:
            self._tensor = self._assemble_by_firedrake(self._tensor)
            self._bind_loops(self._tensor)
            return self._tensor.petscmat
        matrix = self._tensor.petscmat
        matrix.zeroEntries()
        for loop in self._loops:
            loop()
        matrix.assemble()
        return matrix


class SumAssembler:
    """For a form without arguments whose integrals lie on meshes that need not be related."""

    def __init__(self, form: Form) -> None:
        self._parts = [
            FunctionalAssembler(Form(form.integrals_by_domain(mesh)))
            for mesh in dict.fromkeys(part.ufl_domain() for part in form.integrals())
        ]

    def assemble(self) -> float:
        """Return the value at the present values of the form's Functions and Constants."""
        return sum(part.assemble() for part in self._parts)


def assembler_for(form: Form) -> VectorAssembler | SumAssembler:
    """Return an assembler for a form with a test function, or without any argument."""
    return VectorAssembler(form) if form.arguments() else SumAssembler(form)
