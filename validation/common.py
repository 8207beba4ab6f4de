"""Run replicates, and summarise them."""

import warnings
import zlib
from collections.abc import Callable
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import pycausal
from validation import rates

SECTIONS: dict[str, Callable[[], pd.DataFrame]] = {}
SEEDS_IN_A_STREAM = 10_000


def section(study: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
    """Register a study. Its table goes between the markers that bear its name."""
    SECTIONS[study.__name__] = study
    return study


def fit(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pycausal.PycausalWarning)
        return pycausal.fit(formula, data, n_jobs=1, **options)


def _run(one: Callable[..., dict[str, Any]], seeds: range, *args: Any, **kw: Any) -> pd.DataFrame:
    return pd.DataFrame(Parallel()(delayed(one)(seed, *args, **kw) for seed in seeds))


def replicate(
    one: Callable[..., dict[str, Any]], count: int, *args: Any, **kw: Any
) -> pd.DataFrame:
    """A row for each of the seeds 0 to count - 1, on the active joblib backend."""
    return _run(one, range(count), *args, **kw)


def replicate_apart(
    stream: str, one: Callable[..., dict[str, Any]], count: int, *args: Any, **kw: Any
) -> pd.DataFrame:
    """The same on seeds that belong to the name `stream`.

    An estimator's error is often unchanged by the size of the effect, or by one of its working
    models. Rows that differ only so would repeat one another if they had the same seeds.
    """
    first = SEEDS_IN_A_STREAM * zlib.crc32(stream.encode())
    return _run(one, range(first, first + count), *args, **kw)


def covers(table: Any, truth: Any, kind: str = "conf") -> Any:
    return (table[f"{kind}_low"] <= truth) & (truth <= table[f"{kind}_high"])


def curve_replicate(result: Any, column: str, truth: Callable[[Any], Any]) -> dict[str, Any]:
    """What one fitted curve contributes to a coverage study."""
    table = result.tidy().dropna()
    true = truth(table[column].to_numpy())
    return {
        "pointwise": covers(table, true).mean(),
        "uniform": covers(table, true, "band").all(),
        "width": (table["band_high"] - table["band_low"]).median(),
        "centring": ((table["conf_high"] - table["conf_low"]) / table["std_error"]).median() / 3.92,
        "rejects": result.test_flat()["p_value"].iloc[0] <= 0.05,
    }


def curve_coverage(runs: pd.DataFrame) -> dict[str, Any]:
    return {
        "replicates": len(runs),
        "pointwise coverage": rates.coverage(runs["pointwise"].mean(), len(runs)),
        "band coverage": rates.coverage(runs["uniform"].mean(), len(runs)),
    }


def allowance_for_bias(runs: pd.DataFrame) -> dict[str, str]:
    return {"width over ±1.96 errors": f"{runs['centring'].median():.2f}"}


def flatness_test(runs: pd.DataFrame, is_flat: bool) -> dict[str, str]:
    return {"rejects flat": rates.rejections(runs["rejects"].mean(), len(runs), is_flat)}
