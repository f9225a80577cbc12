"""Every demo runs, draws its picture and gets the right numbers."""

import absorbing_sphere
import bent_channel
import breakthrough
import circular_hole
import double_glazing
import flow_cell
import heated_cavity
import hemker
import hidden_layer
import matplotlib.pyplot as plt
import numpy as np
import outflow_layer
import permeable_wall
import pipe_electrode
import pytest
import rotating_hill
import skew_advection
import slotted_disk
import source_recovery
import voltammogram


@pytest.fixture(autouse=True)
def draws_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    (picture,) = tmp_path.glob("*.png")
    assert plt.imread(picture).std() > 0.05


def test_bent_channel_carries_off_the_heat_of_its_wall():
    demo = bent_channel
    heat = demo.HEATING * (2 * demo.LEG + np.pi / 2 * (demo.RADIUS + demo.WIDTH))
    supplied, outlet, least = demo.main().values()
    assert supplied == pytest.approx(heat, rel=1e-4)
    rise = heat / (demo.RHO_C * demo.SPEED * demo.WIDTH)
    assert outlet - demo.COLD == pytest.approx(rise, rel=2e-3)
    assert least > demo.COLD - 0.1


def test_flow_cell_against_leveque():
    result, curve = flow_cell.main()
    assert result.value == pytest.approx(0.997 * 4.886e-5 * 0.02, rel=0.01)
    s, density = curve[(curve[:, 0] > 0.002) & (curve[:, 0] < 0.018)].T
    assert np.median(abs(density / flow_cell.leveque(s) - 1)) < 0.02


def test_absorbing_sphere_against_pypesh():
    assert absorbing_sphere.main() == pytest.approx({1e2: 3.396, 1e3: 6.724, 1e4: 13.93}, rel=0.02)


def test_breakthrough_against_ogata_and_banks_and_the_feed():
    demo = breakthrough
    error, budget = demo.main()
    assert error < 5e-3
    assert -budget.outflow(demo.INLET) == pytest.approx(demo.DARCY * demo.FEED * demo.PULSE)
    assert budget.imbalance < 1e-10


def test_pipe_electrode_against_levich():
    # What the bend adds to the flux on one side, it takes from the other.
    assert pipe_electrode.main() == pytest.approx(pipe_electrode.STRAIGHT, rel=0.025)


def test_voltammogram_against_leveque_and_nernst():
    demo, (fast, _, slow) = voltammogram, voltammogram.main().values()
    assert fast[-1] == pytest.approx(demo.FARADAY * flow_cell.LEVEQUE_TOTAL, rel=0.01)
    ratio = (demo.D_OXIDISED / demo.D_REDUCED) ** (2 / 3) * np.exp(demo.VOLTAGES / demo.THERMAL)
    assert fast / fast[-1] == pytest.approx(1 / (1 + ratio), rel=0.003)
    assert (slow < fast).all()


def test_permeable_wall_against_three_resistances_in_series():
    demo, results = permeable_wall, permeable_wall.main()
    s = (np.arange(1000) + 0.5) / 1000 * demo.LENGTH
    solid = demo.RESISTANCE + demo.THICKNESS / (demo.PARTITION * demo.D_MEMBRANE)
    film = (s / (demo.SHEAR * demo.D_FLUID**2)) ** (1 / 3)
    # Lévêque's factors for a wall of uniform value, and of uniform flux, with 2% to spare.
    low, high = (demo.LENGTH * np.mean(demo.FEED / (solid + film / c)) for c in (0.5384, 0.651))
    assert 0.98 * low < results["passed"] < 1.02 * high
    assert results["lost"] == pytest.approx(results["passed"], rel=1e-8)


def test_circular_hole():
    distances = circular_hole.main()
    assert distances["augmented"] < distances["classical"] / 3


def test_heated_cavity_against_de_vahl_davis():
    assert heated_cavity.main() == pytest.approx({1e3: 1.118, 1e4: 2.243, 1e5: 4.519}, rel=0.01)


def test_rotating_hill_against_the_exact_solution():
    assert rotating_hill.main() < 0.01


def test_slotted_disk_stays_in_range_and_keeps_its_dye():
    results = slotted_disk.main()
    assert 0 <= results["least"] < 0.9 < results["greatest"] <= 1
    assert abs(results["loss"]) < 1e-9
    assert results["L1 error"] < 0.5  # of the dye; a disk that had not come round would have 2


def test_hidden_layer_against_the_exact_one():
    assert hidden_layer.main() < 1e-3


def test_source_recovery():
    assert source_recovery.main() == pytest.approx(source_recovery.TRUTH, rel=1e-3)


def test_skew_advection():
    free, bounded, balanced = skew_advection.main().values()
    assert free["least"] < -0.05
    assert (bounded["least"], bounded["greatest"]) == (0, 1)
    assert bounded["L1 error"] < 1.2 * free["L1 error"]
    assert abs(free["imbalance"]) < 1e-12
    assert abs(bounded["imbalance"]) < 0.01
    assert (balanced["least"], balanced["greatest"]) == (0, 1)
    assert abs(balanced["imbalance"]) < 1e-10
    assert balanced["L1 error"] < 0.9 * free["L1 error"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_outflow_layer_against_the_exact_solution(dimension):
    classical, augmented = map(np.array, outflow_layer.main(dimension).values())
    assert np.log2(augmented[0, 0] / augmented[2, 0]) / 2 > 1.8  # second order, despite the layer
    assert (augmented[:, 0] < 1.001 * classical[:, 0]).all()
    assert augmented[:, 1].max() < 1e-3


def test_hemker_layer_tends_to_its_asymptotic_width():
    results = hemker.main()
    errors = [abs(result["width"] / hemker.ASYMPTOTIC_WIDTH - 1) for result in results]
    assert errors[0] > errors[1] > max(errors[2:])
    assert errors[-1] < 0.01
    assert all(0 <= result["least"] < result["greatest"] <= 1 for result in results)


def test_double_glazing():
    results = double_glazing.main()
    assert results["centre"] == pytest.approx(1 / 4, abs=1e-4)
    assert results["heat out"] == pytest.approx(results["heat in"], rel=1e-9)
