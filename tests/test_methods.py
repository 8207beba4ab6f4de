"""The method table: each method, each of its options and each member of its result."""

import dataclasses
import io
import json
import pickle

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import pycausal
from pycausal import PycausalError, datasets, fit
from tests.support import METHODS, TABLE, frame, numbers, over, run

ALL_OPTIONS = set().union(*TABLE.options)
# A value for each option, with the other options that it needs.
VALUES = {
    "reference": 1,
    "sampling_weights": "smokeyrs",
    "cluster": "unit",
    "strata": "education",
    "fpc": "population",
    "subset": "x > 30",
    "small_sample": False,
    "level": 0.8,
    "bootstrap": "refit",
    "n_boot": 137,
    "seed": 5,
    "propensity_model": "probit",
    "outcome_model": "kernel",
    "propensity_formula": "smokeyrs",
    "outcome_formula": "smokeyrs",
    "propensity": "p",
    "outcome_predictions": {0: "m0", 1: "m1"},
    "folds": 2,
    "repeats": 2,
    "trim": 0.2,
    "clip": 0.3,
    "normalize": False,
    "balance": "gmm",
    "balance_bandwidth": 9.0,
    "bandwidth": 6.0,
    "kernel": "epanechnikov",
    "order": 4,
    "degree": 0,
    "grid": 33,
    "bounds": (-42, 49),
    "estimand": "ATT",
    "focal": 0,
    "scale": "ratio",
    "interval": "triangle",
    "site": "education",
    "atoms": [0.0],
    "transform": "rank",
    "quantiles": [0.25, 0.75],
    "by": "wt71",
    "time": "later",
    "baseline": 9,
    "arl": 30,
    "threshold": 2.0,
    "unit": "unit",
    "window": 2,
}
WITHOUT_EFFECT = {"n_jobs": 2, "progress": False, "missing": "raise"}


def smokers():
    """NHEFS under the short names that `run` expects, with enrolment order as the period."""
    data = datasets.load("nhefs").dropna(subset="wt82_71").iloc[::2].reset_index(drop=True)
    data = data.rename(
        columns={"wt82_71": "y", "qsmk": "a", "smkintensity82_71": "dose", "age": "x"}
    )
    periods = data.index * 12 // len(data)
    known = {"p": 0.1 + data.x / 300, "m0": 8 - data.x / 7, "m1": 11 - data.x / 7}
    data = data.assign(z=data.wt71, t=periods, later=-periods, unit=data.index % 70, **known)
    data["population"] = 2000
    return data[data.dose.between(-41, 41)]


def everything(result):
    parts = [numbers(result), *([result.densities()] if "l1" in result.method else [])]
    return np.concatenate([part.select_dtypes("number").to_numpy().ravel() for part in parts])


@over()
def test_each_option_runs_and_changes_the_answer(method):
    data, target = smokers(), method.split("_")[1]
    for name in TABLE.options[method]:
        value, base = {**VALUES, **WITHOUT_EFFECT}[name], {}
        if target != "changepoint":
            base["n_boot"] = 10
        if name in ("n_boot", "seed") and target == "mean":
            base["bootstrap"] = "multiplier"
        if name == "small_sample":
            base["cluster"] = "unit"  # independent rows of a curve have HC3 errors either way
        if name == "focal":
            base["estimand"] = "ATT"
        if name == "balance_bandwidth":
            base["balance"] = "gmm"
        if name == "normalize" and method.startswith("cb"):
            base["balance"] = "gmm"  # exact weights add up to 1 already
        if target == "dose" and name in ("propensity_model", "bounds"):
            value = {"propensity_model": "beta", "bounds": (-60, 60)}[name]
            base |= {"bounds": (-50, 50)} if name == "propensity_model" else {}
            base |= (
                {"propensity_model": "beta", "bounds": (-50, 50)}
                if name == "bounds" and method != "or_dose"
                else {}
            )
        if name == "repeats":
            base["folds"] = 2
        if target == "dose" and name in ("folds", "repeats"):
            base["outcome_model" if method == "or_dose" else "propensity_model"] = Ridge()
        if target == "dose" and name == "outcome_model":
            value = Ridge(100)
        if name == "cluster" and target == "changepoint":
            value = "x"
        if name == "atoms":
            value = [data.y.mode()[0]] if target == "l1" else [-20]
        if name == "scale" and target == "cate":
            base["y"] = "I(y + 50)"
        if target == "dose" and name == "clip":
            value, base["propensity_formula"] = 0.45, "smokeintensity"
        if (method, name) == ("ipw_changepoint", "normalize"):
            value = True
        plain, result = run(method, data, **base), run(method, data, **{**base, name: value})
        before, after = everything(plain), everything(result)
        assert np.isfinite(after).all(), name
        same = before.shape == after.shape and np.array_equal(before, after)
        if name == "reference":  # distances and detectors are symmetric in the arms
            same = str(plain) == str(result)
        assert same == (name in WITHOUT_EFFECT or (method, name) == ("or_dose", "bounds")), name


@over()
def test_no_other_option_is_accepted(method):
    for name in ALL_OPTIONS - set(TABLE.options[method]):
        with pytest.raises(TypeError, match=f"does not take {name}="):
            run(method, frame(), **{name: VALUES[name]})
    with pytest.raises(TypeError, match="Did you mean 'seed'"):
        run(method, frame(), sead=1)


@over()
def test_every_member_of_the_result(method):
    data, target = smokers().assign(private="not for a pickle"), method.split("_")[1]
    style, result = dict(mpl.rcParams), run(method, data)
    stored = pickle.dumps(result)
    assert b"not for a pickle" not in stored and str(pickle.loads(stored)) == str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.method = "other"
    report, table = str(result), result.tidy()
    scribbled = result.tidy()
    scribbled.iloc[:, 1] = 0
    assert result.tidy().equals(table)
    assert (result.method, result.nobs, len(result.dropped)) == (method, len(data), 0)
    assert max(map(len, report.splitlines())) <= 80 and "Estimand" in report and "Assumes" in report
    summary = result.summary()
    for text in (summary.to_html(), summary.to_latex(), summary.to_markdown()):
        assert f"{len(data)} used" in text
    assert len(json.loads(result.to_json())["tidy"]) == len(table)
    assert method in str(pycausal.compare(result))

    kinds = [None]
    if target == "changepoint":
        assert len(result.alarms) == table.alarm.sum()
    else:
        assert (result.confint().conf_low <= result.confint().conf_high).all()
    if target == "mean":
        means, vcov = result.means().estimate, result.vcov().to_numpy()
        assert result.contrast(1, 0).estimate[0] == pytest.approx(means[1] - means[0])
        assert table.std_error[0] ** 2 == pytest.approx(vcov.trace() - 2 * vcov[0, 1])
    if target == "l1":
        assert set(result.densities().arm) == {0, 1}
        assert result.regions().probability_gain.sum() == pytest.approx(table.estimate[0] / 2, 0.02)
        kinds.append("bandwidth")
    if target == "quantile":
        by_arm = result.quantiles().estimate.to_numpy().reshape(2, -1)
        assert table.estimate.to_numpy() == pytest.approx(by_arm[1] - by_arm[0])
        assert set(result.cdf().arm) == {0, 1}
        for test in (result.test_flat, result.test_dominance, result.test_joint):
            assert 0 < test().p_value[0] <= 1
        kinds.append("cdf")
    if target in ("cate", "dose"):
        points = table.iloc[[3, 20], 1].tolist()
        at = result.predict({table.columns[1]: points}).estimate
        assert result.contrast(*points).estimate[0] == pytest.approx(at[0] - at[1])
        assert 0 < result.test_flat().p_value[0] <= 1
    if result.weights is not None and not method.startswith("rct"):
        assert result.propensity.index.equals(data.index) and len(result.balance()) == 2
        kinds += ["balance", "overlap", "weights"]
    for kind in kinds:
        figure = result.plot(kind)
        assert figure.axes[0].get_xlabel() and figure.axes[0].has_data()
    result.plot().savefig(io.BytesIO(), format="png", dpi=30)
    assert dict(mpl.rcParams) == style


def test_the_grid_has_twenty_four_methods():
    assert len(METHODS) == len(set(METHODS)) == 24


@pytest.mark.parametrize(
    ("given", "meant"),
    [("aipw", "dr_mean"), ("cbps", "cb_mean"), ("gcomp", "or_mean"), ("dr_11", "dr_l1")],
)
def test_an_unknown_method_gets_the_nearest(given, meant):
    with pytest.raises(PycausalError, match=f"Did you mean '{meant}'"):
        fit("y ~ a", frame(), method=given)


def test_compare_sets_the_fits_own_numbers_side_by_side():
    data = frame()
    fits = [run(name, data) for name in ("rct_mean", "dr_mean", "dr_mean")]
    lines = pycausal.compare(*fits, curve=run("dr_cate", data)).to_markdown().splitlines()
    rows = [[c.strip() for c in line.split("|")[1:-1]] for line in lines if line.startswith("| ")]
    assert rows[0][1:] == [r"rct\_mean", r"dr\_mean (2)", r"dr\_mean (3)", "curve"]
    shown = pd.to_numeric(rows[1][1:4])
    np.testing.assert_allclose(shown, [f.tidy().estimate[0] for f in fits], atol=0.006)
    with pytest.raises(PycausalError, match="results of fit"):
        pycausal.compare(fits)
