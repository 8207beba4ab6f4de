import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pycausal
from pycausal import DataError, Monitor, datasets, fit
from pycausal.storage import archive
from tests.support import frame, over, run

FIXTURES = Path(__file__).parent / "fixtures"
DETECTORS = over(taking="time")


def scenario(number=1, **settings):
    return datasets.simulate(f"changepoint_scenario{number}", 40, **settings)[:2]


@pytest.mark.parametrize("method", ["ipw_changepoint", "or_changepoint"])
def test_the_papers_detectors_match_a_direct_implementation(method):
    data, formula = scenario(4, periods=20)
    x, a, y, time = data[["x1", "x2", "x3"]].to_numpy(), data.a, data.y, data.time
    chance = (
        sm.Logit(a[time <= 10], sm.add_constant(x[time <= 10]))
        .fit(disp=0)
        .predict(sm.add_constant(x))
    )

    def effect(last, points):
        kernel = (
            np.exp(-(((points[:, None] - x) / 0.4) ** 2).sum(axis=2) / 2)
            * time.between(last - 2, last).values
        )
        if method == "ipw_changepoint":
            return kernel @ (y * (a / chance - (1 - a) / (1 - chance))) / kernel.sum(axis=1)
        return kernel @ (y * a) / (kernel @ a) - kernel @ (y * (1 - a)) / (kernel @ (1 - a))

    direct = [
        abs(effect(t, p := x[time.between(t - 5, t)]) - effect(t - 3, p)).max()
        for t in range(11, 21)
    ]
    table = fit(
        formula, data, method=method, time="time", baseline=10, bandwidth=0.4, threshold=99
    ).tidy()
    np.testing.assert_allclose(table.statistic, direct, rtol=1e-7)


@pytest.mark.parametrize("sizes", [(20_000, 20_000), (32_000, 8_000)])
def test_the_score_statistic_is_the_z_of_a_difference_in_effects(sizes):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.repeat([0, 1], sizes), "a": rng.integers(2, size=40_000)})
    data["y"] = rng.normal(size=40_000) + 0.1 * data.a * data.t
    z = sm.OLS.from_formula("y ~ a * t", data).fit(cov_type="HC2").tvalues["a:t"]
    found = fit("y ~ a", data, method="dr_changepoint", time="t", baseline=1, threshold=99)
    assert found.tidy().statistic[0] == pytest.approx(z, rel=0.01)


def test_with_clusters_the_score_statistic_is_the_cluster_robust_z():
    rng, group = np.random.default_rng(0), np.arange(40_000) // 5
    data = pd.DataFrame({"group": group, "t": group // 6_000, "a": group % 2})
    data["y"] = rng.normal(size=8_000)[group] + rng.normal(size=40_000) + 0.2 * data.a * data.t
    model = sm.OLS.from_formula("y ~ a * t", data)
    z = model.fit(cov_type="cluster", cov_kwds={"groups": group}).tvalues["a:t"]
    options = {"time": "t", "baseline": 1, "threshold": 99, "cluster": "group"}
    found = fit("y ~ a", data, method="dr_changepoint", **options)
    assert found.tidy().statistic[0] == pytest.approx(z, rel=0.01)


def test_alarms_say_when_where_and_which_way_and_monitoring_goes_on():
    data, formula = scenario(change=None)
    data["y"] += data.a * (data.x2 > 0.6) * (3.0 * (data.time > 50) - 3.0 * (data.time > 75))
    result = fit(formula, data, method="dr_changepoint", time="time", baseline=30, arl=1000)
    alarms = result.alarms
    assert list(alarms.direction) == ["increase", "decrease"] and (alarms.x2 > 0.6).all()
    assert alarms.change_time.tolist() == pytest.approx([51, 76], abs=1)
    assert result.alarm == alarms.time[0] <= 53 and "once in 1000 periods" in str(result)


def test_drift_in_the_untreated_outcome_cancels_exactly():
    data, formula = scenario(2)
    drifted = data.assign(y=data.y + 5 * np.sin(data.time) * (data.time > 30))
    plain, moved = (
        fit(formula, d, method="dr_changepoint", time="time", baseline=30, arl=20)
        for d in (data, drifted)
    )
    pd.testing.assert_frame_equal(plain.tidy(), moved.tidy())


def test_the_stroke_trial(real):
    trial, options = real("ist"), {"method": "dr_changepoint", "time": "rand_month", "baseline": 30}
    formula = "dead_or_dep_6m ~ aspirin | AGE + RSBP + SEX"
    assert fit(formula, trial, **options).alarm is None
    spared = (trial.month_index >= 48) & (trial.aspirin == 1) & (trial.source_row % 4 == 0)
    trial.loc[spared, "dead_or_dep_6m"] = 0
    alarm = fit(formula, trial, **options).alarms.iloc[0]
    assert alarm.direction == "decrease" and pd.Timestamp("1995-01") <= alarm.time <= pd.Timestamp(
        "1995-04"
    )


@DETECTORS
def test_periods_may_be_tiny_empty_or_lack_an_arm(method):
    data = frame(480)
    data = data[(data.t != 8) | (data.unit == 0)].assign(a=lambda d: d.a.where(d.t != 9, 1))
    data.loc[data.t == 10, "y"] = np.nan
    result = run(method, data, "x + group")
    assert list(result.tidy().time) == [8, 9, 10, 11] and np.isfinite(result.tidy().statistic).all()
    assert len(result.dropped) == 40


@DETECTORS
def test_later_data_never_change_a_period(method):
    data = frame(480)
    whole, early = (run(method, d, "scale(x) + group").tidy() for d in (data, data[data.t <= 9]))
    pd.testing.assert_frame_equal(whole.head(2), early, check_exact=True)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: pd.Timestamp("2026-03-25", tz="Europe/Paris") + pd.to_timedelta(t, "D"),
        lambda t: t.map("2026-{:02}".format).replace("2026-00", "2025-12"),
        lambda t: pd.Categorical(
            t.map("week {}".format), [f"week {k}" for k in range(12)], ordered=True
        ),
    ],
)
def test_time_may_be_dates_or_ordered_labels(convert, tmp_path):
    data = frame(480)
    dated = data.assign(t=convert(data.t))
    monitor = Monitor("y ~ a | x + z", dated[data.t < 9], time="t", baseline=8, arl=10)
    monitor.save(tmp_path / "m")
    monitor = Monitor.load(tmp_path / "m")
    monitor.update(dated[data.t >= 9])
    assert monitor.result().tidy().statistic.equals(run("dr_changepoint", data).tidy().statistic)
    assert monitor.result().plot().axes[0].get_xlabel() == "t"


@DETECTORS
def test_a_short_baseline_is_refused(method):
    with pytest.raises(DataError, match="too short"):
        run(method, frame(), baseline=3)


@DETECTORS
def test_a_bad_or_repeated_period_leaves_the_monitor_whole(method):
    data = frame(480)
    monitor = Monitor("y ~ a | x + group", data[data.t < 8], method=method, time="t", arl=10)
    rest = data[data.t >= 8]
    spoiled = [
        rest.assign(**{c: rest[c].where(rest.t < 11, v)})
        for c, v in (("x", np.inf), ("a", 7), ("group", "mars"))
    ]
    for bad in (data[data.t >= 7], rest.drop(columns="x"), rest.head(0), *spoiled):
        with pytest.raises(DataError):
            monitor.update(bad)
    rows = pd.concat([monitor.update(period) for _, period in rest.groupby("t")], ignore_index=True)
    whole = run(method, data, "x + group")
    pd.testing.assert_frame_equal(rows, whole.tidy(), check_exact=True)
    assert str(monitor.result()) == str(whole)


def test_a_saved_monitor_goes_on_in_a_new_process(tmp_path):
    data = frame(480).assign(p=0.5, y=lambda d: d.y + 3 * d.a * (d.t > 9))
    calls = [
        {"method": "dr_changepoint", "outcome_formula": "a * x + C(group)"},
        {"method": "dr_changepoint", "propensity_model": "kernel", "outcome_model": "kernel"},
        {"method": "ipw_changepoint", "propensity": {1: "p"}, "normalize": True},
        {"method": "or_changepoint", "window": 2, "reference": 1},
    ]
    formula, shared = (
        "y ~ a | ns(x, 3) + log(z + 9) + group",
        {"time": "t", "baseline": 8, "arl": 10},
    )
    for place, options in enumerate(calls):
        Monitor(formula, data[data.t < 10], **shared, **options).save(tmp_path / str(place))
    data[data.t >= 10].to_pickle(tmp_path / "rest")
    script = (
        "import pandas, pycausal\nfor k in '0123':\n m = pycausal.Monitor.load(k)\n"
        " m.update(pandas.read_pickle('rest')); m.save(k)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for place, options in enumerate(calls):
        loaded, whole = (
            Monitor.load(tmp_path / str(place)).result(),
            fit(formula, data, **shared, **options),
        )
        pd.testing.assert_frame_equal(loaded.tidy(), whole.tidy(), check_exact=True)
        assert str(loaded) == str(whole) and loaded.alarms.equals(whole.alarms)


@pytest.fixture
def saved(tmp_path):
    Monitor("y ~ a | x", frame(), time="t", arl=10).save(tmp_path / "monitor")
    return tmp_path / "monitor"


def test_a_process_killed_while_saving_leaves_the_old_file(saved):
    before = saved.read_bytes()
    script = (
        "import os, sys, numpy, pycausal; m = pycausal.Monitor.load(sys.argv[1])\n"
        "numpy.save = lambda *a, **k: os.kill(os.getpid(), 9); m.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, saved], check=False).returncode == (
        9 if os.name == "nt" else -9
    )
    assert saved.read_bytes() == before and len(list(saved.parent.iterdir())) == 2
    Monitor.load(saved).save(saved)
    assert list(saved.parent.iterdir()) == [saved]


def test_damage_is_refused_or_harmless(saved):
    whole, report, refused = saved.read_bytes(), str(Monitor.load(saved)), 0
    flips = [whole[:k] + bytes([whole[k] ^ 255]) + whole[k + 1 :] for k in range(0, len(whole), 97)]
    for damaged in (b"", b"text", whole[: len(whole) // 2], *flips):
        saved.write_bytes(damaged)
        try:
            assert str(Monitor.load(saved)) == report
        except DataError as error:
            refused += "damaged" in str(error)
    assert refused > len(flips) / 2


def test_a_newer_version_is_refused(saved):
    with zipfile.ZipFile(saved, "w") as file:
        file.writestr(
            "monitor.json", json.dumps({"format": archive.FORMAT, "version": archive.VERSION + 1})
        )
    with pytest.raises(DataError, match="newer pycausal"):
        Monitor.load(saved)


def test_a_file_cannot_run_code(saved):
    target = saved.with_name("written.npy")
    for term in (
        f"I(np.save('{target}', x))",
        f"I(x.to_csv('{target}'))",
        f"I((x).to_csv('{target}'))",
    ):
        archive.write(saved, archive.read(saved) | {"formula": f"y ~ a | {term}"})
        with pytest.raises(DataError, match="cannot hold"):
            Monitor.load(saved)
    assert not target.exists()


def test_what_needs_a_pickle_is_refused(tmp_path):
    def mine(x):
        return x**2

    for formula, options, word in (
        ("y ~ a | mine(x)", {}, "mine"),
        ("y ~ a | x", {"outcome_model": "boosting"}, "boosting"),
    ):
        monitor = Monitor(formula, frame(), time="t", arl=10, **options)
        with pytest.raises(pycausal.PycausalError, match=word):
            monitor.save(tmp_path / "m")
    assert not list(tmp_path.iterdir())
    with pytest.raises(pycausal.FormulaError, match="other rows"):
        Monitor("y ~ a | I(x - x.mean())", frame(), time="t")


@pytest.mark.parametrize("name", ["dr", "ipw"])
def test_version_1_files_open_whole(name):
    """These files were written by format version 1, and must never be regenerated."""
    monitor = Monitor.load(FIXTURES / f"monitor-v1-{name}.zip")
    monitor.update(FIXTURES / "monitor-v1-next.csv")
    expected = pd.read_csv(FIXTURES / f"monitor-v1-{name}.csv")
    pd.testing.assert_frame_equal(monitor.result().tidy(), expected, rtol=1e-8)
    assert len(monitor.result().alarms) == expected.alarm.sum() > 0
    estimates = monitor.result().effects().estimate
    assert np.isnan(estimates.iloc[0]) and np.isfinite(estimates.iloc[-1])
    assert len(monitor.result().plot().axes) == 2


@pytest.mark.parametrize("name", ["dr", "or"])
def test_version_2_files_open_whole(name):
    """These were saved with clusters, and must never be regenerated."""
    monitor = Monitor.load(FIXTURES / f"monitor-v2-{name}.zip")
    monitor.update(FIXTURES / "monitor-v2-clusters.csv")
    result, expected = monitor.result(), pd.read_csv(FIXTURES / f"monitor-v2-{name}.csv")
    np.testing.assert_allclose(result.effects().estimate[-len(expected) :], expected.effect)
    np.testing.assert_allclose(result.tidy().statistic, expected.statistic, rtol=1e-8)
    # The permutations of later periods depend on NumPy's random streams.
    np.testing.assert_allclose(result.tidy().threshold, expected.threshold, rtol=0.5)


def test_the_state_does_not_grow_with_age():
    data, formula = scenario(change=None, periods=200)
    monitor, sizes = Monitor(formula, data[data.time <= 30], time="time", threshold=99), []
    for rows in (data[data.time.between(31, 40)], data[data.time > 40]):
        monitor.update(rows)
        sizes.append(sum(array.size for array in monitor._state.stream.detector.arrays().values()))
    assert sizes[0] == sizes[1]
