"""A quotient whose numerator vanishes with its denominator has no pole."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, exp, ln, max_value, sin, tanh
from support import line

from firedrake_nitsche_vms import NitscheVMSProblem
from firedrake_nitsche_vms._nonlinear.removable import is_removable


def test_formulas_in_any_units():
    u, v, K = fd.Function(line()), fd.Function(line()), fd.Constant(1)
    (x,), random = fd.SpatialCoordinate(line().mesh()), np.random.default_rng(0)
    for scale, shift in zip(10 ** random.uniform(-15, 15, 8), random.normal(0, 30, 8), strict=True):
        y = u / scale
        bounded = [
            y / (1 - exp(-y)),
            (exp(y) - 1) / y,
            tanh(y - shift) / (y - shift),
            (y + shift) / (1 - exp(-0.1 * y - 0.1 * shift)),  # Hodgkin and Huxley
            K * y * (v - x * exp(-y)) / (1 - exp(-y)),  # Goldman, Hodgkin and Katz
            (y - v) / ln(y / v),  # a logarithmic mean
        ]
        with_poles = [
            u / (scale + u),
            y / (K + y),
            y / (shift + y),
            y / sin(y),
            y / ((1 - exp(-y)) * abs(y)),
            (y + 1e-6) / (1 - exp(-y)),
            conditional(x > 5, y, 0) / (K + y),
            max_value(y - v, 0) / (K + y),  # v may be negative
        ]
        for formulas, expected in ((bounded, True), (with_poles, False)):
            for formula in formulas:
                assert is_removable(formula, formula.ufl_operands[1], u) == expected, str(formula)


@pytest.mark.parametrize("argument", ["f", "kinetics"])
def test_solve_crosses_a_removable_singularity_without_a_warning(argument):
    u, supply = fd.Function(line()).assign(1), fd.Constant(-2 / (1 - np.exp(2)))
    tank = NitscheVMSProblem(line(), 0, 1, **{argument: supply - u / (1 - exp(-u))})
    assert tank.solve(u).dat.data_ro == pytest.approx(-2)
