"""False alarms, each period's effect, and the size of a change."""

import datetime

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from pycausal import DataError, Monitor, fit
from pycausal.models import KernelRegressor
from pycausal.targets.change.detector import calibrated
from tests.support import frame, least_coverage, noted, over, run
from validation import changes, run_lengths
from validation.rough_designs.streams import BASELINE, FOR_SCORES_ALONE, STREAMS

DETECTORS = over(taking="time")
FORMULA = "y ~ a | x1 + x2"


def drawn(stream, periods, seed=0):
    rng = np.random.default_rng(seed)
    parts = [stream.draw(rng, 0, BASELINE), stream.draw(rng, BASELINE, periods)]
    return pd.concat(parts, ignore_index=True)


def watch(data, method="dr_changepoint", formula=FORMULA, **options):
    return fit(formula, data, method=method, time="time", **{"baseline": BASELINE, **options})


@pytest.mark.parametrize("method", ["ipw_changepoint", "or_changepoint"])
def test_the_papers_detectors_keep_their_promise_on_rough_streams(method):
    """A detector sleeps for five periods after each alarm. The margin is 3 errors of 100 alarms."""
    tables = [watch(drawn(s, 250), method, s.formula, arl=10).tidy() for s in STREAMS]
    watched = pd.concat(tables).query("statistic > 0")
    assert 0.75 < len(watched) / watched.alarm.sum() / 10 < 1.35


def test_our_detector_keeps_its_promise_on_rough_streams():
    runs = [
        run_lengths.one_run(seed, s, "dr_changepoint", 10) for s in STREAMS for seed in range(12)
    ]
    assert 0.7 < run_lengths.run_length(pd.DataFrame(runs)) / 10 < 1.43


@pytest.mark.parametrize("grouping", [{}, {"cluster": "pair"}, {"unit": "place"}])
@pytest.mark.parametrize("outcome", ["converted", "visits"])
def test_ties_in_large_periods_leave_the_threshold_as_it_is(outcome, grouping):
    rng = np.random.default_rng(0)
    rows, periods = 5_000, BASELINE + 1
    place = np.tile(np.arange(rows), periods)
    data = pd.DataFrame(
        {
            "time": np.repeat(np.arange(periods), rows),
            "place": place,
            "pair": place // 2,
            "a": rng.integers(2, size=len(place)),
            "converted": rng.binomial(1, 0.1, len(place)),
            "visits": rng.poisson(1, len(place)),
        }
    )
    data["normal"] = rng.normal(size=len(data))
    tied, untied = (
        watch(data, formula=f"{y} ~ a", arl=100, seed=0, **grouping).tidy().threshold[0]
        for y in (outcome, "normal")
    )
    assert 2.5 < tied < 3.3
    assert tied == pytest.approx(untied, rel=0.1)


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("arl", [5, 20, 200])
def test_independent_statistics_pass_their_threshold_once_in_arl_periods(arl, persistent):
    rng = np.random.default_rng(0)
    threshold = calibrated(lambda count: rng.random((20, count)), 20, arl, persistent, 20_000)
    # The rate comes from half of each replay, so from about 10,000 alarms, with an error of 1%.
    assert 1 / (1 - threshold) == pytest.approx(arl, rel=0.03)


def test_doubled_noise_raises_the_threshold_and_no_alarm():
    tables = [watch(drawn(FOR_SCORES_ALONE[1], 6, seed)).tidy() for seed in range(12)]
    assert sum(table.alarm.any() for table in tables) <= 2
    assert np.mean([table.threshold[0] / table.threshold.iloc[-1] for table in tables]) > 1.05


@pytest.mark.parametrize("method", ["dr_changepoint", "or_changepoint"])
def test_units_and_clusters_are_kept_together(method):
    def runs(one, count, **options):
        return pd.DataFrame(one(seed, {"method": method, **options}) for seed in range(count))

    units = runs(changes.one_panel, 30, unit="unit")
    clusters = runs(changes.one_clustered, 30, cluster="group")
    for each in (units, clusters, pd.concat([units, clusters])):
        # Over baselines, a run length's sd is up to 1.25 times its mean. So the log of the mean
        # of k runs has an error of 1.25 / √k.
        assert abs(np.log(run_lengths.run_length(each) / 20)) < 3 * 1.25 / np.sqrt(len(each))
    assert run_lengths.run_length(runs(changes.one_clustered, 10)) / 20 < 0.4


@DETECTORS
def test_units_within_clusters_do_not_undo_the_clusters(method):
    rng = np.random.default_rng(0)
    time, person = np.divmod(np.arange(90 * 200), 200)
    school = person // 10
    a = rng.permuted(np.tile(np.arange(20) % 2, (90, 1)), axis=1)[time, school]
    y = rng.normal(size=(90, 20))[time, school] + rng.normal(size=len(a))
    data = pd.DataFrame({"time": time, "person": person, "school": school, "a": a, "y": y})
    alone, both = (
        watch(data, method, "y ~ a", cluster="school", **units).tidy()
        for units in ({}, {"unit": "person"})
    )
    assert both.threshold.median() == pytest.approx(alone.threshold.median(), rel=0.1)


@DETECTORS
def test_a_given_threshold_is_applied_to_the_same_statistic(method):
    data = drawn(STREAMS[0], 12)
    default, given = watch(data, method).tidy(), watch(data, method, threshold=99).tidy()
    assert not default.alarm.any() and default.statistic.equals(given.statistic)
    assert (given.threshold == 99).all()


@DETECTORS
def test_a_baseline_outlier_is_harmless_or_named(method):
    found = 0
    for seed in range(8):
        data = drawn(STREAMS[0], 8, seed).eval("y = y + 3 * a * (time > 33)")
        result = watch(data.assign(y=data.y.mask(data.index == 17, 1e4)), method)
        named = noted(result, "row 17", "y = 10000")
        found += named or result.alarms.time.between(34, 38).any()
    assert found >= 6  # a false alarm just before the change puts a window detector to sleep


def test_recurring_units_are_noticed_only_if_their_outcomes_are_related():
    data = drawn(STREAMS[0], 2)
    data["id"] = np.arange(len(data)) % 40
    assert not watch(data).notes
    data["y"] += np.random.default_rng(0).normal(size=40)[data.id]
    assert noted(watch(data.sample(frac=1, random_state=0)), "'id'", "unit=")
    assert noted(watch(data.drop(columns="id")), "place in their period")
    assert not watch(data, unit="id").notes
    assert noted(watch(data.eval("id = id % 6"), "or_changepoint", unit="id"), "only 6 units")


def test_a_false_alarm_does_not_hide_the_change_that_follows():
    data = drawn(STREAMS[0], 14).eval("y = y + a * (0.9 * (time > 33) - 4 * (time == 32))")
    threshold = watch(data).tidy().threshold[0]
    alarms = watch(data).alarms
    assert list(alarms.direction[:2]) == ["decrease", "increase"] and alarms.time[1] <= 38
    forgetful = watch(data, threshold=threshold).alarms
    assert (forgetful.time[1:] > alarms.time[1]).all()


def test_a_covariate_that_is_constant_in_each_period_leaves_its_effect_as_it_is():
    data = frame(3600).eval("price = 0.1 * t + 0.1")
    plain, priced = (
        run("or_changepoint", data, terms, threshold=4.0).effects() for terms in ("x", "x + price")
    )
    pd.testing.assert_frame_equal(priced, plain)


def test_each_periods_effect_matches_a_direct_formula():
    data = drawn(STREAMS[0], 1)
    base, last = data[data.time <= BASELINE], data[data.time > BASELINE]
    chance = sm.Logit.from_formula("a ~ x1 + x2", base).fit(disp=0).predict(last)
    m0, m1 = (
        sm.OLS.from_formula("y ~ x1 + x2", r).fit().predict(last) for _, r in base.groupby("a")
    )
    w1, w0 = last.a / chance, (1 - last.a) / (1 - chance)

    def weighted(m0, m1):
        residuals = np.average(last.y - m1, weights=w1) - np.average(last.y - m0, weights=w0)
        return np.mean(m1 - m0) + residuals

    lin = sm.OLS.from_formula("y ~ a * (center(x1) + center(x2))", last).fit()
    direct = {"dr": weighted(m0, m1), "ipw": weighted(0.0, 0.0), "or": lin.params["a"]}
    for name, expected in direct.items():
        effects = watch(data, f"{name}_changepoint").effects()
        assert effects.time.tolist() == list(range(1, 32))
        assert effects.estimate.iloc[-1] == pytest.approx(expected)


@DETECTORS
def test_with_no_covariates_a_periods_error_is_welchs(method):
    data = drawn(STREAMS[0], 1)
    arms = data.groupby(["time", "a"]).y
    welch = np.sqrt((arms.var() / arms.size()).groupby("time").sum())
    effects = watch(data, method, "y ~ a", threshold=99).effects()
    np.testing.assert_allclose(effects.std_error, welch)


def test_a_changes_size_and_interval_are_those_of_two_means_of_periods():
    data = drawn(STREAMS[0], 12).eval("y = y + 3 * a * (time > 34)")
    result = watch(data, threshold=6)
    effects, alarm = result.effects(), result.alarms.iloc[0]
    before, later = effects[effects.time < alarm.change_time], effects[effects.time > alarm.time]
    assert alarm.later_change == pytest.approx(later.estimate.mean() - before.estimate.mean())
    error = np.sqrt(sum(np.mean(span.std_error**2) / len(span) for span in (before, later)))
    # Seven periods of 40 rows have over 100 degrees of freedom, so t is from 1.96 to 1.984.
    assert 1.96 < (alarm.later_high - alarm.later_change) / error < 1.984


@DETECTORS
def test_effects_cover_and_an_alarm_has_its_size(method):
    data = drawn(STREAMS[0], 170).eval("y = y + 3 * a * (time > 40)")
    result = watch(data, method)
    effects, alarm = result.effects(), result.alarms.query("time > 40").iloc[0]
    truth = 1 + 3 * (effects.time > 40)
    covered = ((effects.conf_low <= truth) & (truth <= effects.conf_high)).mean()
    assert least_coverage(200) <= covered < 1
    assert alarm.change_time == 41
    assert alarm.change_low < 3 < alarm.change_high and alarm.later_low < 3 < alarm.later_high
    assert alarm.later_high - alarm.later_low < alarm.change_high - alarm.change_low
    assert "from later periods" in str(result)
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["Mean effect", "Change statistic"]


@pytest.mark.parametrize(
    "last", ["2026-03-08", datetime.date(2026, 3, 8), pd.Timestamp("2026-03-08 20:00")]
)
def test_the_baseline_may_end_on_a_date(last):
    data = frame(480)
    dated = data.assign(t=pd.Timestamp("2026-03-01 09:00", tz="UTC") + pd.to_timedelta(data.t, "D"))
    expected = run("dr_changepoint", data).tidy().statistic
    assert run("dr_changepoint", dated, baseline=last).tidy().statistic.equals(expected)
    with pytest.raises(DataError, match="not dates"):
        run("dr_changepoint", data, baseline=last)
    with pytest.raises(DataError, match="before the first"):
        run("dr_changepoint", dated, baseline="2025")


@DETECTORS
def test_a_monitor_with_clusters_or_units_is_saved_whole(method, tmp_path):
    data = drawn(STREAMS[0], 12).eval("y = y + 5 * a * (time == 33)")
    data["id"] = np.arange(len(data)) % 20
    for options in ({"cluster": "id"}, {"unit": "id"}):
        options |= {"method": method, "arl": 10, "baseline": BASELINE}
        Monitor(FORMULA, data[data.time <= 33], time="time", **options).save(tmp_path / "m")
        monitor, whole = Monitor.load(tmp_path / "m"), watch(data, **options)
        monitor.update(data[data.time > 33])
        assert monitor.result().tidy().equals(whole.tidy())
        assert monitor.result().effects().equals(whole.effects())
    assert len(monitor.update(data.tail(40).assign(time=99).drop(columns="id"))) == 1


def test_the_plug_in_bandwidth_is_near_the_asymptotically_best():
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    y = np.sin(6 * x) + 0.5 * rng.normal(size=5000)
    best = (0.25 / (2 * np.sqrt(np.pi) * np.mean((36 * np.sin(6 * x)) ** 2) * 5000)) ** 0.2
    found = KernelRegressor("rsw").fit(100 * x[:, None], y).bandwidth_[0]
    assert found == pytest.approx(100 * best, rel=0.08)
    assert "Ruppert" in str(run("dr_cate", frame(), bandwidth="rsw"))


def test_one_kernel_beats_two_where_the_means_are_rough():
    errors = pd.DataFrame(changes.one_rough(seed, "cv") for seed in range(3)).mean()
    assert errors["one kernel"] < errors["two kernels"]
