"""The exact parameters and the fine-scale Green's functions."""

import numpy as np
import pytest
from support import exact_parameters

from firedrake_nitsche_vms.theory import exact_gamma, exact_tau, fine_scale_green

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(40)
POINTS, WEIGHTS = (POINTS + 1) / 2, WEIGHTS / 2


@pytest.mark.parametrize("P", [1, 2, 3, 5, 8, 12])
def test_parameters_against_bessel_functions(P):
    speeds = np.outer([1, -1], np.logspace(-8, 8, 161)).ravel()
    expected = np.transpose([exact_parameters(P, 2, a, 3) for a in speeds])
    computed = [f(P, a=speeds, kappa=3, h=2) for f in (exact_tau, exact_gamma)]
    assert abs(computed / expected - 1).max() < 1e-11


def test_parameters_against_the_papers_formulas():
    p, e = 3.0, np.exp(3.0)
    tau = (12 + 6 * p + p * p - (12 - 6 * p + p * p) * e) / (-2 * p - p * p + (2 * p - p * p) * e)
    gamma = (12 + 8 * p + 2 * p * p - (12 - 4 * p) * e) / (2 * p + p * p - (2 * p - p * p) * e)
    assert exact_tau(2, a=p, kappa=1, h=1) == pytest.approx(tau / (72 * p))
    assert exact_gamma(2, a=p, kappa=1, h=1) == pytest.approx(gamma / 12)
    assert [exact_tau(P, a=0, kappa=1, h=1) for P in (1, 2, 3)] == pytest.approx(
        [1 / 12, 1 / 720, 1 / 25200]
    )
    assert [exact_gamma(P, a=0, kappa=1, h=1) for P in (1, 2, 3)] == pytest.approx(
        [1 / 2, 1 / 12, 1 / 60]
    )


@pytest.mark.parametrize("P", [1, 2, 3, 4])
@pytest.mark.parametrize("a", [0.8, -0.3, 0])
def test_moments_of_the_greens_function(P, a):
    element = {"a": a, "kappa": 0.02, "h": 0.5}
    s = POINTS[:, None]
    t = np.hstack([s * POINTS, s + (1 - s) * POINTS])  # either side of the kink at y = x
    weights = WEIGHTS[:, None] * np.hstack([s * WEIGHTS, (1 - s) * WEIGHTS])
    green = fine_scale_green(P, 0.5 * s, 0.5 * t, **element)
    moments = np.array(
        [[0.5 * np.sum(weights * s**q * green * t**r) for r in range(P)] for q in range(P)]
    )
    expected = np.zeros((P, P))
    expected[-1, -1] = 1
    assert moments / exact_tau(P, **element) == pytest.approx(expected, abs=1e-8)

    step = 1e-6  # g′ vanishes at y = h, which leaves two terms of a one-sided difference
    near, further = (fine_scale_green(P, 0.5 * POINTS, 0.5 - k * step, **element) for k in (1, 2))
    flux = 0.02 * (4 * near - further) / (2 * step)
    moments = np.array([0.5 * np.sum(WEIGHTS * POINTS**q * flux) for q in range(P)])
    assert moments / exact_gamma(P, **element) == pytest.approx(expected[-1], abs=1e-5)


def test_greens_function_at_a_huge_peclet_number():
    values = fine_scale_green(1, 0.5, [0.25, 0.75], a=2, kappa=1e-9, h=1)
    assert values == pytest.approx([1 / 2, 0])
    assert np.isfinite(fine_scale_green(3, 0.5, POINTS, a=2, kappa=1e-9, h=1)).all()


def test_bad_input():
    with pytest.raises(ValueError, match="degree"):
        exact_tau(0, a=1, kappa=1, h=1)
    with pytest.raises(ValueError, match="kappa must be positive"):
        exact_gamma(1, a=1, kappa=0, h=1)
    with pytest.raises(ValueError, match="in the element"):
        fine_scale_green(1, 2, 0, a=1, kappa=1, h=1)
