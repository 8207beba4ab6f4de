"""Causal effects beyond the average: distributions, effect curves, doses and changes.

The names in `__all__`, here and in `datasets` and `models`, are the public interface. Every other
module is internal, and may change in any release.
"""

from pycausal import datasets, models
from pycausal._compare import compare
from pycausal._errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    OverlapError,
    PycausalError,
    PycausalWarning,
)
from pycausal._fit import fit
from pycausal._methods import methods
from pycausal._monitor import Monitor
from pycausal._pool import pool
from pycausal._version import __version__
from pycausal.reading.files import read
from pycausal.report.comparison import ComparedFits
from pycausal.report.summary import Summary
from pycausal.results.base import Result
from pycausal.results.change import ChangeResult
from pycausal.results.curves import CurveResult, DoseResult
from pycausal.results.l1 import L1Result
from pycausal.results.mean import MeanResult
from pycausal.results.pooled import PooledResult
from pycausal.results.quantile import QuantileResult
from pycausal.results.sensitivity import Sensitivity
from pycausal.storage import pickles as _pickles

__all__ = [
    "ChangeResult",
    "ComparedFits",
    "ConvergenceError",
    "CurveResult",
    "DataError",
    "DoseResult",
    "FormulaError",
    "L1Result",
    "MeanResult",
    "Monitor",
    "OverlapError",
    "PooledResult",
    "PycausalError",
    "PycausalWarning",
    "QuantileResult",
    "Result",
    "Sensitivity",
    "Summary",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "methods",
    "models",
    "pool",
    "read",
]

_pickles.install()
