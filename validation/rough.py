"""Coverage on rough designs, and on real covariates with a simulated treatment and outcome."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import pycausal
from validation import rates
from validation.common import (
    covers,
    curve_coverage,
    curve_replicate,
    fit,
    flatness_test,
    replicate,
    section,
)
from validation.plasmodes import PLASMODES
from validation.rough_designs import CURVES, DISTANCES, MEANS, Design
from validation.rough_designs.clustered import CLUSTERED_CURVES
from validation.rough_designs.curves import EFFECT_SCALES, MOSTLY_ZEROS, OTHER_DOSES

REPLICATES = 1000
DOSES = ("or_dose", "ipw_dose", "cb_dose", "dr_dose")
ADJUSTMENTS = ("rct", "or", "ipw", "cb", "dr")


def generator(seed: int, design: Design) -> np.random.Generator:
    """A stream of the design's own, so that no two designs repeat one another's noise."""
    return np.random.default_rng([seed, *design.name.encode()])


def fit_design(design: Design, data: pd.DataFrame, method: str, **options: Any) -> Any:
    formula = design.unadjusted_formula if method.startswith("rct") else design.formula
    return fit(formula, data, method=method, **design.options, **options)


@dataclass(frozen=True)
class MeanCase:
    """A design, and which effect is asked of it."""

    design: Design
    estimand: str = "ATE"
    scale: str = "difference"

    @property
    def options(self) -> dict[str, str]:
        if self.estimand == "ATE":
            return {"scale": self.scale}
        return {"scale": self.scale, "estimand": self.estimand}

    @property
    def truth(self) -> np.ndarray:
        """Each arm against the first."""
        truth = self.design.truth
        means = np.array(truth.everyone if self.estimand == "ATE" else truth.treated)
        if self.scale == "ratio":
            return means[1:] / means[0]
        return means[1:] - means[0]

    @property
    def adjustments(self) -> list[str]:
        """Those whose working model is right."""
        truth = self.design.truth
        either = truth.propensity_is_right or truth.outcome_is_right
        is_right = {
            "rct": truth.randomised and self.estimand == "ATE",
            "or": truth.outcome_is_right,
            "ipw": truth.propensity_is_right,
            "cb": either,
            "dr": either,
        }
        return [name for name in ADJUSTMENTS if is_right[name]]


def one_mean(seed: int, case: MeanCase, adjustment: str, **options: Any) -> dict[str, Any]:
    """Errors and widths of a ratio are on the log scale."""
    data = case.design.draw(generator(seed, case.design))
    try:
        table = fit_design(
            case.design, data, f"{adjustment}_mean", **case.options, **options
        ).tidy()
    except pycausal.PycausalError:
        return {"covers": None, "error": None, "width": None}
    on_scale = np.log if case.scale == "ratio" else np.asarray
    with np.errstate(divide="ignore"):
        return {
            "covers": covers(table, case.truth).to_numpy(),
            "error": np.asarray(on_scale(table["estimate"]) - on_scale(case.truth)),
            "width": np.asarray(on_scale(table["conf_high"]) - on_scale(table["conf_low"])),
        }


def coverage_and_width(runs: pd.DataFrame) -> str:
    """Of the worst contrast. The ideal is the fixed width that would cover 95% of the time."""
    answered = runs.dropna()
    if answered.empty:
        return "all refused"
    coverage = np.stack(answered["covers"]).mean(axis=0).min()
    ideal = 2 * np.quantile(np.abs(np.stack(answered["error"])), 0.95, axis=0)
    width = (np.median(np.stack(answered["width"]), axis=0) / ideal).max()
    text = f"{rates.coverage(coverage, len(answered))} / {width:.2f}"
    if len(answered) < len(runs):
        text += f" ({len(runs) - len(answered)} refused)"
    return text


def mean_table(cases: list[MeanCase], count: int = REPLICATES) -> pd.DataFrame:
    rows = []
    for case in cases:
        row = {"design": case.design.name, "replicates": count}
        for name in ADJUSTMENTS:
            cell = ""
            if name in case.adjustments:
                cell = coverage_and_width(replicate(one_mean, count, case, name))
            row[f"`{name}` coverage / width"] = cell
        rows.append(row)
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]


def _designs(variant: str) -> list[Design]:
    return [design for design in MEANS if design.name.endswith(variant)]


_PLAIN = [each for each in MEANS if not each.name.endswith(("positive mean", "three arms"))]
_POSITIVE = _designs("positive mean") + [each for each in _PLAIN if min(each.truth.everyone) > 0]


@section
def rough_means(count: int = REPLICATES) -> pd.DataFrame:
    return mean_table([MeanCase(design) for design in _PLAIN], count)


@section
def rough_means_of_the_treated(count: int = REPLICATES) -> pd.DataFrame:
    return mean_table([MeanCase(design, estimand="ATT") for design in _PLAIN], count)


@section
def rough_ratios(count: int = REPLICATES) -> pd.DataFrame:
    return mean_table([MeanCase(design, scale="ratio") for design in _POSITIVE], count)


@section
def rough_three_arms(count: int = REPLICATES) -> pd.DataFrame:
    return mean_table([MeanCase(design) for design in _designs("three arms")], count)


@section
def plasmode_means(count: int = REPLICATES) -> pd.DataFrame:
    return mean_table([MeanCase(design) for design in PLASMODES], count)


def one_distance(seed: int, design: Design, method: str, shift: float) -> dict[str, Any]:
    """The treated rows' outcomes are raised by `shift` standard deviations."""
    data = design.draw(generator(seed, design))
    data["y"] += shift * data["y"].std() * data["a"]
    row = fit_design(design, data, method, seed=seed).tidy().iloc[0]
    return {"rejects": row["p_value"] <= 0.05, "width": row["conf_high"] - row["conf_low"]}


def distance_table(designs: Sequence[Design], methods: Sequence[str], count: int) -> pd.DataFrame:
    rows = []
    for design in designs:
        for method in methods:
            null = replicate(one_distance, count, design, method, 0.0)["rejects"]
            shifted = replicate(one_distance, count // 4, design, method, 1.0)["rejects"]
            rows.append(
                {
                    "design": design.name,
                    "method": f"`{method}`",
                    "replicates": len(null),
                    "size": rates.size(null.mean(), len(null)),
                    "replicates with an effect": len(shifted),
                    "power": rates.share(shifted.mean(), len(shifted)),
                }
            )
    return pd.DataFrame(rows)


@section
def rough_distances(count: int = REPLICATES // 2) -> pd.DataFrame:
    return distance_table(DISTANCES, ["dr_l1"], count)


@section
def rough_cluster_distances(count: int = REPLICATES) -> pd.DataFrame:
    designs = [design for design in _PLAIN if "cluster" in design.options]
    return distance_table(designs, ["rct_l1", "dr_l1"], count)


def one_curve(seed: int, design: Design, method: str, **options: Any) -> dict[str, Any]:
    data = design.draw(generator(seed, design))
    result = fit_design(design, data, method, seed=seed, **options)
    return curve_replicate(result, result.tidy().columns[1], design.truth)


def is_flat(design: Design) -> bool:
    return bool(np.ptp(design.truth(np.array([0.5, 1.0, 2.0]))) == 0)


def curve_table(
    designs: Sequence[Design], count: int, doses: Sequence[str] = DOSES
) -> pd.DataFrame:
    rows = []
    for design in designs:
        for method in ["dr_cate"] if "by" in design.options else doses:
            runs = replicate(one_curve, count, design, method)
            rows.append(
                {"design": design.name, "method": f"`{method}`"}
                | curve_coverage(runs)
                | {"band's width": f"{runs['width'].median():.2f}"}
                | flatness_test(runs, is_flat(design))
            )
    return pd.DataFrame(rows)


@section
def rough_cluster_curves(count: int = REPLICATES) -> pd.DataFrame:
    return curve_table(CLUSTERED_CURVES, count, ["cb_dose", "dr_dose"])


@section
def rough_curves(count: int = REPLICATES // 2) -> pd.DataFrame:
    return curve_table(CURVES, count)


@section
def rough_doses(count: int = 300) -> pd.DataFrame:
    return curve_table(OTHER_DOSES, count)


@section
def rough_flat_doses(count: int = REPLICATES // 2) -> pd.DataFrame:
    return curve_table([MOSTLY_ZEROS], count)


@section
def rough_effect_scales(count: int = 300) -> pd.DataFrame:
    return curve_table(EFFECT_SCALES, count)
