"""With a tolerance, stiff and forced problems agree with SciPy's Radau, whatever `dt` is.

The stiff problems are from Hairer and Wanner, *Solving Ordinary Differential Equations II*, section
IV.10. Each draw has its own tolerance, unit of time and `dt`. `--thorough` draws many more.
"""

import os
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from firedrake_nitsche_vms import GlobalEquation, NitscheVMSProblem, NitscheVMSSystem
from firedrake_nitsche_vms._common.copies import StableConstant

THOROUGH = "NITSCHE_VMS_THOROUGH" in os.environ
CELLS = 8


def robertson(y, t, p, lib):
    first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-first, first - second, second]


def hires(y, t, p, lib):
    bound = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -bound + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound - 1.81 * y[6],
        -bound + 1.81 * y[6],
    ]


def oregonator(y, t, p, lib):
    return [
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        0.161 * (y[0] - y[2]),
    ]


def van_der_pol(y, t, p, lib):
    """Liénard's variables, in which the rate of the slow field has no spike."""
    return [1e4 * (y[1] + y[0] - y[0] ** 3 / 3), -y[0]]


def brusselator(y, t, p, lib):
    return [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]]


def forced(y, t, p, lib):
    """A decay, driven by sources that fade, come and go, oscillate, flash and switch on."""
    decay, level, fading, passing, period, phase, centre, width, switch, *amounts = p
    is_on = fd.conditional(t > switch, 1, 0) if lib is fd else t > switch
    sources = [
        lib.exp(-t / fading) / fading,
        t * lib.exp(-t / passing) / passing**2,
        lib.cos(2 * np.pi * t / period + phase) / period,
        lib.exp(-(((t - centre) / width) ** 2)) / width,
        is_on / switch,
    ]
    return [decay * (level - y[0]) + sum(a * f for a, f in zip(amounts, sources, strict=True))]


def forcing(random, dt, end):
    """Return the parameters of `forced`. Half of the waves have the same phase at all outputs."""
    decay, fading, passing = 10 ** random.uniform([-2, -8, -8], [4, 0, 0]) * [1 / dt, dt, dt]
    periods = random.integers(1, 13) + random.choice([0, random.random()])
    centre, width, switch = end * random.uniform(0.1, 0.9, 3) * [1, 10 ** random.uniform(-6, -1), 1]
    amounts = random.normal(size=5) * (random.random(5) < 0.4)
    amounts[random.integers(5)] = 1
    decay, level, phase = random.choice([0, decay]), random.choice([0, 300]), random.integers(8) / 2
    return [decay, level, fading, passing, dt / periods, phase, centre, width, switch, *amounts]


class Model(NamedTuple):
    rates: Callable
    start: list
    #: The longest run. `dt` is drawn from the eight decades below it.
    longest: float
    kappa: float = 0


MODELS = {
    "Robertson": Model(robertson, [1, 0, 0], 1e7),
    "HIRES": Model(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 1e3),
    "Oregonator": Model(oregonator, [1, 2, 3], 300),
    "van der Pol": Model(van_der_pol, [2, 0], 2),
    "Brusselator": Model(brusselator, [1, 3], 10, kappa=0.02),
    "forced": Model(forced, [0], 1e4),
}


@cache
def system_for(name, statement):
    """Return the system, its unknowns, t, the unit of time and the parameters."""
    model, mesh = MODELS[name], fd.UnitIntervalMesh(CELLS if MODELS[name].kappa else 1)
    V = fd.FunctionSpace(mesh, *(("R", 0) if statement == "global" else ("CG", 1)))
    y, t, second = [fd.Function(V) for _ in model.start], StableConstant(0), StableConstant(1)
    p = [StableConstant(1) for _ in range(14)]
    equations = {
        u: GlobalEquation(rate / second)
        if statement == "global"
        else NitscheVMSProblem(V, 0, model.kappa / second, **{statement: rate / second})
        for u, rate in zip(y, model.rates(y, t / second, p, fd), strict=True)
    }
    return NitscheVMSSystem(equations), y, t, second, p


def method_of_lines(model, statement, p):
    """Return the right-hand side for linear elements, with a lumped mass matrix for kinetics."""
    if not model.kappa:
        return lambda t, y: model.rates(y, t, p, np)
    points, weights = np.polynomial.legendre.leggauss(3) if statement == "f" else ([-1, 1], [1, 1])
    x = (np.arange(CELLS)[:, None] + (np.array(points) + 1) / 2).ravel()
    hats = np.maximum(1 - abs(x[:, None] - np.arange(CELLS + 1)), 0)
    tested = hats.T * np.tile(weights, CELLS) / (2 * CELLS)
    slopes = np.diff(np.eye(CELLS + 1), axis=0)
    stiffness, inverse = model.kappa * CELLS * slopes.T @ slopes, np.linalg.inv(tested @ hats)

    def rates(t, y):
        y = y.reshape(-1, CELLS + 1)
        sources = np.array(model.rates(y @ hats.T, t, p, np))
        return ((sources @ tested.T - y @ stiffness) @ inverse).ravel()

    return rates


def by_radau(rates, start, stops):
    """Return the times and the values of all steps. Each of the `stops` is among those times."""
    times, values = [0], [start]
    for span in pairwise(np.unique([0, *stops])):
        first = 1e-10 * (span[1] - span[0]) + 4 * np.spacing(span[0])
        run = solve_ivp(rates, span, values[-1], "Radau", rtol=1e-9, atol=1e-13, first_step=first)
        assert run.success
        times += [*run.t[1:]]
        values += [*run.y.T[1:]]
    return np.array(times), np.array(values)


def error_in_tolerances(name, statement, seed):
    """Return the greatest error of a draw, relative to `rtol` times the field's range so far."""
    random, model = np.random.default_rng(seed), MODELS[name]
    system, y, t, second, parameters = system_for(name, statement)
    rtol, count = 10 ** random.uniform(-5, -2), random.integers(1, 4)
    dt = model.longest / count * 10 ** -random.choice([random.uniform(0, 8), random.random()])
    outputs, p = dt * np.arange(1, count + 1), forcing(random, dt, count * dt)
    level, events = (p[1], [p[6] - 6 * p[7], p[6], p[8]]) if name == "forced" else (0, [])
    x = np.linspace(0, 1, CELLS + 1 if model.kappa else 1)
    start = level + np.outer(model.start, 1 + 0.3 * np.sin(5 * x))
    rates = method_of_lines(model, statement, p)
    times, exact = by_radau(rates, start.ravel(), [*outputs, *np.maximum(events, 0)])
    exact = exact.reshape(len(times), *start.shape)

    for constant, value in zip(parameters, p, strict=True):
        constant.assign(value)
    unit = 10 ** random.uniform(-6, 6)
    second.assign(unit), t.assign(0)
    V = y[0].function_space()
    order = V.mesh().coordinates.dat.data_ro.argsort() if model.kappa else slice(None)
    for u, values in zip(y, start, strict=True):
        u.dat.data[order] = values
    worst, steps = 0, system.evolve(t, dt * unit, end=count * dt * unit, rtol=rtol)
    for _, time in zip(steps, outputs, strict=True):
        so_far = exact[times <= time]
        # An oscillator may be early or late by a fraction rtol, which counts for much at a spike.
        speeds = abs(np.reshape(rates(time, so_far[-1].ravel()), start.shape))
        scales = np.ptp(so_far, axis=(0, 2)) + (name != "forced") * time * speeds.max(axis=1)
        for u, values, scale in zip(y, so_far[-1], scales, strict=True):
            noise = 1e-8 * abs(values).max() + 1e-11
            worst = max(worst, abs(u.dat.data_ro[order] - values).max() / (rtol * scale + noise))
    return worst


QUICK = [("Robertson", "global"), ("Brusselator", "kinetics"), ("forced", "f")]
ALL = [(name, statement) for name in MODELS for statement in ("f", "kinetics", "global")]
ALL.remove(("Brusselator", "global"))


@pytest.mark.parametrize("name, statement", ALL if THOROUGH else QUICK)
def test_error_is_a_few_tolerances_at_most(name, statement):
    count = (60 if THOROUGH else 3) * (2 if name == "forced" else 1)
    errors = {seed: error_in_tolerances(name, statement, seed) for seed in range(count)}
    assert {seed: error for seed, error in errors.items() if not error < 4} == {}
