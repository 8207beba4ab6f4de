"""Every warning in the source, and every symptom in the manual, has a case that tries its remedies.

The cases of warnings are in test_remedies_*.py. The symptoms that raise none are tried here.
"""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pycausal
from tests import (
    test_remedies_curves,
    test_remedies_files,
    test_remedies_models,
    test_remedies_weights,
)
from tests.remedies import assigned
from tests.support import frame, run

ROOT = Path(__file__).parents[1]
TABLES = (test_remedies_curves, test_remedies_files, test_remedies_models, test_remedies_weights)
SAID = {case.says for table in TABLES for case in table.CASES}
SAID.add("rows are NaN: they have")  # by predict(), in a test of its own
PASSES_OTHERS_ON = {"run_tasks"}


def is_warning(node):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "warn"


def words_in(node):
    texts = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return "|".join(text for text in texts if isinstance(text, str))


def warning_sites():
    """Each call of `warn`, with its text. A function's only call may word it in earlier lines."""
    for path in Path(pycausal.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if " warn(" not in source:
            continue
        for function in ast.walk(ast.parse(source)):
            if isinstance(function, ast.FunctionDef) and function.name not in PASSES_OTHERS_ON:
                calls = [node for node in ast.walk(function) if is_warning(node)]
                for call in calls:
                    yield f"{path.name}:{call.lineno}", words_in(call if calls[1:] else function)


def test_every_warning_has_a_case_of_its_own():
    sites = dict(warning_sites())
    saying = [[site for site, words in sites.items() if said in words] for said in SAID]
    tried = {found[0] for found in saying if len(found) == 1}
    assert len(sites) > 70 and sorted(sites.keys() - tried) == []


def test_a_solver_that_fails_manages_fewer_terms_or_exact_balance():
    """Whether it fails on a given sample depends on rounding, so there are several."""
    terms = "x + z + dose + x:z + I(z**2)"
    for seed in range(40, 200):
        data = frame(150, seed).eval("x = exp(4 * x)")
        try:
            run("cb_mean", data, terms, balance="cue", small_sample=False)
        except pycausal.ConvergenceError as error:
            assert 'Use fewer terms, or balance="exact"' in str(error)
            run("cb_mean", data, "z", balance="cue")
            run("cb_mean", data, terms, balance="exact")
            return
    pytest.fail("no sample stopped the solver")


def test_a_stack_mends_two_wrong_models():
    data = assigned(lambda d: expit(np.minimum(d.x**2, 2) - 0.7), 400, lambda d: d.x**2)
    models = {"outcome_model": "stack", "propensity_model": "stack", "folds": 2, "n_jobs": 1}
    linear, stacked = (run("dr_mean", data, "x", **each).tidy().iloc[0] for each in ({}, models))
    assert stacked.conf_low < 1 < min(stacked.conf_high, linear.conf_low)


def test_a_distance_of_noise_is_seen_for_what_it_is():
    row = run("rct_l1", assigned(lambda d: 0.5).eval("y = y - a")).tidy().iloc[0]
    assert row.debiased < row.estimate / 2 < row.noise_floor and row.p_value > 0.05
    assert row.conf_low == 0 < row.estimate - 2 * row.std_error


def test_ranks_lower_the_noise_floor_of_a_long_tail():
    data = assigned(lambda d: 0.5).eval("y = exp(3 * y)")
    own, ranked = (run("rct_l1", data, transform=each).tidy().iloc[0] for each in (None, "rank"))
    assert own.noise_floor > own.estimate / 2 and ranked.noise_floor < ranked.estimate / 3


def test_trimming_lifts_a_negative_density():
    rng, data = np.random.default_rng(1), frame(200, 1)
    data["a"] = rng.random(200) < expit(2 * data.x)
    data["y"] = data.x**2 + 0.3 * rng.normal(size=200)
    whole, trimmed = (run("dr_l1", data, trim=each).densities().density for each in (None, 0.1))
    assert whole.min() < -0.01 and trimmed.min() > -0.001


def test_naming_the_units_ends_their_false_alarms():
    periods, units, alarms = 60, 60, np.zeros(2)
    for seed in range(2):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(periods, units))
        for period in range(1, periods):
            noise[period] = 0.8 * noise[period - 1] + 0.6 * noise[period]
        period, unit = np.divmod(np.arange(periods * units), units)
        data = pd.DataFrame({"t": period, "unit": unit, "a": unit % 2, "y": noise.ravel()})
        fits = [
            run("dr_changepoint", data, "", baseline=20, arl=50, unit=each)
            for each in (None, "unit")
        ]
        alarms += [len(fit.alarms) for fit in fits]
    assert alarms[1] <= 3 < alarms[0]  # 1.6 are promised


# For each row of the manual's table, the words of its case, or else its test.
SYMPTOMS = {
    "the covariates predict the arm": "almost perfectly",
    "no row of an arm has a level": "The data say nothing of the effect there",
    "the dose is determined": "is determined almost exactly",
    "balance cannot be reached": "too poor for exact balance",
    "Overlap is poor": "rows have a propensity below",
    "ConvergenceError": test_a_solver_that_fails_manages_fewer_terms_or_exact_balance,
    "One row decides": "One row decides",
    "Imbalance after weighting": "still differs by",
    "disagree": test_a_stack_mends_two_wrong_models,
    "held-out rows": "predicts held-out rows worse",
    "L1 distance with no effect": test_a_distance_of_noise_is_seen_for_what_it_is,
    "A noise floor as large": test_ranks_lower_the_noise_floor_of_a_long_tail,
    "dips below zero": test_trimming_lifts_a_negative_density,
    "off-centre": test_a_distance_of_noise_is_seen_for_what_it_is,
    "NaN along a curve": "their windows hold too few rows",
    "Little support": "little support",
    "still has a correlation": "still has a correlation of",
    "false alarms": test_naming_the_units_ends_their_false_alarms,
    "like an identifier": "looks like an identifier",
    "The fit is slow": None,  # a test of time would fail on a busy machine
}


def test_every_symptom_in_the_manual_has_a_case():
    page = (ROOT / "docs/diagnostics.md").read_text(encoding="utf-8")
    rows = [line for line in page.partition("## By symptom")[2].splitlines() if line[:1] == "|"]
    symptoms = [row.split("|")[1] for row in rows[2:]]
    assert [each for each in symptoms if not any(words in each for words in SYMPTOMS)] == []
    assert {case for case in SYMPTOMS.values() if isinstance(case, str)} <= SAID
