"""Tables of values in time. The expected values are NumPy's interpolation, and its integrals."""

import os

import firedrake as fd
import irksome
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, pause_annotation
from pytest_mpi import parallel_assert
from support import line

from firedrake_nitsche_vms import GlobalEquation, NitscheVMSProblem, NitscheVMSSystem, time_series

DRAWS = 200 if "NITSCHE_VMS_THOROUGH" in os.environ else 4


class Record:
    """A random table with uneven rows and some repeated values, far from t = 0 or not."""

    def __init__(self, seed, t):
        self.rng = rng = np.random.default_rng(seed)
        count, unit, self.hold = rng.integers(3, 12), 10 ** rng.uniform(-6, 6), bool(seed % 2)
        self.times = unit * (rng.choice([-3, 0, 1000]) + np.cumsum(10 ** rng.uniform(-2, 0, count)))
        self.values = rng.choice(rng.uniform(1, 3, 5), count)
        self.start, self.end = self.times[[0, -1]]
        self.series = time_series(t, self.times, self.values, hold=self.hold)
        self.dt = (self.end - self.start) * 10 ** rng.uniform(-1, 0.3)
        t.assign(self.start)

    def at(self, time):
        if self.hold:
            return self.values[self.times <= time][-1]
        return np.interp(time, self.times, self.values)

    def integral(self, end):
        edges = np.array([*self.times[self.times < end], end])
        return np.diff(edges) @ [self.at(time) for time in (edges[1:] + edges[:-1]) / 2]


def mean(expression):
    return fd.assemble(expression * dx(line().mesh()))


def number():
    return fd.Function(fd.FunctionSpace(line().mesh(), "R", 0))


@pytest.mark.parametrize("new_time", [lambda: fd.Constant(0), number], ids=["Constant", "R"])
def test_series_follows_assign_and_is_never_that_of_another_row(new_time):
    for seed in range(DRAWS):
        record = Record(seed, t := new_time())
        for time in [*record.rng.uniform(record.start, record.end, 5), *record.times]:
            assert t.assign(time) is t
            assert mean(record.series) == pytest.approx(record.at(time), rel=1e-9)
        t.dat.data[:] = record.start
        assert np.isnan(mean(record.series))
        t.assign(2 * record.end - record.start)
        assert np.isnan(mean(record.series))


def test_steady_solve_takes_the_row_however_t_was_set():
    t = fd.Constant(0)  # which is not yet in the table
    source = time_series(t, [1, 2, 4], [5, 7, 3])
    problem = NitscheVMSProblem(line(), 0, 1, source, reaction=1)
    with pytest.raises(ValueError, match="t is 0, but a time_series has rows only from 1 to 4"):
        problem.solve()
    for time, expected in [(1.5, 6), (3.5, 4)]:
        t.dat.data[:] = time
        assert mean(problem.solve()) == pytest.approx(expected)


def check_tank(seed, **options):
    """Schemes of second order integrate a straight line exactly, if no step crosses a row."""
    t, u = fd.Constant(0), fd.Function(line())
    record = Record(seed, t)
    scale = fd.Constant(record.end - record.start)
    tank = NitscheVMSProblem(line(), 0, 1, neumann={1: record.series})
    steps = tank.evolve(u, t, record.dt, end=record.end, capacity=scale, budget=True, **options)
    for time in steps:
        expected = pytest.approx(record.integral(time), rel=1e-3 if "rtol" in options else 1e-8)
        parallel_assert(mean(scale * u) == expected)
        parallel_assert(-steps.budget.outflow(1) == expected)


@pytest.mark.parametrize(
    "options", [{}, {"rtol": 1e-3}, {"scheme": irksome.RadauIIA(2)}], ids=["fixed", "rtol", "Radau"]
)
def test_tank_receives_the_integral_of_the_table(options):
    for seed in range(DRAWS):
        check_tank(seed, **options)


@pytest.mark.parallel(2)
def test_tank_on_two_ranks():
    check_tank(0)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}], ids=["fixed", "rtol"])
def test_stored_amount_is_kept_while_a_measured_depth_changes(options):
    """The run is split into two calls at a row, where a held depth jumps."""
    for seed in range(DRAWS):
        t, u = fd.Constant(0), fd.Function(line()).assign(1)
        record = Record(seed, t)
        pond = NitscheVMSProblem(line(), 0, fd.Constant(1 / (record.end - record.start)))
        for end in (record.times[1], record.times[-2:].mean()):
            list(pond.evolve(u, t, record.dt, end=end, storage=record.series * u, **options))
        assert mean(u) * record.at(end) == pytest.approx(record.values[0], rel=1e-6)


def test_steps_land_on_the_kinks_of_a_clipped_series_and_on_no_idle_row():
    t, u = fd.Constant(0), fd.Function(line())
    spike = time_series(t, [0, 0.1, 0.2, 0.5001, 0.5002, 0.5003, 1], [0, 0, 0, 0, 4, 0, 0])
    steps = NitscheVMSProblem(line(), 0, 1, fd.max_value(spike, 2)).evolve(u, t, 1, end=1)
    list(steps)
    assert mean(u) - 2 == pytest.approx(1e-4, rel=1e-6)  # the tip is 2 high and 1e-4 wide
    assert steps.counts.steps == 6


def test_flux_at_a_jump_is_that_just_before_it():
    t, u = fd.Constant(0), fd.Function(line()).assign(1)
    wall = time_series(t, [0, 1, 2], [1, 5, 5], hold=True)
    rod = NitscheVMSProblem(line(), 0, 1, dirichlet={1: wall})
    list(rod.evolve(u, t, 1, end=1))
    assert rod.diffusive_flux(u, 1) == pytest.approx(0, abs=1e-9)
    assert mean(wall) == pytest.approx(5)


def test_number_follows_a_series_but_cannot_be_its_time():
    t, level = fd.Constant(0), number()
    rain = GlobalEquation(time_series(t, [0, 0.3, 1], [0, 4, 0]))
    list(NitscheVMSSystem({level: rain}).evolve(t, 1, end=1))
    assert float(level) == pytest.approx(2)
    with pytest.raises(ValueError, match="time_series in the unknown"):
        NitscheVMSSystem({level: GlobalEquation(time_series(level, [0, 9], [1, -1]))}).solve()


def test_kernel_does_not_depend_on_the_table():
    t = fd.Constant(0)
    tables = [time_series(t, np.arange(rows), np.arange(rows) ** 2) for rows in (2, 100_000)]
    assert len({(series * dx(line().mesh())).signature() for series in tables}) == 1


@pytest.mark.parametrize("schedule", [False, True])
@pytest.mark.parametrize("new_time", [lambda: fd.Constant(0), number], ids=["Constant", "R"])
def test_replay_and_gradient(tape, new_time, schedule):
    """The tank gains f times the area under the series, which is 2, and ends with the depth 1."""
    if schedule:
        tape.enable_checkpointing(Revolve(4, 2))
    f, u, t = fd.Function(line()).assign(1.0), fd.Function(line()), new_time()
    tank = NitscheVMSProblem(line(), 0, 1, f * time_series(t, [0, 0.3, 1], [0, 4, 0]))
    depth = time_series(t, [0, 0.4, 0.9, 1], [2, 1, 1, 1], hold=True)
    steps = tank.evolve(u, t, 0.25, end=1, storage=depth * u)
    for _ in tape.timestepper(iter(range(4))):
        next(steps)
        J = fd.assemble(u**2 * dx)
    pause_annotation()
    t.assign(7)
    functional = ReducedFunctional(J, Control(f))
    assert functional(fd.Function(line()).assign(3.0)) == pytest.approx((2 * 3) ** 2)
    assert functional.derivative().dat.data_ro.sum() == pytest.approx(2 * 2**2 * 3)


def test_time_outside_the_table_and_irksome_are_refused():
    t, u = fd.Constant(0), fd.Function(line())
    tank = NitscheVMSProblem(line(), 0, 1, time_series(t, [1e-3, 0.3], [1, 1]))
    with pytest.raises(ValueError, match=r"end is 0\.4, but a time_series has rows only"):
        tank.evolve(u, t, 0.1, end=0.4)
    with pytest.raises(ValueError, match="t is 0, but a time_series"):
        list(tank.evolve(u, t, 0.1, end=0.3, rtol=1e-3))
    list(tank.evolve(u, t.assign(0.1), 0.1, end=0.1 + 0.2))  # which is above 0.3 by round-off
    assert mean(u) == pytest.approx(0.2)
    with pytest.raises(ValueError, match="Irksome's steppers cannot follow"):
        tank.residual(u, fd.TestFunction(line()), time_derivative=irksome.Dt(u))


def test_wrong_tables_are_refused():
    good = {"t": fd.Constant(0), "times": [0, 1, 2], "values": [1, 2, 3]}
    for change, error, message in [
        ({"t": 0.0}, TypeError, "t is a float"),
        ({"t": good["t"] + 1}, TypeError, "give the scalar Constant"),
        ({"times": [0, 2, 1]}, ValueError, r"times\[2\] is 1 after 2"),
        ({"times": [0, 1, 1]}, ValueError, "each time once"),
        ({"times": [0, np.inf, 2]}, ValueError, r"times\[1\] is NaN"),
        ({"values": [1, 2, np.nan]}, ValueError, r"values\[2\] is NaN"),
        ({"values": np.ma.masked_less([1, -999, 3], 0)}, ValueError, r"values\[1\] .* masked"),
        ({"values": [1, 2]}, ValueError, "3 times but 2 values"),
        ({"values": np.ones((3, 2))}, ValueError, "one number for each row"),
        ({"times": np.arange(3).astype("datetime64[D]")}, TypeError, "dates as numbers"),
        ({"times": [0], "values": [1]}, ValueError, "at least two rows"),
        ({"hold": "yes"}, TypeError, "hold"),
    ]:
        with pytest.raises(error, match=message):
            time_series(**good | change)
