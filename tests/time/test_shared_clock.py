"""Runs that share t. Each fills a closed tank at the rate 2 t, which then holds t² − t₀²."""

from itertools import zip_longest

import firedrake as fd
import numpy as np
import pytest
from support import line

from firedrake_nitsche_vms import FormulationWarning, NitscheVMSProblem


class Tank:
    def __init__(self, t):
        self.t, self.u = t, fd.Function(line())
        self.problem = NitscheVMSProblem(line(), 0, 1, 2 * t)

    def steps(self, dt=0.25, end=1):
        return self.problem.evolve(self.u, self.t, dt, end=end)

    def holds(self, amount):
        return np.allclose(self.u.dat.data_ro, amount)


@pytest.fixture
def tanks():
    t = fd.Constant(0)
    return t, Tank(t), Tank(t)


def test_runs_in_step_each_cover_the_whole_time(tanks):
    t, a, b = tanks
    for first, second in zip(a.steps(), b.steps(), strict=True):
        assert first == second == float(t)
    assert a.holds(1) and b.holds(1)


def test_runs_keep_their_own_times_in_any_order():
    rng, t = np.random.default_rng(0), fd.Constant(0)
    tanks = [Tank(t) for _ in range(3)]
    for _ in range(10):
        t.assign(0)
        ends = rng.uniform(0.5, 2, 3)
        for tank in tanks:
            tank.u.zero()
        runs = [tank.steps(rng.uniform(0.1, 1), end) for tank, end in zip(tanks, ends, strict=True)]
        for i in [0, 1, 2, *rng.integers(3, size=20)]:
            next(runs[i], None)
        list(zip_longest(*runs))
        assert all(tank.holds(end**2) for tank, end in zip(tanks, ends, strict=True))


def test_users_change_of_t_moves_all_runs(tanks):
    t, a, b = tanks
    for time, _ in zip(a.steps(), b.steps(), strict=True):
        if time == 0.25:
            t.assign(0.75)
    assert a.holds(1 - 0.75**2 + 0.25**2) and b.holds(1 - 0.75**2 + 0.25**2)


def test_user_may_set_t_between_the_call_and_the_loop(tanks):
    t, a, b = tanks
    list(a.steps())
    t.assign(0)
    steps = b.steps(end=2)
    t.assign(1)  # which happens to be where the other run left it
    list(steps)
    assert b.holds(4 - 1)


def test_user_may_put_t_back_for_the_second_run(tanks):
    t, a, b = tanks
    second = b.steps()
    for time in a.steps():
        t.assign(time - 0.25)
        next(second)
    assert a.holds(1) and b.holds(1)


def test_run_that_waits_for_the_end_of_another_begins_there(tanks):
    _, a, b = tanks
    for steps in [a.steps(), b.steps(end=2)]:
        list(steps)
    assert a.holds(1) and b.holds(4 - 1)


def test_one_function_has_one_time(tanks):
    t, a, _ = tanks
    first, second = a.steps(), a.steps()
    next(first)  # as if the loop had been left by break
    assert list(second) == [0.5, 0.75, 1] and list(first) == [] and a.holds(1)
    t.assign(0)
    with pytest.warns(FormulationWarning, match="take turns"):
        list(zip(a.steps(), a.steps(), strict=True))
