"""The report and plots of a mean effect."""

from typing import TYPE_CHECKING

import pandas as pd

from pycausal.report import plots
from pycausal.report.estimates import estimates_table
from pycausal.report.record import Body, Record

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

AXES = {
    "difference": "Difference in mean",
    "ratio": "Ratio of mean",
    "odds_ratio": "Odds ratio of",
}


def body(record: Record, effects: pd.DataFrame, means: pd.DataFrame, scale: str) -> Body:
    means = means.drop(columns="p_value")
    tables = [
        estimates_table(effects, list(effects["term"]), scale.replace("_", " "), record.level),
        estimates_table(means, list(means["term"]), "mean", record.level, record.arms.name),
    ]
    return Body(f"Mean effect of {record.arms.name} on {record.outcome}", tables)


def plot_effects(record: Record, effects: pd.DataFrame, scale: str, ax: "Axes | None") -> "Figure":
    return plots.forest(
        ax,
        effects,
        labels=list(effects["term"]),
        x=f"{AXES[scale]} {record.outcome}",
        y=record.arms.name,
        title=f"Effect of {record.arms.name}",
        lines={},
        null=0.0 if scale == "difference" else 1.0,
    )


def plot_means(record: Record, means: pd.DataFrame, ax: "Axes | None") -> "Figure":
    return plots.forest(
        ax,
        means,
        labels=list(means["term"]),
        x=f"Mean {record.outcome}",
        y=record.arms.name,
        title="Counterfactual means",
        lines={},
        null=None,
    )
