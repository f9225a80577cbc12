"""The paper's reproduction, in its quick mode."""

import csv

import pytest
from paper.__main__ import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    main(folder, quick=True)
    return folder


def rows(folder, name):
    with open(folder / f"{name}.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_picture_has_its_numbers(folder):
    pictures = [picture.stem for picture in folder.glob("*.png")]
    assert len(pictures) == 3 + 3 + 3 * 3  # parameters, one dimension, and three for each degree
    assert all(len(rows(folder, name)) > 1 for name in pictures)


def test_parameter_table_is_the_papers(folder):
    table = {row["entry"]: row["value"] for row in rows(folder, "parameter_table")}
    assert table["τ_eff, P = 2"] == "(9 / τa² + 25 / τd²)^(−1/2)"
    assert table["γ_eff, P = 3"] == "c_s (κ / (15 τd / τa² + 15 / τd))^(1/2)"
    shape_factors = [float(value) for entry, value in table.items() if entry.startswith("c_s")]
    assert shape_factors == pytest.approx([1, 4 / 3**0.5, 3 * 1.5**0.5, 3], rel=1e-4)


def test_claims_that_need_no_fine_mesh_are_confirmed(folder):
    starts = ("The approximate", "1D", "2D: our references", "2D, P = 1: the augmented")
    claims = [row for row in rows(folder, "claims") if row["claim"].startswith(starts)]
    assert [row["verdict"] for row in claims] == 7 * ["confirmed"]


@pytest.mark.parametrize("study", ["circle_P1", "polygon_P2", "polygon_P3"])
def test_augmented_model_converges_to_the_projection_ahead_of_the_classical(folder, study):
    coarse, fine = rows(folder, f"{study}_kappa0.01_convergence")
    assert float(fine["augmented"]) < float(coarse["augmented"])
    for row in (coarse, fine):
        assert float(row["augmented"]) < float(row["classical"]) / 1.5
