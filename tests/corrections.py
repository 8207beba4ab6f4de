"""The results of each release that have been corrected since, and what still holds of each."""

import re
from collections.abc import Callable
from typing import NamedTuple


class Correction(NamedTuple):
    """`held` names the members that are unchanged, such as "tidy", or "tidy/estimate" alone."""

    applies: Callable
    held: tuple[str, ...]


TABLES = ("rows", "bandwidth", "weights", "propensity", "balance", "tidy", "means", "vcov")
OTHERS = (
    *("notes", "compare", "confint", "densities", "regions", "sites", "alarms"),
    *("predict", "contrast", "test_flat", "support"),
)
CURVE_TABLES = ("tidy", "predict", "contrast")


def _balance(case):
    return case.options.get("balance", "exact")


ADJUSTED_SITES = Correction(
    lambda case: "site" in case.options and case.method != "rct_l1",
    held=("rows", "bandwidth", "tidy/estimate", "sites/estimate", "regions"),
)
OF_0_1_0 = {
    # `test_means` holds the plain errors to the sandwich.
    "exact balance had HC3 errors": Correction(
        lambda case: case.method == "cb_mean" and _balance(case) in ("exact", "linear"),
        held=("rows", "tidy/estimate"),
    ),
    '"cue" did not always warn': Correction(lambda case: _balance(case) == "cue", held=TABLES),
    "boosting did not start from a regression": Correction(
        lambda case: "boosting" in case.options.values(), held=("rows",)
    ),
    "the kernel's bandwidth search stopped at the first minimum": Correction(
        lambda case: (
            case.options.get("outcome_model") == "kernel" and case.method in ("or_mean", "dr_dose")
        ),
        held=("rows",),
    ),
    "an error of 0 was printed as its rounding": Correction(
        lambda case: case.method == "or_mean" and "outcome_predictions" in case.options,
        held=("rows", "tidy/estimate", "means", "vcov"),
    ),
    "a distance was printed without its debiased form": Correction(
        lambda case: case.method.endswith("l1"),
        held=(*TABLES, "notes", "compare", "confint", "densities", "regions", "sites"),
    ),
    "a distance's bandwidth counted clustered rows as independent": Correction(
        lambda case: case.method.endswith("l1") and "cluster" in case.options,
        held=("rows", "weights", "propensity", "balance"),
    ),
    "known predictions were taken for a location model": Correction(
        lambda case: case.method == "dr_l1" and "outcome_predictions" in case.options,
        held=("rows", "bandwidth", "weights", "propensity", "balance"),
    ),
    "a curve's interval was not centred on its estimate": Correction(
        lambda case: case.method.endswith(("cate", "dose")),
        held=(
            *("rows", "bandwidth", "weights", "propensity", "balance", "support", "test_flat"),
            *(f"{table}/{name}" for table in CURVE_TABLES for name in ("estimate", "std_error")),
        ),
    ),
    "a dose's regression took its cubic to be right": Correction(
        lambda case: case.method == "or_dose" and "outcome_formula" not in case.options,
        held=("rows", *(f"{table}/estimate" for table in CURVE_TABLES)),
    ),
    "linear dose weights had no correction for leverage": Correction(
        lambda case: case.method == "cb_dose" and _balance(case) == "linear",
        held=("rows", "bandwidth", "weights", *(f"{table}/estimate" for table in CURVE_TABLES)),
    ),
    "a calibrated threshold did not give its run length": Correction(
        lambda case: case.method.endswith("changepoint") and "threshold" not in case.options,
        held=("rows", "bandwidth", "tidy/time"),
    ),
    "an alarm was printed without its size": Correction(
        lambda case: case.method.endswith("changepoint"),
        held=("rows", "bandwidth", "tidy", "alarms", "notes", "compare"),
    ),
    "balance had no row for a factor's first level": Correction(
        lambda case: "group" in f"{case.formula} {case.options.get('by')}",
        held=tuple(name for name in (*TABLES, *OTHERS) if name != "balance"),
    ),
    "a warning was raised for zeros, and for clipping that was asked for": Correction(
        lambda case: case.formula.startswith("cost") or "clip" in case.options,
        held=(*TABLES, *(name for name in OTHERS if name not in ("notes", "compare"))),
    ),
    "an adjusted site's noise was enlarged": ADJUSTED_SITES,
    "the band over sites depended on rounding": Correction(
        lambda case: "site" in case.options,
        held=("rows", "bandwidth", "tidy", "sites", "regions", "densities/density"),
    ),
}


class Change(NamedTuple):
    """`moved` matches the members that changed, as "summary", or "tidy/conf_low" alone."""

    applies: Callable
    moved: str


# The errors, and all that follows from them.
INFERENCE = r"summary|markdown|compare|\w+/(std_error|(conf|band)_(low|high)|p_value|statistic)"
# A stored curve works out its summary and its predictions anew, so they are corrected too.
LONE_ROWS = Change(lambda case: case.method == "dr_dose" and "strata" in case.options, INFERENCE)
OF_0_2_0 = {
    "the band of a distribution function followed rounding where that was 0 or 1": Change(
        lambda case: case.method.endswith("quantile"), "cdf/band_.*"
    ),
    "a joint test divided by the rounding of an error of 0": Change(
        lambda case: case.method == "or_mean" and "outcome_predictions" in case.options,
        "test_joint/statistic",
    ),
    "a large period's rows were dealt to their signs in turn": Change(
        lambda case: case.method == "dr_changepoint" and re.search("// (65|257|28.)", case.columns),
        "summary|tidy/threshold",
    ),
    "the term for poor overlap was dropped from a large study": Change(
        lambda case: case.method == "ipw_mean" and (case.rows or 0) > 50_000, INFERENCE
    ),
    "so it was from its groups, which also had the whole design's degrees of freedom": Change(
        lambda case: case.options.get("by") == "coin" and case.rows == 50_001, INFERENCE
    ),
    "a skewed mean's interval was symmetric": Change(
        lambda case: case.formula.startswith("cost") and case.method == "ipw_mean",
        "means/conf_high",
    ),
    "a curve counted the leverage of a cluster of one row twice": LONE_ROWS,
    "a warning said that a quantile's limits stop with the sample": Change(
        lambda case: case.method.endswith("quantile") and "cluster" in case.options,
        "notes|summary|markdown|compare",
    ),
    "a bandwidth search jumped to finer cells": Change(
        lambda case: case.method == "ipw_cate" and case.rows == 100_001,
        f"{INFERENCE}|bandwidth|tidy/estimate",
    ),
    "a site jumped to normal draws": Change(
        lambda case: "site" in case.options and case.rows == 4_001,
        "summary|tidy/(p_value|noise_floor|debiased)",
    ),
    "an ATT curve spanned all the rows": Change(
        lambda case: case.options.get("by") == "x" and case.options.get("estimand") == "ATT",
        "summary|markdown|compare|tidy|at_90|confint|test_flat|predict|contrast|slope",
    ),
    "a sensitivity report showed one-sided limits": Change(
        lambda case: case.then == "sensitivity", "summary|markdown"
    ),
    "the summary's largest imbalance was of the terms": Change(
        lambda case: "z:group" in case.formula or case.options.get("missing") == "indicator",
        "summary|markdown",
    ),
}


def still_held(version, case, stored):
    """The stored members of a case, less those that a correction has changed."""
    if version == "0.1.0":
        for correction in OF_0_1_0.values():
            if correction.applies(case):
                stored = _only(stored, correction.held)
    for change in OF_0_2_0.values():
        if change.applies(case):
            stored = without(stored, change.moved)
    return stored


def without(stored, moved, where=""):
    if not isinstance(stored, dict):
        return stored
    return {
        name: without(value, moved, f"{where}{name}/")
        for name, value in stored.items()
        if not re.fullmatch(moved, where + name)
    }


def _only(stored, held):
    kept = {member: value for member, value in stored.items() if member in held}
    for member, _, column in (path.partition("/") for path in held):
        if column and column in stored.get(member, ()):
            kept.setdefault(member, {})[column] = stored[member][column]
    return kept


def with_more_shown(seen, stored):
    """A comparison has more rows now. Every number that it had must be there, in its order."""
    if "compare" in stored:
        remaining = iter(_numbers(seen["compare"]))
        in_order = all(number in remaining for number in _numbers(stored["compare"]))
        seen = seen | {"compare": stored["compare"] if in_order else seen["compare"]}
    return seen, stored


def _numbers(text):
    return re.findall(r"\d[\d,.]*", text.partition("Brackets")[0])
