"""Ctrl-C at any point leaves a state from which the user can go on."""

import os
import sys
from contextlib import contextmanager
from itertools import count

import firedrake as fd
import numpy as np
import pytest
from support import line

from firedrake_nitsche_vms import NitscheVMSProblem
from firedrake_nitsche_vms._backend.assembly import MatrixAssembler

DRAWS = 1000 if "NITSCHE_VMS_THOROUGH" in os.environ else 10


@contextmanager
def interrupt_at_call(number):
    """Raise KeyboardInterrupt where the time loop calls a function for this many times."""
    calls, previous = count(), sys.gettrace()

    def trace(frame, *_):
        # Python itself cannot clean up after an interrupt in __exit__ or in a dying generator.
        is_plain = not frame.f_code.co_name.startswith(("__", "<")) and frame.f_lasti <= 2
        if is_plain and "/_time/" in frame.f_back.f_code.co_filename and next(calls) == number:
            raise KeyboardInterrupt

    sys.settrace(trace)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        sys.settrace(previous)


@pytest.fixture
def tank():
    """Return a closed tank whose source has the mean 1, its field, and a factor on the source."""
    u, factor, (x,) = fd.Function(line()), fd.Constant(1), fd.SpatialCoordinate(line().mesh())
    return NitscheVMSProblem(line(), 0, 1 + u**2, 2 * factor * x, reaction=factor - 1), u, factor


@pytest.mark.parametrize("rtol", [None, 0.01])
def test_field_and_time_are_those_of_one_step(tank, rtol):
    (problem, u, _), t = tank, fd.Constant(0)
    for number in np.random.default_rng(0).integers(400, size=DRAWS):
        steps = problem.evolve(u.zero(), t.assign(0), 0.1, end=1e3, rtol=rtol)
        next(steps)
        with interrupt_at_call(number):
            list(steps)
        assert fd.assemble(u * fd.dx) == pytest.approx(float(t), rel=1e-4)


@pytest.mark.parametrize("steady", [False, True])
def test_half_assembled_matrix_is_not_used_again(tank, monkeypatch, steady):
    (problem, u, factor), t, assemble = tank, fd.Constant(0), MatrixAssembler.assemble

    def solve(value):
        factor.assign(value)
        if steady:
            problem.solve(u)
        else:
            list(problem.evolve(u, t, 10, end=float(t) + 100))

    def half_assemble(self):
        assemble(self).setValue(0, 0, 1.0, addv=True)
        raise KeyboardInterrupt

    solve(2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(MatrixAssembler, "assemble", half_assemble)
        solve(3)
    solve(5)
    assert fd.assemble(u * fd.dx) == pytest.approx(5 / 4)  # the source over the rate of decay
