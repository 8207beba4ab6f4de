"""Standard errors, intervals, bands and tests, from a covariance or from bootstrap draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas

from pycausal import _limits
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Mask

# SciPy's Student functions need finite degrees of freedom, and at this many they are normal.
NORMAL_DF = 1e9
# Added to a correlation matrix's diagonal, so that a singular one has a Cholesky root.
_JITTER = 1e-7
# A normal tail beyond this is about the least that a float holds.
LARGEST_STATISTIC = 37.0
_HALVINGS = 40


class Test(NamedTuple):
    statistic: float
    p_value: float


@dataclass(frozen=True)
class Confidence:
    """A confidence level, with the degrees of freedom that the sampling design leaves."""

    level: float
    df: float = np.inf

    @property
    def tail(self) -> float:
        return (1 - self.level) / 2

    @property
    def normal(self) -> float:
        """The critical value with no limit on the degrees of freedom."""
        return float(special.ndtri(1 - self.tail))

    @property
    def critical(self) -> float:
        return float(self.widen(self.normal))

    def widen(self, normal: Floats | float, df: Floats | float = np.inf) -> Floats:
        """Turn a normal critical value into Student's with the same tail, on at most `df`."""
        df = np.minimum(df, self.df)
        student = -special.stdtrit(np.minimum(df, NORMAL_DF), special.ndtr(-normal))
        return np.where(np.isinf(df), normal, student)

    def narrow(self, student: Floats, df: Floats | float = np.inf) -> Floats:
        """Turn Student statistics into normal ones with the same tail."""
        df = np.minimum(df, self.df)
        normal = -special.ndtri(special.stdtr(np.minimum(df, NORMAL_DF), -student))
        return np.where(np.isinf(df), student, normal)

    def columns(
        self, estimate: Floats, std_error: Floats, df: Floats | float = np.inf
    ) -> dict[str, Floats]:
        """Wald intervals and two-sided p-values, under their tidy names."""
        statistic = self.narrow(studentised(np.abs(estimate), std_error), df)
        margin = self.widen(self.normal, df) * std_error
        return {
            "estimate": estimate,
            "std_error": std_error,
            "conf_low": estimate - margin,
            "conf_high": estimate + margin,
            "p_value": 2 * special.ndtr(-statistic),
        }

    def band_critical(
        self, draws: Floats, std_error: Floats, df: Floats | float = np.inf
    ) -> Floats:
        """The multiple of the standard error that holds all the estimates at once."""
        largest = largest_deviation(draws, std_error)
        return np.maximum(self.widen(float(np.quantile(largest, self.level)), df), self.critical)


def exponentiated(on_log_scale: dict[str, Floats]) -> dict[str, Floats]:
    """Tidy columns of a ratio, from those of its logarithm."""
    columns = dict(on_log_scale)
    with np.errstate(over="ignore"):
        for name in columns.keys() & {"estimate", "conf_low", "conf_high", "band_low", "band_high"}:
            columns[name] = np.exp(on_log_scale[name])
    columns["std_error"] = columns["estimate"] * on_log_scale["std_error"]
    return columns


def largest_deviation(draws: Floats, std_error: Floats) -> Floats:
    """Each draw's largest size in standard errors, over the estimates that have an error."""
    sizes = np.abs(draws)
    sizes *= 1 / np.where(std_error > 0, std_error, np.inf)
    return np.asarray(sizes.max(axis=1))


def largest_critical(holds: Callable[[Floats], Mask], count: int) -> Floats:
    """By bisection, the largest critical value at which each of some statements holds."""
    low, high = np.zeros(count), np.full(count, LARGEST_STATISTIC)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_true = holds(middle)
        low, high = np.where(is_true, middle, low), np.where(is_true, high, middle)
    return low


def studentised(size: Floats, std_error: Floats) -> Floats:
    """size / std_error, where 0 / 0 is 0."""
    ratio = size / np.where(std_error > 0, std_error, 1)
    return np.where(std_error > 0, ratio, np.where(size > 0, np.inf, 0.0))


def std_errors(covariance: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(np.diag(covariance), 0)))


def draws_covariance(draws: Floats) -> Floats:
    return np.atleast_2d(np.cov(draws, rowvar=False))


def spread_between(splits: Floats) -> Floats:
    """The mean outer product of the rows, each a split's estimates, about their mean."""
    deviations = splits - splits.mean(axis=0)
    return deviations.T @ deviations / len(splits)


def exceedance(draws: Floats, observed: float) -> float:
    """The Monte Carlo p-value, which counts the observed value as a draw."""
    # A tie may be off by rounding. A draw that is not a number is no evidence against the null.
    as_large = np.count_nonzero(~(draws < observed * (1 - 1e-10)))
    return float((1 + as_large) / (1 + len(draws)))


def check_draws(draws: int, size: int) -> None:
    """The normals, the errors and two working copies are held at once, with some covariances."""
    _limits.check_memory(
        8 * 4 * size * (draws + size),
        f"Drawing {draws:,} errors at each of {size:,} points",
        "Use a smaller n_boot or grid.",
    )


def standard_normals(inference: InferenceOptions, size: int, stream: int = 0) -> Floats:
    check_draws(inference.n_boot, size)
    return inference.rng("draws", stream).standard_normal((inference.n_boot, size))


def gaussian_draws(covariance: Floats, normals: Floats, negligible: Floats | float = 0) -> Floats:
    """Turn standard normals into errors with this covariance, which may be singular.

    They have the law of the multiplier bootstrap with normal multipliers, at a cost free of n.
    Errors with a `negligible` variance are drawn independently: their correlations are rounding.
    """
    scale = std_errors(covariance)
    unit = np.sqrt(scale**2 + negligible)
    unit[unit == 0] = 1
    correlation = covariance / np.outer(unit, unit)
    np.fill_diagonal(correlation, 1)
    try:
        lower = np.linalg.cholesky(correlation + _JITTER * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return np.asarray(normals @ (root * scale))
    # normals @ lower.T, at half the cost since it is triangular.
    return np.asarray(blas.dtrmm(1.0, lower.T * scale, normals.T, trans_a=True).T)
