"""Every option of `fit`, declared once, in the group that the code is given.

The checks, `methods()`, the command line's flags and help, and the manual's tables all come from
here. A group's docstring is its heading in the manual.
"""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal import _limits, _rules
from pycausal._declaration import Ceiling, Flag, Group, option
from pycausal._types import Label, Model, Unchecked


@dataclass(frozen=True, kw_only=True)
class DataOptions(Group):
    """Rows and columns"""

    reference: Label = option(
        None,
        "The arm that the others are compared with",
        default_in_words="the first arm",
        flag=Flag.TEXT,
    )
    sampling_weights: str | None = option(
        None,
        "A column, Series or array of survey weights. Only their ratios matter: they are not "
        "counts of rows",
        rule=_rules.COLUMN,
        flag=Flag.TEXT,
    )
    cluster: str | None = option(
        None, "A column, Series or array of independent groups", rule=_rules.COLUMN, flag=Flag.TEXT
    )
    strata: str | None = option(
        None,
        "A column of a survey's strata. Clusters are nested in them, so their numbers may repeat",
        rule=_rules.COLUMN,
        flag=Flag.TEXT,
    )
    fpc: str | None = option(
        None,
        "A column with each stratum's population count of clusters, or of rows if there are none. "
        "With no `sampling_weights`, it also gives the weights N/n",
        rule=_rules.COLUMN,
        flag=Flag.TEXT,
    )
    subset: Unchecked = option(
        None,
        'The rows to study: a true-or-false column or Series, or a condition such as `"age > 50"`. '
        "A survey's design stays whole",
        default_in_words="all rows",
        rule=_rules.SUBSET,
        flag=Flag.TEXT,
    )
    missing: str = option(
        "drop",
        "What to do with rows that have a missing value",
        choices=("drop", "raise", "indicator", "weight"),
        flag=Flag.TEXT,
    )
    site: str | None = option(
        None,
        "A column of sites, over which a distance is averaged",
        rule=_rules.COLUMN,
        flag=Flag.TEXT,
    )
    by: str | Sequence[str] | None = option(
        None,
        'One to three columns that the effect may vary with, or expressions such as `"log(x)"`',
        default_in_words="required",
        rule=_rules.FEW_COLUMNS,
        flag=Flag.TEXTS,
    )
    time: str | None = option(
        None,
        "The column of periods",
        default_in_words="required",
        rule=_rules.COLUMN,
        flag=Flag.TEXT,
    )
    unit: str | None = option(
        None,
        "A column of the units that are followed over time",
        rule=_rules.COLUMN,
        flag=Flag.TEXT,
    )


@dataclass(frozen=True, kw_only=True)
class EstimandOptions(Group):
    """The estimand"""

    estimand: str = option(
        "ATE",
        "The population: all rows, the treated, the controls, or those with most overlap",
        choices=("ATE", "ATT", "ATC", "ATO"),
    )
    focal: Label = option(
        None,
        "The arm that the ATT is about. Needed with more than two arms",
        default_in_words="the arm that is not the reference",
        flag=Flag.TEXT,
    )
    scale: str = option(
        "difference",
        "How two arms' means are compared",
        choices=("difference", "ratio", "odds_ratio"),
    )
    quantiles: float | Sequence[float] | None = option(
        None,
        "The probabilities at which `*_quantile` compares the arms",
        default_in_words="0.1, 0.2, ..., 0.9",
        rule=_rules.PROBABILITIES,
        ceiling=Ceiling(_limits.QUANTILES, "Quantiles", "Ask for fewer.", size=np.size),
        flag=Flag.VALUES,
    )


@dataclass(frozen=True, kw_only=True)
class ModelOptions(Group):
    """Working models"""

    logits: frozenset[str] = frozenset()  # the models that were named "logit", and must be one
    propensity_model: Model = option(
        "glm", "The model of the treatment: a name or a scikit-learn estimator", flag=Flag.TEXT
    )
    outcome_model: Model = option(
        "glm", "The model of the outcome: a name or a scikit-learn estimator", flag=Flag.TEXT
    )
    propensity_formula: str | None = option(
        None,
        "Terms for the model of the treatment alone",
        default_in_words="the covariates",
        rule=_rules.TERMS,
        flag=Flag.TEXT,
    )
    outcome_formula: str | Mapping[Label, str] | None = option(
        None,
        "Terms, or `{arm: terms}`. The model is fitted in each arm, or once if the terms name the "
        "treatment. For `cb_*` these are the terms to balance",
        default_in_words="the covariates",
        rule=_rules.TERMS_BY_ARM,
        flag=Flag.TEXT_OR_JSON,
    )
    propensity: float | str | Mapping[Label, float | str] | None = option(
        None,
        "Known values: `{arm: number or column}`. With two arms, a bare one is the chance of the "
        "second, whatever `reference` is. For a dose, a column of densities",
        rule=_rules.KNOWN_PROPENSITY,
    )
    outcome_predictions: Mapping[Label, str] | None = option(
        None, "Known regressions: `{arm: column}`", rule=_rules.COLUMN_BY_ARM
    )
    folds: int | str | None = option(
        None,
        "Folds for cross-fitting: a count or a column",
        default_in_words="5 for flexible models, and 1 for parametric ones and `or_*`",
        rule=_rules.FOLDS,
        auto_is_default=True,
    )
    repeats: int = option(
        1,
        "Cross-fit on this many random splits, average them, and count the spread between them",
        rule=_rules.COUNT,
        ceiling=Ceiling(_limits.REPEATS, "repeats", "5 to 20 are usual."),
    )
    trim: float | None = option(
        None,
        "Keep only the rows whose propensities are all at least this, and fit again on them",
        rule=_rules.TRIM,
    )
    clip: float | str | None = option(
        "auto",
        "The smallest propensity. For a dose it caps stabilised weights at 1/`clip`",
        default_in_words="0.01 for flexible models, else none",
        rule=_rules.CLIP,
        none_is_a_value=True,
        auto_is_default=True,
    )


@dataclass(frozen=True, kw_only=True)
class WeightOptions(Group):
    """Weights"""

    normalize: bool = option(
        True,
        "Scale each arm's weights to add up to 1. Without that, it is the Horvitz-Thompson form",
        default_in_words="true, except for `ipw_changepoint`",
        choices=(True, False),
        flag=Flag.SWITCH,
    )
    balance: str = option(
        "exact",
        'How `cb_*` finds its weights. `"gmm_printed"` is for a dose',
        choices=("exact", "gmm", "cue", "linear", "contrast", "gmm_printed"),
    )
    balance_bandwidth: float | None = option(
        None,
        'The half-width of the dose windows, for `"gmm"` and `"linear"`',
        default_in_words="1.2 sd n^(-1/3)",
        rule=_rules.POSITIVE,
    )


@dataclass(frozen=True, kw_only=True)
class SmoothingOptions(Group):
    """Smoothing"""

    bandwidth: Unchecked = option(
        None,
        'A number, one per dimension, `{arm: number}` for `*_l1`, or a rule: `"silverman"`, '
        '`"cv"`, or for curves `"oscv"` or `"rsw"`. '
        "A number is the order-2 kernel's standard deviation in "
        "the column's units, as in R's `density`",
        default_in_words='`"silverman"` for `*_l1`, `"cv"` for `*_cate`, `"oscv"` for `*_dose`',
        rule=_rules.BANDWIDTH,
        flag=Flag.VALUES,
    )
    kernel: str | None = option(
        None,
        "The smoothing kernel",
        default_in_words='`"biweight"` for `*_l1`, else `"gaussian"`',
        choices=("biweight", "epanechnikov", "gaussian"),
    )
    order: int = option(2, "The kernel's order", choices=(2, 4, 6))
    degree: int = option(1, "The local polynomial's degree", choices=(0, 1, 2))
    grid: Unchecked = option(
        None,
        "How many points to report, or the points. A curve's summary shows up to 25 listed ones",
        default_in_words="chosen from the data",
        rule=_rules.GRID,
        ceiling=Ceiling(
            _limits.GRID_POINTS, "Grid points", "Give a smaller grid=.", size=_rules.grid_size
        ),
        flag=Flag.VALUES,
    )
    bounds: Sequence[float | None] | None = option(
        None,
        "`(low, high)` for the outcome of `*_l1` or the dose of `*_dose`. `None` sets no bound "
        "at that end, though `*_l1` may find one",
        rule=_rules.BOUNDS,
        flag=Flag.VALUES,
    )
    atoms: Unchecked = option(
        "auto",
        "The point masses of the outcome of `*_l1`, or of the dose of `*_dose`. `None` is none",
        default_in_words="found from the data",
        rule=_rules.ATOMS,
        none_is_a_value=True,
        flag=Flag.VALUES,
    )
    transform: str | None = option(
        None,
        "The scale on which `*_l1` smooths. Densities and regions stay in the outcome's units",
        default_in_words="the outcome's own",
        choices=("log", "rank"),
    )


@dataclass(frozen=True, kw_only=True)
class InferenceOptions(Group):
    """Inference"""

    level: float = option(0.95, "The confidence level", rule=_rules.LEVEL)
    small_sample: bool = option(
        True,
        "Correct the errors for leverage, estimate their degrees of freedom, and use score "
        "intervals for risks. Without that, it is the large-sample sandwich",
        choices=(True, False),
        flag=Flag.SWITCH,
    )
    bootstrap: str = option(
        "auto",
        '`"multiplier"` perturbs influence functions. `"refit"` resamples rows or clusters and '
        'refits the models, at the same bandwidth. `"auto"` is the sandwich for means and the '
        "multiplier elsewhere",
        choices=("auto", "multiplier", "refit"),
    )
    n_boot: int = option(
        1000,
        "Bootstrap draws",
        rule=_rules.DRAWS,
        ceiling=Ceiling(_limits.DRAWS, "n_boot", "1,000 draws are usual."),
    )
    interval: str = option(
        "contact",
        'The interval of a distance. `"triangle"` is the paper\'s',
        choices=("contact", "triangle"),
    )


@dataclass(frozen=True, kw_only=True)
class DetectorOptions(Group):
    """Detectors"""

    baseline: int | str | datetime.date = option(
        0,
        "How many first periods are free of change, or the last date that is",
        default_in_words="required",
        rule=_rules.BASELINE,
    )
    arl: float = option(
        200,
        "The mean number of periods to a false alarm",
        rule=_rules.RUN_LENGTH,
        ceiling=Ceiling(_limits.RUN_LENGTH, "arl", "Set threshold= directly."),
    )
    threshold: float | None = option(
        None,
        "The statistic at which an alarm is raised, in every period",
        default_in_words="calibrated to `arl`",
        rule=_rules.POSITIVE,
    )
    window: int = option(3, "The periods in each of the two windows", rule=_rules.PERIODS)


@dataclass(frozen=True, kw_only=True)
class RunOptions(Group):
    """Running"""

    seed: int | np.random.Generator | None = option(
        0,
        "An int, a NumPy `Generator`, or `None` for fresh entropy. It reaches folds, learners and "
        "draws",
        rule=_rules.SEED,
        none_is_a_value=True,
    )
    n_jobs: int | None = option(
        None,
        "The cores to use. It never changes a result",
        default_in_words="all",
        rule=_rules.CORES,
    )
    progress: bool | None = option(
        None,
        "Show a bar on work that lasts over two seconds",
        default_in_words="in a terminal or notebook",
        choices=(True, False),
        auto_is_default=True,
        flag=Flag.SWITCH,
    )
