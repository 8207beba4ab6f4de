"""Working models. The two regressors are scikit-learn estimators that also stand alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pycausal.models.kernel import KernelRegressor
    from pycausal.models.sdr import SDRRegressor

__all__ = ["KernelRegressor", "SDRRegressor"]
_MODULES = {"KernelRegressor": "kernel", "SDRRegressor": "sdr"}


def __getattr__(name: str) -> Any:
    # scikit-learn takes a second to import, and the default models do not need it.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
