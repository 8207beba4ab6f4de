"""How far a result moves across each size threshold that chooses between two computations.

The same rows are fitted twice, at about the threshold's size, with the threshold moved to either
side of them. Each call is made on a 0/1 outcome, on costs with heavy sampling weights, and on
counts in clusters of three.
"""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tools.release.data import rough_study
from tools.tables import marked
from validation.common import fit, section

MOST_MOVE = 0.05  # of an estimate, in standard errors
MOST_WIDENING = 0.05
NEVER = 10**12
ROUGH = (
    ("won", {}),
    ("cost", {"sampling_weights": "w"}),
    ("visits", {"cluster": "household"}),
)


@dataclass(frozen=True)
class Crossing:
    """`constants` are set to the first of the `sides`, and then to the second."""

    name: str
    constants: str
    rows: int
    methods: str
    options: dict[str, Any] = field(default_factory=dict)
    sides: tuple[float, float] = (0, NEVER)
    columns: str = ""
    independent_rows: bool = False  # with weights or clusters, the computation is never used
    predicts: bool = False
    seeds: int = 1  # of a detector's draws, whose thresholds are averaged

    def tables(self, seed: int) -> Iterator[list[pd.DataFrame]]:
        """Each call's tidy table, on both sides."""
        data = rough_study(self.rows, seed)
        if self.columns:
            data = data.eval(self.columns)
        for method in self.methods.split():
            for outcome, design in ROUGH:
                own = {} if self.independent_rows else design
                yield [self._fit(data, method, outcome, own, side) for side in self.sides]

    def _fit(
        self, data: pd.DataFrame, method: str, outcome: str, design: dict, side: float
    ) -> pd.DataFrame:
        formula = f"{outcome} ~ {'dose' if method.endswith('dose') else 'a'} | x + z"
        if method.startswith("rct"):
            formula = f"{outcome} ~ coin"
        options = {"by": "x"} if method.endswith("cate") else {}
        if method.endswith("changepoint"):
            options = {"time": "t"}
            design = {name: value for name, value in design.items() if name != "sampling_weights"}
        with ExitStack() as patches, warnings.catch_warnings(action="ignore"):
            for constant in self.constants.split():
                module, _, name = f"pycausal.{constant}".rpartition(".")
                patches.enter_context(patch.object(importlib.import_module(module), name, side))
            options |= design | self.options
            results = [
                fit(formula, data, method=method, seed=k, **options) for k in range(self.seeds)
            ]
            return pd.concat(
                [each.predict(data) if self.predicts else each.tidy() for each in results]
            )


CROSSINGS = (
    Crossing(
        "Small-sample corrections",
        "targets.linear_forms._LARGE_STUDY",
        50_000,
        "rct_mean or_mean ipw_mean cb_mean dr_mean ipw_quantile dr_l1",
    ),
    Crossing(
        "The variance that weights return",
        "targets.small_sample._ROWS_PER_TERM",
        1_500,
        "ipw_mean cb_mean",
        sides=(100, NEVER),
    ),
    Crossing(
        "Degrees of freedom",
        "inference.leverage._MANY_UNITS",
        8_000,
        "ipw_mean dr_mean",
        sides=(1_000, NEVER),
    ),
    Crossing(
        "A curve's cells", "smoothing.cells.FEWEST_ROWS", 50_000, "dr_cate ipw_cate cb_dose dr_dose"
    ),
    Crossing(
        "The cells of a curve's bandwidth search",
        "smoothing.curve_bandwidth._FINER_ABOVE_ROWS",
        100_001,
        "dr_cate dr_dose",
        sides=(100_000, NEVER),
    ),
    Crossing(
        "Interpolated predictions",
        "targets.curves.curves._MOST_EXACT_POINTS",
        1_025,
        "dr_dose",
        sides=(1_024, NEVER),
        predicts=True,
        columns="dose = dose + row / 1e9",
    ),
    Crossing(
        "A distance's bins",
        "targets.l1.grid.TABULATE_FROM_ROWS inference.tabulation.TABULATE_FROM_ROWS",
        1_000,
        "rct_l1 ipw_l1 dr_l1",
        {"n_boot": 10_000},
    ),
    Crossing(
        "Coarser bins",
        "targets.l1.grid._MOST_FINE_BINS",
        5_000,
        "rct_l1 dr_l1",
        {"n_boot": 10_000},
    ),
    Crossing(
        "Permutations in a site",
        "targets.l1.permutation._MOST_ROWS",
        8_004,
        "rct_l1 ipw_l1",
        {"site": "site", "n_boot": 4_000},
        sides=(2_000, NEVER),
        columns="site = row % 4",
        independent_rows=True,
    ),
    Crossing(
        "A binned kernel regression",
        "smoothing.sums._BINNED_FROM_PAIRS",
        10_000,
        "ipw_mean",
        {"propensity_model": "kernel", "bootstrap": "multiplier"},
    ),
    Crossing(
        "The rows of a kernel's bandwidth search",
        "smoothing.search._MOST_ROWS",
        2_001,
        "dr_mean",
        {"outcome_model": "kernel", "folds": 1},
        sides=(2_000, NEVER),
    ),
    Crossing(
        "MAVE's anchors",
        "models.reduction._ANCHORS",
        251,
        "dr_mean",
        {"outcome_model": "sdr", "outcome_formula": "a + x + z", "folds": 1},
        sides=(250, NEVER),
    ),
    Crossing(
        "The rows that choose a dose's model",
        "models.dose_default._MOST_ROWS_TO_CHOOSE",
        50_001,
        "ipw_dose",
        sides=(25_000, NEVER),
        columns="dose = exp(dose * (1 + x / 9))",
    ),
    Crossing(
        "The terms of a dose's formula",
        "study.dose_formula._NODES",
        2_049,
        "or_dose",
        {"outcome_formula": "np.sin(dose) * x + z"},
        sides=(2_048, 20_000),
        columns="dose = dose + row / 1e9",
    ),
    Crossing(
        "A warm start", "models.glm._LARGEST_COLD_START", 80_001, "ipw_mean", sides=(80_000, NEVER)
    ),
    Crossing(
        "Single precision", "inference.rowwise._MOST_ROWS_IN_DOUBLE", 20_000, "dr_mean dr_cate"
    ),
    Crossing(
        "Shared signs",
        "targets.change.detector._GROUPS_PER_PERIOD",
        40_000,
        "dr_changepoint",
        {"baseline": 30},
        sides=(64, NEVER),
        columns="t = row // 1000",
    ),
    Crossing(
        "Shared signs in a panel",
        "targets.change.detector._UNIT_GROUPS",
        40_000,
        "dr_changepoint",
        {"baseline": 30, "unit": "id"},
        sides=(256, NEVER),
        columns="t = row // 1000 \n id = row % 1000",
    ),
    Crossing(
        "Rows permuted in groups",
        "targets.change.permutation._GROUPS",
        6_600,
        "ipw_changepoint or_changepoint",
        {"baseline": 100, "arl": 20},
        sides=(64, 66),
        columns="t = row // 11",
        seeds=8,  # two seeds' mean thresholds differ by up to 6%
    ),
    Crossing(
        "The points at which windows are compared",
        "targets.change.windows._MOST_POINTS",
        10_020,
        "ipw_changepoint or_changepoint",
        {"baseline": 10, "arl": 20},
        sides=(2_000, NEVER),
        columns="t = row // 334",
    ),
)


def moves(first: pd.DataFrame, second: pd.DataFrame) -> dict[str, float]:
    """The largest changes in a table. A detector's mean threshold stands for a width."""
    if "threshold" in first:
        return {"estimate": 0.0, "width": abs(first.threshold.mean() / second.threshold.mean() - 1)}
    widths = [
        np.array(
            [
                t[f"{kind}_high"] - t[f"{kind}_low"]
                for kind in ("conf", "band")
                if f"{kind}_low" in t
            ]
        )
        for t in (first, second)
    ]
    error = np.maximum(widths[1][0] / 3.92, 1e-12)
    estimates = first.columns.intersection(["estimate", "debiased", "noise_floor"])
    return {
        "estimate": float(np.nanmax(np.abs(first[estimates] - second[estimates]).T / error)),
        "width": float(np.nanmax(np.abs(widths[0] - widths[1]) / np.maximum(widths[1], 1e-12))),
    }


def largest_moves(crossing: Crossing, seeds: int = 3) -> dict[str, float]:
    found = [moves(*pair) for seed in range(seeds) for pair in crossing.tables(seed)]
    return {"fits": len(found), **pd.DataFrame(found).max()}


@section
def threshold_moves() -> pd.DataFrame:
    found = Parallel()(delayed(largest_moves)(crossing) for crossing in CROSSINGS)
    return pd.DataFrame(
        {
            "threshold": crossing.name,
            "rows": f"{crossing.rows:,}",
            "pairs of fits": each["fits"],
            "estimate, in errors": marked(f"{each['estimate']:.3f}", each["estimate"] >= MOST_MOVE),
            "width": marked(f"{each['width']:.1%}", each["width"] >= MOST_WIDENING),
        }
        for crossing, each in zip(CROSSINGS, found, strict=True)
    )
