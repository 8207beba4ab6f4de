"""Everything that a user can see of the package or of a result, as plain values."""

import contextlib
import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.text import Text

import pycausal
from pycausal._cli import main

_MOST_ROWS = 12
# A fit to many rows is held by its main members alone.
MAIN_MEMBERS = ("summary", "notes", "rows", "bandwidth", "tidy", "means", "alarms", "test_flat")
MEMBERS = (
    *MAIN_MEMBERS,
    *("markdown", "compare", "table_one", "at_90", "confint", "vcov", "benchmarks"),
    *("weights", "propensity", "balance", "models", "influence", "effects", "test_joint"),
    *("densities", "regions", "sites", "quantiles", "cdf", "test_dominance"),
    *("predict", "contrast", "slope", "support"),
)
_PLOT_KINDS = (None, "means", "densities", "cdf", "bandwidth", "balance", "overlap", "weights")
_TWO_POINTS = pd.DataFrame(
    {"x": [-0.3, 0.4], "z": [0.1, -0.2], "group": ["north", "west"], "dose": [4.6, 5.5]}
).assign(cost=[0, 2.0], t=[3, 9])


def libraries() -> dict[str, str]:
    names = ("numpy", "scipy", "pandas", "scikit-learn", "formulaic", "matplotlib")
    return {name: version(name) for name in names}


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


def observe(result: Any, members: Iterable[str]) -> dict[str, Any]:
    """What the result gives for each of the `members` that it has."""
    seen = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pycausal.PycausalWarning)
        for member in members:
            needed, read = _READERS.get(member, (member, partial(_table_of, member)))
            if hasattr(result, needed) and getattr(result, needed) is not None:
                with contextlib.suppress(pycausal.PycausalError):
                    seen[member] = read(result)
    return seen


def _table_of(member: str, result: Any) -> dict[str, list[Any]]:
    value = getattr(result, member)
    return _table(pd.DataFrame(value() if callable(value) else value))


def _markdown(result: Any) -> str:
    return (result if isinstance(result, pycausal.Summary) else result.summary()).to_markdown()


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


def _plots(result: Any) -> dict[str, Any]:
    plots = {}
    for kind in _PLOT_KINDS if isinstance(result, pycausal.Result) else [None]:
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


# For each member that is not a plain table: the attribute that it needs, and how it is read.
_READERS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "summary": ("__str__", str),
    "markdown": ("__str__", _markdown),
    "compare": ("nobs", lambda result: str(pycausal.compare(result))),
    "table_one": ("table_one", lambda result: str(result.table_one())),
    "notes": ("notes", lambda result: list(result.notes)),
    "rows": ("nobs", lambda result: [result.nobs, *result.dropped.tolist()]),
    "bandwidth": ("nobs", lambda fit: _table(pd.DataFrame({"bandwidth": _flat(fit.bandwidth)}))),
    "at_90": ("nobs", lambda result: _table(result.tidy(level=0.9))),
    "predict": ("predict", lambda result: _table(result.predict(_TWO_POINTS))),
    "contrast": ("predict", lambda fit: _table(fit.contrast(*_TWO_POINTS.to_dict("records")))),
    "plots": ("plot", _plots),
}
