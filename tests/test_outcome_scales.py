"""Distances of counts, of outcomes that cannot be negative, and on the log and rank scales."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import trapezoid

from pycausal import DataError, fit
from tests import twins
from tests.support import assert_same, frame, run
from validation import skewed

DISTANCES = ["rct_l1", "ipw_l1", "cb_l1", "dr_l1"]


def costs(n=600):
    return frame(n).assign(y=lambda d: np.exp(d.y))


@pytest.mark.parametrize("least", [0, 1, -7])
@pytest.mark.parametrize("method", DISTANCES)
def test_counts_are_reported_on_whole_numbers_in_their_range(method, least):
    data = skewed.confounded(0, "counts", 1).eval(f"y = y + {least}")
    result = run(method, data, "x1 + x2")
    for _, table in result.densities().groupby("arm"):
        assert table.y.tolist() == list(range(least, data.y.max() + 1))
        assert table.density.sum() == pytest.approx(1)
    ends = result.regions()[["low", "high"]].to_numpy(float)
    assert (ends == ends.round()).all() and ends.min() >= least
    assert result.regions().probability_gain.sum() == pytest.approx(
        result.tidy().total_variation[0], abs=1e-3
    )


def test_a_count_is_smoothed_by_a_kernel_on_the_whole_numbers():
    data = frame(500).assign(y=np.random.default_rng(0).integers(3, 40, 500))
    own, values = data.y[data.a == 1].to_numpy(), np.arange(3, 40)
    images = np.r_[own, 2 * 2.5 - own, 2 * 39.5 - own]
    direct = twins.biweight(values[:, None] - images, 2.0).sum(axis=1)
    ours = run("rct_l1", data, bandwidth=2.0).densities().query("arm == 1").density
    np.testing.assert_allclose(ours, direct / direct.sum(), atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"bandwidth": "cv"}, {"grid": 30}, {"site": "site"}])
def test_a_count_with_a_far_outlier_stays_whole(options):
    data = skewed.confounded(0, "counts", 1).assign(site=lambda d: d.index % 3)
    data.loc[0, "y"] = 1_000_003
    table = run("dr_l1", data, "x1 + x2", **options).densities()
    assert (table.y == table.y.round()).all() and (table.y.min(), table.y.max()) == (0, 1_000_003)


@pytest.mark.parametrize("model", ["glm", "location", "kernel"])
def test_no_density_lies_below_zero(model):
    result = run("dr_l1", costs(), outcome_model=model)
    assert "reflected at 0" in str(result) and result.densities().y.min() > -1e-9
    assert result.regions().low.min() >= 0
    assert run("dr_l1", costs(), bounds=(-np.inf, None)).densities().y.min() < 0
    assert run("dr_l1", costs(), bounds=(None, 1e4)).densities().y.min() > -1e-9


def test_bounds_widen_a_counts_range():
    data = frame(500).assign(y=np.random.default_rng(0).integers(3, 40, 500))
    table = run("rct_l1", data, bounds=(0, 45)).densities().query("arm == 0")
    assert table.y.tolist() == list(range(46)) and table.density.sum() == pytest.approx(1)


def test_whole_dollars_below_a_point_mass_are_not_taken_for_a_count():
    data = frame(300).assign(y=lambda d: (5000 * d.y * (d.z > -0.5)).round())
    dollars, hundreds = run("rct_l1", data), run("rct_l1", data.assign(y=data.y / 100))
    assert_same(dollars, hundreds)


@pytest.mark.parametrize("method", DISTANCES)
def test_the_rank_distance_is_the_same_for_any_increasing_function(method):
    data = frame(600).assign(y=lambda d: np.maximum(d.y.round(1), 0))
    plain = run(method, data, transform="rank")
    for function in (np.exp, np.log1p, lambda y: (10 * y).round() ** 3):
        moved = run(method, data.assign(y=function(data.y)), transform="rank")
        assert_same(plain, moved, 1e-9)
        gains = moved.regions().probability_gain
        np.testing.assert_allclose(gains, plain.regions().probability_gain)


@pytest.mark.parametrize("method", DISTANCES)
def test_the_log_scale_is_the_fit_to_the_logs_in_the_outcomes_units(method):
    ours, logs = run(method, costs(), transform="log"), run(method, frame(600))
    assert_same(ours, logs)
    table, of_logs = ours.densities(), logs.densities()
    np.testing.assert_allclose(table.y, np.exp(of_logs.y))
    for column in ("density", "conf_high", "band_low"):
        np.testing.assert_allclose(table[column] * table.y, of_logs[column], atol=1e-7)
    np.testing.assert_allclose(ours.regions().low, np.exp(logs.regions().low))


def test_a_rank_density_is_the_outcomes_own():
    data = frame(20_000).assign(y=np.random.default_rng(0).exponential(size=20_000))
    table = run("rct_l1", data, transform="rank").densities().query("arm == 1")
    assert trapezoid(table.density, table.y) == pytest.approx(1, abs=0.005)
    assert trapezoid(np.abs(table.density - np.exp(-table.y)), table.y) < 0.06


def test_the_log_scale_keeps_zeros_apart_and_refuses_negative_values():
    data = costs()
    data.loc[:9, "y"] = 0
    assert "point mass at 0" in " ".join(str(run("dr_l1", data, transform="log")).split())
    with pytest.raises(DataError, match='transform="rank"'):
        run("dr_l1", frame(), transform="log")
    with pytest.raises(TypeError, match="discrete"):
        run("dr_l1", data, y="group", transform="rank")


def test_spending_is_told_of_the_rank_scale_and_plotted_by_its_body(real):
    data = real("nmes").eval("heavy = packyears > 17").query("TOTALEXP > 0")
    dollars, ranks = (
        fit("TOTALEXP ~ heavy | LASTAGE + MALE", data, method="dr_l1", transform=transform)
        for transform in (None, "rank")
    )
    assert 'transform="rank"' in str(dollars) and 'transform="rank"' not in str(ranks)
    assert "long tail" not in str(run("dr_l1", frame()))
    assert ranks.tidy().noise_floor[0] < 0.6 * dollars.tidy().noise_floor[0]
    for result in (dollars, ranks):
        figure = result.plot()
        assert figure.axes[0].get_xlim()[1] < data.TOTALEXP.quantile(0.95)
        plt.close(figure)
