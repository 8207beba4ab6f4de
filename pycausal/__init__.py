"""Causal effects beyond the average: distributions, effect curves, doses and changes.

The names in `__all__`, here and in `datasets` and `models`, are the public interface. Every other
module is internal, and may change in any release.
"""

from pycausal import _stored, datasets, models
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
from pycausal._version import __version__
from pycausal.reading.files import read
from pycausal.report.summary import Summary
from pycausal.targets.change.result import ChangeResult
from pycausal.targets.curves.result import CurveResult, DoseResult
from pycausal.targets.l1.result import L1Result
from pycausal.targets.mean import MeanResult
from pycausal.targets.result import Result

__all__ = [
    "ChangeResult",
    "ConvergenceError",
    "CurveResult",
    "DataError",
    "DoseResult",
    "FormulaError",
    "L1Result",
    "MeanResult",
    "Monitor",
    "OverlapError",
    "PycausalError",
    "PycausalWarning",
    "Result",
    "Summary",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "methods",
    "models",
    "read",
]

_stored.install()
