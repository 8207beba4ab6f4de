"""The plots of a fit's weights: balance, overlap, and the weights themselves."""

from typing import TYPE_CHECKING

from pycausal._errors import PycausalError
from pycausal._types import Floats
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.report import plots

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure


def plot_balance(diagnostics: Diagnostics, ax: "Axes | None") -> "Figure":
    if not diagnostics.covariates:
        raise PycausalError(
            "There are no covariates to balance. Put them after a | in the formula."
        )
    table, arms = diagnostics.table(distances=False), diagnostics.arms
    if arms:
        return plots.love(ax, table, "smd", "Absolute standardised mean difference")
    return plots.love(ax, table, "correlation", f"Absolute correlation with {arms.name}")


def plot_overlap(diagnostics: Diagnostics, propensity: Floats, ax: "Axes | None") -> "Figure":
    arms = diagnostics.arms
    shown = list(range(len(arms)))
    if len(arms) == 2:
        shown = [1]  # the other is its mirror image
    panels = {
        f"Propensity of {arms.describe(arm)}": _by_arm(diagnostics, propensity[:, arm])
        for arm in shown
    }
    return plots.histograms(ax, panels, "Overlap")


def plot_weights(diagnostics: Diagnostics, ax: "Axes | None") -> "Figure":
    panels = {"Weight": _by_arm(diagnostics, diagnostics.after)}
    return plots.histograms(ax, panels, "Weights", log=True)


def _by_arm(diagnostics: Diagnostics, values: Floats) -> dict[str, Floats]:
    arms = diagnostics.arms
    if not arms:
        return {"all rows": values}
    return {arms.describe(arm): values[diagnostics.treatment == arm] for arm in range(len(arms))}
