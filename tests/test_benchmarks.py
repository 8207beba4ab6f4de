"""The benchmarks' arithmetic, data and skipped rows. Nothing here is timed."""

import math
import os

import numpy as np
import pytest

from benchmarks import cells, cluster, data, growth, measure, r_peers, release
from benchmarks.__main__ import TABLES
from tools.tables import MANUAL


@pytest.mark.parametrize("name", TABLES)
def test_each_table_has_its_place_in_the_manual(name):
    page = (MANUAL / TABLES[name].page).read_text(encoding="utf-8")
    assert page.count(f"<!-- {name} -->") == page.count(f"<!-- end {name} -->") == 1


def test_the_sides_of_a_ratio_take_turns_and_each_keeps_its_best():
    order = []

    def turn(name, times):
        def take():
            order.append(name)
            return times.pop(0)

        return take

    turns = {"ours": turn("ours", [3.0, 2.0]), "theirs": turn("theirs", [5.0, 7.0])}
    assert measure.take_turns(turns, enough=-1) == {"ours": 2.0, "theirs": 5.0}
    assert order == ["ours", "theirs", "ours", "theirs"]


def test_one_core_is_undone(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    with measure.one_core():
        assert os.environ["OMP_NUM_THREADS"] == os.environ["MKL_NUM_THREADS"] == "1"
    assert os.environ["OMP_NUM_THREADS"] == "3"
    assert "MKL_NUM_THREADS" not in os.environ


def test_a_figure_past_its_limit_is_marked():
    assert [cells.at_most(value, 2) for value in (2, 2.01)] == ["2.00", "**2.01 (miss)**"]
    assert [cells.at_least(value, 10) for value in (10, 9.9)] == ["10.0", "**9.90 (miss)**"]


def test_the_exponent_is_that_of_the_steepest_step():
    assert growth.steepest_exponent({15: 1, 30: 2, 60: 16, 120: 64}) == pytest.approx(3)


def test_a_number_missing_on_one_side_is_a_difference():
    assert cluster.largest_difference([1, np.nan, np.inf], [1, np.nan, np.inf]) == 0
    assert cluster.largest_difference([1, 2], [1, 2.5]) == 0.5
    assert cluster.largest_difference([1, 2], [1, np.nan]) == math.inf


@pytest.mark.parametrize("method", data.METHODS)
def test_the_data_have_the_stated_shape_and_the_added_columns_are_noise(method):
    rows = data.study_for(method, 2_000, covariates=6)
    covariates = rows.data.filter(like="x")
    assert covariates.shape == (2_000, 6)
    assert rows.formula == "y ~ a | " + " + ".join(covariates)
    columns = covariates.assign(
        cluster=data.clusters(rows.data), weight=data.sampling_weights(rows.data)
    )
    assert np.abs(np.triu(columns.corr(), k=1)).max() < 5 / math.sqrt(2_000)


def test_without_r_each_job_has_a_row_that_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv("RSCRIPT", str(tmp_path / "Rscript"))
    rows = [*r_peers.weightit(), *r_peers.survey(), *r_peers.grf()]
    assert [row["theirs"] for row in rows] == ["not run: Rscript was not found"] * 10


def test_without_the_history_a_row_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(release, "ROOT", tmp_path)
    (row,) = release.small_fits()
    assert row["ratio"].startswith("not run")
