"""Time stepping by `evolve`."""

import os
import subprocess
import sys

import firedrake as fd
import irksome
import numpy as np
import pytest
from firedrake.petsc import PETSc
from pytest_mpi import parallel_assert
from support import count, distance, resident, slope

from firedrake_nitsche_vms import NitscheVMSProblem, NitscheVMSWarning


class Wave:
    """The solution (1 + x − y) cos t + level, with a flow that may change in time."""

    def __init__(self, V, swing=0, model="augmented"):
        x, y = fd.SpatialCoordinate(V.mesh())
        self.t, self.capacity, self.kappa = fd.Constant(0), fd.Constant(2), fd.Constant(1e-4)
        self.speed, shape = fd.Constant(1), 1 + x - y
        a = self.speed * fd.as_vector([1 + swing * self.t, 0.5])
        self.exact = shape * fd.cos(self.t)
        f = -self.capacity * shape * fd.sin(self.t) + fd.dot(a, fd.grad(self.exact))
        self.problem = NitscheVMSProblem(
            V, a, self.kappa, f, dirichlet={"on_boundary": self.exact}, model=model
        )
        self.u = fd.Function(V, name="u").interpolate(self.exact)

    def steps(self, dt, end=1, **options):
        return self.problem.evolve(self.u, self.t, dt, end=end, capacity=self.capacity, **options)

    def error(self, dt, **options):
        list(self.steps(dt, **options))
        return fd.errornorm(self.exact, self.u)


@pytest.mark.parametrize(
    "scheme, order, model",
    [
        (None, 2, "augmented"),
        (None, 2, "fitted"),
        (irksome.BackwardEuler(), 1, "augmented"),
        (irksome.RadauIIA(2), 3, "augmented"),
    ],
)
def test_order_in_a_changing_flow(V, scheme, order, model):
    steps = [16, 32, 64]
    errors = [Wave(V, 1, model).error(1 / n, scheme=scheme) for n in steps]
    assert -slope(steps, errors) > order - 0.2


def test_steps_are_a_generator(V):
    steps = Wave(V).steps(0.25)
    assert (iter(steps) is steps, next(steps), steps.send(None)) == (True, 0.25, 0.5)
    steps.close()
    assert list(steps) == []
    with pytest.raises(AttributeError, match="budget=True"):
        _ = steps.budget


def test_lands_on_the_end_and_leaves_dt_alone(V):
    wave, dt = Wave(V), fd.Constant(0.3)
    assert list(wave.steps(dt)) == pytest.approx([0.3, 0.6, 0.9, 1])
    assert (float(wave.t), float(dt)) == (1, 0.3)
    assert list(wave.steps(dt)) == []
    times = list(wave.steps(0.1, end=2))
    assert (len(times), times[-1]) == (10, 2)


def test_matrix_is_kept_until_something_in_it_changes_and_every_step_is_right(V):
    PETSc.Log.begin()
    wave, dt = Wave(V), fd.Constant(0.1)
    steps = wave.steps(dt, end=9)
    next(steps)
    for change, factorisations in [
        (lambda: None, 0),
        (lambda: wave.u.assign(wave.u + 1), 0),
        (lambda: dt.assign(0.2), 1),
        (lambda: wave.speed.assign(3), 1),
        (lambda: wave.capacity.assign(5), 1),
        (lambda: wave.t.assign(4), 0),
    ]:
        change()
        now, start = float(wave.t), wave.u.copy(deepcopy=True)
        before = count("MatLUFactorNum")
        later = next(steps)
        assert count("MatLUFactorNum") - before == factorisations
        found = wave.u.copy(deepcopy=True)
        wave.t.assign(now), wave.u.assign(start)
        list(wave.steps(dt, end=later))  # a new stepper, which has kept nothing
        assert distance(found, wave.u) < 1e-12


@pytest.mark.parametrize("nonlinear", [False, True])
def test_state_at_rest_stays_at_rest(V, nonlinear):
    u, level = fd.Function(V), fd.Constant(1)
    kappa = 1e-3 * (u / level) ** 2 if nonlinear else 1e-3
    problem = NitscheVMSProblem(V, (1, 0.3), kappa, dirichlet={(1, 3): level})
    for value in (300, 1e-12, 1e9):
        level.assign(value), u.assign(value)
        list(problem.evolve(u, fd.Constant(0), 0.1, end=1))
        assert u.dat.data_ro == pytest.approx(value, rel=1e-11, abs=0)


@pytest.mark.parametrize("level", [1, 1e-12])
def test_data_that_hold_the_unknown(V, level):
    u, level = fd.Function(V).assign(level), fd.Constant(level)
    problem = NitscheVMSProblem(V, 0, 1, reaction=u / level)  # u′ = −u² / level
    list(problem.evolve(u, fd.Constant(0), 0.02, end=1))
    assert u.dat.data_ro / float(level) == pytest.approx(0.5, abs=1e-4)


def test_failed_step_leaves_the_last_good_one(V):
    t, u = fd.Constant(0), fd.Function(V)
    x, _ = fd.SpatialCoordinate(V.mesh())
    for data, options, error, message, last in [
        ({"kappa": 0.21 - t}, {}, ValueError, "kappa must be positive", 0.2),
        ({"f": fd.sqrt(0.21 - t + x / 1e6)}, {}, ValueError, "f is NaN", 0.2),
        ({}, {"capacity": 0.21 - t}, ValueError, "capacity must be positive", 0.2),
        ({}, {"solver_parameters": {"pc_type": "none", "ksp_type": "gmres", "ksp_max_it": 1}},
         fd.ConvergenceError, "from t = 0 to 0.1 failed", 0),
    ]:  # fmt: skip
        problem = NitscheVMSProblem(V, (1, 0), **{"kappa": 1, "f": 1} | data, dirichlet={1: 0})
        good = fd.Function(V)
        with pytest.raises(error, match=message):
            for _ in problem.evolve(u.zero(), t, 0.1, end=1, **options):
                good.assign(u)
        assert float(t) == last
        assert np.array_equal(u.dat.data_ro, good.dat.data_ro)
        t.assign(0)


def test_inflow_that_begins_later_warns(V):
    t, u = fd.Constant(0), fd.Function(V).assign(300)
    problem = NitscheVMSProblem(V, (fd.sin(2 * np.pi * t), 0), 1e-3, dirichlet={1: 300})
    with pytest.warns(UserWarning, match="marker 2") as record:
        list(problem.evolve(u, t, 0.1, end=1))
    assert sum(issubclass(warning.category, NitscheVMSWarning) for warning in record) == 1


def test_restart_from_a_checkpoint(V, tmp_path):
    wave, path = Wave(V, 1), str(tmp_path / "state.h5")
    for time in wave.steps(0.125):
        if time == 0.5:
            with fd.CheckpointFile(path, "w") as file:
                file.save_function(wave.u)
    with fd.CheckpointFile(path, "r") as file:
        stored = file.load_function(file.load_mesh(), "u")
    again = Wave(stored.function_space(), 1)
    again.u.assign(stored), again.t.assign(0.5)
    assert again.error(0.125) == pytest.approx(fd.errornorm(wave.exact, wave.u), rel=1e-8)


def test_progress_bar_shows_if_asked_and_irksome_is_not_needed():
    code = (
        "import sys; sys.modules['irksome'] = None;"
        "import firedrake as fd, firedrake_nitsche_vms as nv;"
        "V = fd.FunctionSpace(fd.UnitIntervalMesh(20), 'CG', 1);"
        "run = nv.NitscheVMSProblem(V, 1, 0.01, dirichlet={1: 1}).evolve;"
        "list(run(fd.Function(V), fd.Constant(0), 1, end=3));"
        "list(run(fd.Function(V), fd.Constant(0), 1, end=4, progress=True))"
    )
    shown = python(code).stderr
    assert "4/4" in shown
    assert "3/3" not in shown


def python(code):
    environment = dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path))
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )


def test_wrong_arguments_are_refused_at_the_call(V):
    wave = Wave(V)
    good = {"u": wave.u, "t": wave.t, "dt": 0.1, "end": 1}
    for change, error, message in [
        ({"u": 2 * wave.u}, TypeError, "u must be a Function"),
        ({"t": 0.0}, TypeError, "t is a float"),
        ({"dt": 0}, ValueError, "positive step"),
        ({"end": -1}, ValueError, "only runs forward"),
        ({"end": np.nan}, ValueError, "end is nan"),
        ({"scheme": "euler"}, TypeError, "Runge-Kutta tableaux"),
        ({"bounds": (1, 0)}, ValueError, "lower <= upper"),
        ({"storage": wave.t}, ValueError, "does not depend on u"),
        ({"storage": wave.u, "capacity": 2}, ValueError, "not both"),
        ({"rtol": -1}, ValueError, "positive tolerance"),
        ({"rtol": 0}, ValueError, "both zero"),
        ({"rtol": 0.1, "scheme": irksome.RadauIIA(2)}, ValueError, "default scheme"),
    ]:
        with pytest.raises(error, match=message):
            wave.problem.evolve(**good | change)


def test_step_that_cannot_reach_the_end_is_refused_unless_the_end_stands_for_never(V):
    wave = Wave(V)
    for now, dt in [(0, 1e-300), (0, 1e-320), (0, 1e-40), (0.5, 1e-20)]:
        wave.t.assign(now)
        with pytest.raises(ValueError, match=r"dt is .*give a longer step"):
            next(wave.steps(dt))
    assert next(wave.steps(0.25, end=1e308)) == 0.75
    wave.t.assign(0)
    assert list(wave.steps(1e-40, end=2e-40)) == [1e-40, 2e-40]


@pytest.mark.parallel(2)
def test_memory_is_level_on_two_ranks():
    wave = Wave(fd.FunctionSpace(fd.UnitSquareMesh(50, 50), "CG", 1))
    for step, _ in enumerate(wave.steps(1e-3, end=1.1)):
        if step == 100:
            before = resident()
        if step % 10 == 0:
            wave.kappa.assign(1e-4 + 1e-8 * step)
    parallel_assert(resident() - before < 8e6)  # a vector for each step would be 10 MB
    parallel_assert(fd.errornorm(wave.exact, wave.u) < 1e-6)
