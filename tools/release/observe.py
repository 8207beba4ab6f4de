"""Everything that a user can see of the package or of a result, as plain values."""

import contextlib
import inspect
import io
import platform
import re
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.text import Text
from threadpoolctl import threadpool_info

import pycausal
from pycausal._cli import main

_MOST_ROWS = 12
_TABLES = ("tidy", "confint", "balance", "means", "vcov", "densities", "regions", "sites")
_CURVE_TABLES = ("test_flat", "support", "quantiles", "cdf", "test_dominance", "test_joint")
_PLOT_KINDS = (None, "means", "densities", "cdf", "bandwidth", "balance", "overlap", "weights")
_TWO_POINTS = pd.DataFrame(
    {"x": [-0.3, 0.4], "z": [0.1, -0.2], "group": ["north", "west"], "dose": [4.6, 5.5]}
)


def environment() -> dict[str, str]:
    """What the last digits of a number depend on."""
    libraries = ("numpy", "scipy", "pandas", "scikit-learn", "formulaic", "matplotlib")
    blas = {pool.get("architecture") for pool in threadpool_info() if pool["user_api"] == "blas"}
    processor = f"{platform.machine()} {' '.join(sorted(map(str, blas)))}"
    return {"processor": processor, **{name: version(name) for name in libraries}}


def interface() -> dict[str, Any]:
    """The public names with their arguments, each method's options, and the flags."""
    names = {}
    for module in (pycausal, pycausal.datasets, pycausal.models):
        for name in module.__all__:
            names.update(_signatures(f"{module.__name__}.{name}", getattr(module, name)))
    methods = pycausal.methods().set_index("method")
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main(["fit", "--help"])
    flags = re.findall(r"^  (?:-h, )?(--[\w-]+)", printed.getvalue(), re.MULTILINE)
    return {
        "names": names,
        "methods": methods.drop(columns="options").to_dict("index"),
        "options": {method: list(options) for method, options in methods["options"].items()},
        "flags": sorted(flags),
    }


def _signatures(name: str, member: Any) -> Iterator[tuple[str, list[list[str]]]]:
    """A name's parameters and, for a class, those of each public member that is our own."""
    if not inspect.isclass(member):
        yield name, _parameters(member)
        return
    is_made_by_users = not issubclass(member, pycausal.Result | pycausal.Summary | Exception)
    yield name, _parameters(member.__init__) if is_made_by_users else []
    for owner in member.__mro__:
        if not owner.__module__.startswith("pycausal"):
            yield f"{name} is a {owner.__name__}", []
            continue
        if owner.__name__ in pycausal.__all__:
            yield f"{name} is a {owner.__name__}", []
        for attribute in vars(owner):
            if not attribute.startswith(("_", "set_")):
                yield f"{name}.{attribute}", _parameters(getattr(member, attribute))


def _parameters(function: Any) -> list[list[str]]:
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return []
    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, repr(each.default)] for each in parameters]


def observe(result: pycausal.Result, plots: bool) -> dict[str, Any]:
    """The result's reports, its tables and, if asked, what its plots hold."""
    summary = result.summary()
    seen: dict[str, Any] = {
        "summary": str(summary),
        "markdown": summary.to_markdown(),
        "compare": str(pycausal.compare(result)),
        "notes": list(result.notes),
        "rows": [result.nobs, *result.dropped.tolist()],
        "bandwidth": _table(pd.DataFrame({"bandwidth": _flat(result.bandwidth)})),
    }
    for name in ("weights", "propensity", "alarms"):
        if getattr(result, name, None) is not None:
            seen[name] = _table(pd.DataFrame(getattr(result, name)))
    for name in (*_TABLES, *_CURVE_TABLES):
        if hasattr(result, name):
            with contextlib.suppress(pycausal.PycausalError):
                seen[name] = _table(getattr(result, name)())
    if isinstance(result, pycausal.CurveResult):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pycausal.PycausalWarning)
            seen["predict"] = _table(result.predict(_TWO_POINTS))
        seen["contrast"] = _table(result.contrast(*_TWO_POINTS.to_dict("records")))
    if plots:
        seen["plots"] = _plots(result)
    return seen


def _flat(bandwidth: Any) -> list[float]:
    if bandwidth is None:
        return []
    if isinstance(bandwidth, dict):
        bandwidth = list(bandwidth.values())
    return np.ravel(bandwidth).tolist()


def _table(table: pd.DataFrame) -> dict[str, list[Any]]:
    """A few evenly spaced rows, by column. Ranges of a vector outcome are spread out flat."""
    rows = np.linspace(0, len(table) - 1, min(len(table), _MOST_ROWS)).astype(int)
    columns: dict[str, list[Any]] = {"length": [len(table)]}
    for name, column in table.iloc[rows].items():
        columns[str(name)] = [value for cell in column for value in np.ravel(cell).tolist()]
    return columns


def _plots(result: pycausal.Result) -> dict[str, Any]:
    plots = {}
    for kind in _PLOT_KINDS:
        try:
            figure = result.plot(kind)
        except pycausal.PycausalError:
            continue
        words = {text.get_text() for text in figure.findobj(Text)}
        lines = [line for axes in figure.axes for line in axes.lines]
        plots[kind or "main"] = {
            "words": sorted(word for word in words if re.search("[a-z]{2}", word)),
            "limits": [float(end) for axes in figure.axes for end in axes.axis()],
            "lines": [float(np.nansum(np.abs(line.get_xydata()))) for line in lines],
        }
        plt.close(figure)
    return plots
