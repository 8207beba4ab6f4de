"""Coverage and width where a skewed outcome meets a small arm, or a curve's narrow window."""

from typing import Any

import numpy as np
import pandas as pd

from validation import rates
from validation.common import covers, fit, replicate, section
from validation.rough_designs import skewed
from validation.rough_designs.skewed import Doses, TwoArms

REPLICATES = 1_000
ADJUSTED = "| x1 + x2 + x3"


def _drawn(seed: int, design: TwoArms | Doses) -> pd.DataFrame:
    return design.draw(np.random.default_rng([seed, *design.name.encode()]))


def _fit_arms(seed: int, design: TwoArms, target: str, **options: Any) -> Any:
    if design.is_trial:
        return fit("y ~ a", _drawn(seed, design), method=f"rct_{target}", **options)
    options |= {"method": f"dr_{target}", "estimand": design.estimand}
    return fit(f"y ~ a {ADJUSTED}", _drawn(seed, design), **options)


def one_mean(seed: int, design: TwoArms, truth: float) -> dict[str, float]:
    """The plain interval is the one with no allowance: twice its short side."""
    row = _fit_arms(seed, design, "mean").tidy().iloc[0]
    short = min(row.estimate - row.conf_low, row.conf_high - row.estimate)
    return {
        "covers": covers(row, truth),
        "plain covers": abs(row.estimate - truth) <= short,
        "width": row.conf_high - row.conf_low,
        "plain width": 2 * short,
        "rejects": row.p_value <= 0.05,
        "plain rejects": abs(row.estimate) > short,
    }


def one_quantile_band(seed: int, design: TwoArms, truth: np.ndarray) -> dict[str, float]:
    table = _fit_arms(seed, design, "quantile").tidy()
    return {
        "pointwise": covers(table, truth).mean(),
        "covers": covers(table, truth, "band").all(),
        "width": (table.band_high - table.band_low).mean(),
    }


def one_dose_band(seed: int, design: Doses, method: str, at_zero: float) -> dict[str, float]:
    table = fit(f"y ~ d {ADJUSTED}", _drawn(seed, design), method=method).tidy().dropna()
    truth = at_zero * (1 + 2 * table.d / (1 + table.d))
    short = np.minimum(table.estimate - table.band_low, table.band_high - table.estimate)
    return {
        "covers": covers(table, truth, "band").all(),
        "plain covers": ((table.estimate - truth).abs() <= short).all(),
        "width": (table.band_high - table.band_low).median(),
        "plain width": 2 * short.median(),
    }


def _against_plain(runs: pd.DataFrame) -> dict[str, Any]:
    return {
        "replicates": len(runs),
        "coverage": rates.coverage(runs["covers"].mean(), len(runs)),
        "share covered without": rates.share(runs["plain covers"].mean(), len(runs)),
        "width over that": f"{(runs['width'] / runs['plain width']).mean():.3f}",
    }


@section
def skewed_means() -> pd.DataFrame:
    designs = (skewed.REVENUE_IN_A_SMALL_ARM, skewed.COSTS_OF_FEW_TREATED, *skewed.FRESH)
    rows = []
    for design in (*designs, *skewed.FOR_CHOOSING, *skewed.UNHARMED):
        runs = replicate(one_mean, REPLICATES, design, np.diff(design.true_means()).item())
        row = {"design": design.name, **_against_plain(runs)}
        for column, rejects in (("power", "rejects"), ("power without", "plain rejects")):
            row[column] = rates.share(runs[rejects].mean(), len(runs)) if design.factor != 1 else ""
        rows.append(row)
    return pd.DataFrame(rows)


@section
def small_arm_quantiles() -> pd.DataFrame:
    rows = []
    for design in (skewed.COSTS_OF_FEW_TREATED, *skewed.FOR_QUANTILES):
        truth = design.true_quantile_effects(np.arange(1, 10) / 10)
        runs = replicate(one_quantile_band, REPLICATES, design, truth)
        rows.append(
            {
                "design": design.name,
                "replicates": len(runs),
                "pointwise coverage": rates.coverage(runs["pointwise"].mean(), len(runs)),
                "band coverage": rates.coverage(runs["covers"].mean(), len(runs)),
                "band's mean width": f"{runs['width'].mean():.2f}",
            }
        )
    return pd.DataFrame(rows)


@section
def skewed_doses() -> pd.DataFrame:
    cases = [(skewed.COSTS_BY_DOSE, f"{each}_dose") for each in ("dr", "cb", "ipw", "or")]
    cases += [(design, "dr_dose") for design in (*skewed.FRESH_DOSES, skewed.NORMAL_BY_DOSE)]
    rows = []
    for design, method in cases:
        runs = replicate(one_dose_band, REPLICATES, design, method, design.true_mean())
        rows.append({"design": design.name, "method": f"`{method}`", **_against_plain(runs)})
    return pd.DataFrame(rows)
