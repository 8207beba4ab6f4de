"""python -m tools.api

Write the API reference from the docstrings, as plain Markdown that can be read in a clone.
"""

import inspect
import re
import textwrap
from functools import cached_property, reduce

import pycausal
from tools.tables import MANUAL

INTRODUCTION = """\
<!-- Made from the docstrings by `python -m tools.api`. -->

# API reference

This page lists all that is public. Every other module and name is internal, and may change.
`pycausal.__version__` is the release. [Options](options.md) has the keywords of `fit`.
"""
SECTIONS = {
    "Fitting": ["fit", "methods", "compare", "pool", "read", "Monitor"],
    "Results": [
        "Result",
        "MeanResult",
        "L1Result",
        "QuantileResult",
        "CurveResult",
        "DoseResult",
        "ChangeResult",
        "PooledResult",
        "Sensitivity",
        "ComparedFits",
        "Summary",
    ],
    "Models": ["models.KernelRegressor", "models.SDRRegressor"],
    "Data sets": ["datasets.load", "datasets.simulate", "datasets.Simulation"],
    "Errors and warnings": [
        "PycausalError",
        "FormulaError",
        "DataError",
        "OverlapError",
        "ConvergenceError",
        "PycausalWarning",
    ],
}
# The classes that users call themselves. A fit makes the others.
CONSTRUCTED = {"Monitor", "models.KernelRegressor", "models.SDRRegressor"}
LISTS = {"Parameters", "Returns", "Attributes", "Raises"}


def _find(name):
    return reduce(getattr, name.split("."), pycausal)


def _arguments(function):
    """The signature without `self`, and without the types, which the docstring gives in words."""
    parameters = [
        each.replace(annotation=inspect.Parameter.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters)).replace("'", '"')


def _as_list(body):
    """Each entry of a numpydoc section is a line, with any description indented below it."""
    items = []
    for entry in re.split(r"\n(?=\S)", body):
        heading, _, description = entry.partition("\n")
        name, _, kind = heading.partition(" : ")
        item = f"- `{name}`"
        if kind:
            item += f" ({kind})"
        if description:
            item += f": {' '.join(description.split())}"
        items.append(textwrap.fill(item, 100, subsequent_indent="  ", break_on_hyphens=False))
    return "\n".join(items)


def _markdown(docstring):
    opening, *rest = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", docstring)
    parts = [opening]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        elif title in LISTS:
            parts += [f"{title}:", _as_list(body)]
        else:
            parts.append(body)
    return "\n\n".join(parts)


def _public_base(cls, public):
    return next((base for base in cls.__mro__[1:] if base in public), None)


def _members(cls, public):
    """Those that we wrote, less any that a public base class has shown."""
    shown = getattr(_public_base(cls, public), "__mro__", ())
    members = {}
    for owner in reversed(cls.__mro__):
        if owner in shown or not owner.__module__.startswith("pycausal"):
            continue
        members |= {name: value for name, value in vars(owner).items() if name[0] != "_"}
    for name, value in members.items():
        member = getattr(cls, name)
        if isinstance(value, property | cached_property):
            yield name, inspect.getdoc(member)
        elif inspect.isroutine(member) and getattr(member, "__module__", "").startswith("pycausal"):
            yield name + _arguments(member), inspect.getdoc(member)


def _entry(name, public):
    item = _find(name)
    parts = [f"### `pycausal.{name}`"]
    if inspect.isfunction(item) or name in CONSTRUCTED:
        parts.append(f"`{item.__name__}{_arguments(item)}`")
    parts.append(_markdown(inspect.getdoc(item)))
    if inspect.isclass(item):
        base = _public_base(item, public)
        if base is not None:
            parts.append(f"It is a [`{base.__name__}`](#pycausal{base.__name__.lower()}).")
        for heading, docstring in _members(item, public):
            parts += [f"#### `{item.__name__}.{heading}`", _markdown(docstring)]
    return "\n\n".join(parts) + "\n"


def reference():
    public = [_find(name) for names in SECTIONS.values() for name in names]
    parts = [INTRODUCTION]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}\n")
        parts += [_entry(name, public) for name in names]
    return "\n".join(parts)


if __name__ == "__main__":
    (MANUAL / "api.md").write_text(reference(), encoding="utf-8")
