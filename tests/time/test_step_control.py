"""Switches in the data, and steps that are chosen for a tolerance."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from pytest_mpi import parallel_assert
from scipy.integrate import quad
from support import line

from firedrake_nitsche_vms import GlobalEquation, NitscheVMSProblem, NitscheVMSSystem
from firedrake_nitsche_vms._time.discontinuities import Discontinuities, TimeSpan
from firedrake_nitsche_vms._time.step import Stepper


@pytest.fixture
def tries(monkeypatch):
    spans, take = [], Stepper.take
    monkeypatch.setattr(Stepper, "take", lambda *args: spans.append(args[1]) or take(*args))
    return spans


def test_pulse_is_found_whatever_the_step():
    t, u = fd.Constant(0), fd.Function(line())
    tank = NitscheVMSProblem(line(), 0, 1, fd.conditional(fd.And(t > 100, t < 105), 1, 0))
    for dt in (20, 15, 7, 5, 210):
        times = list(tank.evolve(u.zero(), t.assign(0), dt, end=210))
        assert times == pytest.approx([*np.arange(dt, 210, dt), 210])
        assert u.dat.data_ro == pytest.approx(5, rel=1e-10)


@pytest.mark.parametrize(
    "datum, switches",
    [
        (lambda t, x: fd.conditional((t - 7.01) ** 2 < 1e-6, x, 0), [7.009, 7.011]),
        (lambda t, x: fd.conditional(abs(t - 3.3) < 1e-4, 1, 0), [3.2999, 3.3, 3.3001]),
        (lambda t, x: fd.conditional(fd.sin(t) > np.cos(1e-3), 1, 0),
         [np.pi / 2 - 1e-3, np.pi / 2 + 1e-3, 2.5 * np.pi - 1e-3, 2.5 * np.pi + 1e-3]),
        (lambda t, x: fd.conditional(fd.And(x < 0.5, t <= fd.Constant((2, 4))[1]), 1, 0), [4]),
        (lambda t, x: fd.sign(fd.cos(t / 2)) * fd.min_value(t, 1), [1, np.pi, 3 * np.pi]),
        (lambda t, x: fd.conditional(x < t, 1, 0), []),
    ],
)  # fmt: skip
def test_kinds_of_switch(datum, switches):
    t = fd.Constant(0)
    spans = Discontinuities([datum(t, fd.SpatialCoordinate(line().mesh())[0])], t).cut(
        TimeSpan(0, 10, 10)
    )
    assert [span.end for span in spans] == pytest.approx([*switches, 10], rel=1e-11)


def test_flux_at_a_switch_is_that_just_before_it(tries):
    t, u, off = fd.Constant(0), fd.Function(line()), fd.Constant(0)
    problem = NitscheVMSProblem(line(), 0, 1, dirichlet={1: fd.conditional(t < off, 1, 0)})
    for end in (0.3, 0.8, 0.5):  # sums of 0.1 lie just above, just below and on these
        fluxes = []
        for switch in (end, 9):
            off.assign(switch), tries.clear()
            for time in problem.evolve(u.zero(), t.assign(0), 0.1, end=1):
                assert float(t) == time
                if abs(time - end) < 0.01:
                    fluxes.append(problem.diffusive_flux(u.copy(deepcopy=True), 1))
            assert len(tries) == 10
        assert fluxes[0] == pytest.approx(fluxes[1], rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_flux_into_a_wall_that_is_switched_on_in_any_units(tries):
    V = fd.FunctionSpace(fd.IntervalMesh(400, 10), "CG", 2)
    t, u, kappa, wall = fd.Constant(0), fd.Function(V), fd.Constant(1), fd.Constant(1)
    problem = NitscheVMSProblem(V, 0, kappa, dirichlet={1: wall})
    counts = []
    for second, zero, rise in [(1, 0, 1), (1e9, 300, 2), (1e-7, 0, 1e-12)]:
        kappa.assign(1 / second), wall.assign(zero + rise), tries.clear()
        for time in problem.evolve(u.assign(zero), t.assign(0), second / 4, end=second, rtol=1e-3):
            flux = -problem.diffusive_flux(u, 1) * second / rise
            parallel_assert(abs(flux * np.sqrt(np.pi * time / second) - 1) < 0.003)
        counts.append(len(tries))
    parallel_assert(max(counts) <= min(counts) + 2 < 200, str(counts))


def test_six_decades_of_time(tries):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(400), "CG", 2)
    V.mesh().coordinates.dat.data[:] = 300 * V.mesh().coordinates.dat.data_ro ** 3
    t, dt, u = fd.Constant(0), fd.Constant(1e-3), fd.Function(V)
    problem = NitscheVMSProblem(V, 0, fd.Constant(1), dirichlet={1: fd.Constant(1)})
    for time in problem.evolve(u, t, dt, end=1e3, rtol=1e-3):
        assert -problem.diffusive_flux(u, 1) == pytest.approx((np.pi * time) ** -0.5, rel=3e-4)
        dt.assign(9 * time)
    assert len(tries) < 550


def test_error_follows_the_tolerance_and_a_blow_up_is_an_error():
    t, u = fd.Constant(0), fd.Function(line())
    tank = NitscheVMSProblem(line(), 0, 1e-3, u**2)  # u = 1 / (1 − t)
    errors = []
    for options in ({"rtol": 1e-2}, {"rtol": 1e-3}, {"atol": 1e-3}):
        assert list(tank.evolve(u.assign(1), t.assign(0), 0.8, end=0.8, **options)) == [0.8]
        errors.append(abs(u.dat.data_ro / 5 - 1).max())
    assert max(errors[1:]) < min(2e-3, errors[0] / 3)
    with pytest.raises(fd.ConvergenceError, match="blow up"):
        list(tank.evolve(u, t, 1, end=2, rtol=0.1))
    assert float(t) == pytest.approx(1, abs=0.02)


def test_start_from_rest_with_a_source_that_grows():
    t, u = fd.Constant(0), fd.Function(line())
    list(NitscheVMSProblem(line(), 0, 1, 4 * t**3).evolve(u, t, 1, end=1, rtol=1e-3))
    assert u.dat.data_ro == pytest.approx(1, rel=1e-3)


def test_field_at_zero_whose_source_begins_to_rise_later(tries):
    t, u = fd.Constant(0), fd.Function(line())
    tank = NitscheVMSProblem(line(), 0, 1, fd.max_value(0, t - 9))
    take = Stepper.take
    with pytest.MonkeyPatch.context() as patch:  # so that a stall fails, and does not hang
        patch.setattr(Stepper, "take", lambda *a: take(*a) if len(tries) < 100 else pytest.fail())
        list(tank.evolve(u, t, 20, end=20, rtol=1e-5))
    assert u.dat.data_ro == pytest.approx(11**2 / 2, rel=1e-5)


def test_wave_in_the_capacity_and_a_log_normal_pulse():
    t, u, width = fd.Constant(1), fd.Function(line()), 0.002
    pulse = fd.exp(-((fd.ln(t / 37) / width) ** 2)) / (t * width * np.sqrt(np.pi))  # integral 1
    capacity = 1 + fd.cos(2 * np.pi * t) / 2  # the mean of whose inverse is 2 / √3
    tank = NitscheVMSProblem(line(), 0, 1, 1 + 20 * pulse * capacity)
    list(tank.evolve(u, t, 48, end=49, rtol=1e-2, capacity=capacity))
    assert u.dat.data_ro == pytest.approx(48 * 2 / np.sqrt(3) + 20, rel=2e-2)


def test_wild_step_at_the_pole_of_the_scheme_does_not_loosen_the_tolerance():
    t, u, end = fd.Constant(0), fd.Function(line()), 3.414
    list(NitscheVMSProblem(line(), 0, 1, 1, reaction=-1).evolve(u, t, end, end=end, rtol=1e-3))
    assert u.dat.data_ro == pytest.approx(np.exp(end) - 1, rel=1e-3)


def test_steps_that_follow_noise_are_reported():
    t, charge = fd.Constant(0), fd.Function(fd.FunctionSpace(line().mesh(), "R", 0), name="charge")
    counter = NitscheVMSSystem({charge: GlobalEquation(1e-30 * fd.sin(1e6 * t))})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match=r"limited by charge, .* is \S+e-3\d\. .*give atol"):
            list(counter.evolve(t, 1, end=1, rtol=1e-3))
        assert list(counter.evolve(t, 1, end=1, rtol=1e-3, atol=1e-20)) == [1]


def test_sawtooth_with_hundreds_of_pulses_in_one_interval():
    t = fd.Constant(0)
    saw = fd.atan(fd.tan(np.pi * (t - 0.5))) / np.pi + 0.5  # t modulo 1
    spans = Discontinuities([fd.conditional(saw < 0.01, 1, 0)], t).cut(TimeSpan(0.5, 700, 700.5))
    edges = np.add.outer(np.arange(1, 701), [0, 0.01]).ravel()
    assert [span.end for span in spans] == pytest.approx([*edges, 700.5], rel=1e-11)


def test_ignition_takes_steps_below_the_round_off_in_t():
    t, c, T = fd.Constant(0), fd.Function(line()).assign(1), fd.Function(line()).assign(300)
    rate = 1e13 * c * fd.exp(-15000 / T)
    problems = {u: NitscheVMSProblem(line(), 0, 1e-3, k * rate) for u, k in ((c, -1), (T, 1500))}
    delay = quad(lambda T: np.exp(15000 / T) / (1e13 * (1800 - T)), 300, 1000)[0]
    steps = NitscheVMSSystem(problems).evolve(t, 0.98 * delay, end=1.02 * delay, rtol=1e-3)
    before, after = (T.dat.data_ro.copy() for _ in steps)
    assert before.max() < 330
    assert after == pytest.approx(1800)


def test_wave_that_sets_in_during_long_steps_is_not_aliased():
    t, u = fd.Constant(0), fd.Function(line())
    source = 1 + (1 + fd.erf((t - 96) / 20)) * fd.cos(2 * np.pi * t)
    list(NitscheVMSProblem(line(), 0, 1, source).evolve(u, t, 24, end=144, rtol=1e-2))
    assert u.dat.data_ro == pytest.approx(144, rel=2e-2)


def test_nodes_without_storage_jump_to_their_neighbours():
    t, u, (x,) = fd.Constant(0), fd.Function(line()), fd.SpatialCoordinate(line().mesh())
    u.interpolate(fd.conditional(x < 0.51, 1, 7))
    rod = NitscheVMSProblem(line(), 0, 1)
    list(rod.evolve(u, t, 1, end=1, storage=fd.conditional(x < 0.5, u, 0), rtol=1e-3))
    assert u.dat.data_ro == pytest.approx(1)


def test_field_that_a_front_reaches_late_is_not_followed_from_its_first_trace():
    V, t = fd.FunctionSpace(fd.UnitIntervalMesh(100), "CG", 1), fd.Constant(0)
    u, sensor = fd.Function(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0))
    rod = NitscheVMSProblem(V, 0, 1, kinetics=-1e-9 * u**2, dirichlet={1: 1})
    system = NitscheVMSSystem({u: rod, sensor: GlobalEquation(u * fd.ds(2))})
    steps = system.evolve(t, 5, end=5, rtol=1e-3)
    list(steps)
    assert float(sensor) == pytest.approx(5 - 1 / 2, rel=1e-3)  # the time lag is L² / 2κ
    assert steps.counts.steps < 400
