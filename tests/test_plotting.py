"""The numbers behind the pictures."""

import os
import subprocess
import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest

from firedrake_nitsche_vms.plotting import plot_convergence, plot_fine_scales, plot_profile


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_colour_scale_is_symmetric(square, V):
    field = fd.Function(V).interpolate(1 - 4 * fd.SpatialCoordinate(square)[0])
    assert plot_fine_scales(field).get_clim() == pytest.approx((-3, 3))
    assert plot_fine_scales(field, limit=0.5).get_clim() == (-0.5, 0.5)
    assert plot_fine_scales(fd.Function(V)).get_clim() == (-1, 1)
    with pytest.raises(TypeError, match="interpolate"):
        plot_fine_scales(2 * field)


def test_profile_has_the_values_and_a_gap_outside_the_mesh(square, V):
    field = fd.Function(V).interpolate(1 + 2 * fd.SpatialCoordinate(square)[0])
    tolerance = square.tolerance
    distances, values = plot_profile(field, (0, 0.3), (1.2, 0.3), samples=61).get_xydata().T
    assert values[:51] == pytest.approx(1 + 2 * distances[:51])
    assert np.isnan(values[51:]).all()
    assert square.tolerance == tolerance
    with pytest.raises(ValueError, match="misses the mesh"):
        plot_profile(field, (2, 2), (3, 3))


def test_convergence_plot_shows_the_slope():
    sizes = np.array([0.4, 0.2, 0.1])
    assert plot_convergence(sizes, 3 * sizes**2.5, label="P2") == pytest.approx(2.5)
    assert plt.gca().get_legend().get_texts()[0].get_text() == "P2 (slope 2.50)"
    with pytest.raises(ValueError, match="positive"):
        plot_convergence(sizes, [1, 0.1, 0])


def test_core_needs_no_extras():
    blocked = "sys.modules.update(matplotlib=None, gmsh=None, irksome=None)"
    code = f"import sys, firedrake; {blocked}; import firedrake_nitsche_vms.theory"
    assert subprocess.run([sys.executable, "-c", code], env=dict(os.environ)).returncode == 0
