"""A case that raises a warning or an error, and a way to try each remedy that it offers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

from pycausal import PycausalError
from tests.support import frame, run


@dataclass(frozen=True)
class Remedy:
    """`words` are the message's own. `change` holds arguments of `run`, or makes them of the call.

    Where a remedy need not silence the warning, `mends(before, after)` checks what it promises.
    """

    words: str
    change: dict | Callable[[dict], dict]
    mends: Callable | None = None


@dataclass(frozen=True)
class Case:
    """Each of `methods` says `says` of `data()`. A remedy must lower the `harm` of the result."""

    says: str
    methods: str
    data: Callable[[], pd.DataFrame]
    remedies: Sequence[Remedy] = ()
    options: dict = field(default_factory=dict)
    harm: Callable | None = None
    name: str = ""
    untried: str = ""  # options that the message only quotes, or offers for another case's cause


def assigned(chance, n=600, outcome=lambda data: data.x):
    """A study with this chance of treatment, and an outcome of a + outcome(data) + noise."""
    data, rng = frame(n), np.random.default_rng(1)
    data["a"] = np.asarray(rng.random(n) < chance(data)).astype(int)
    return data.assign(y=data.a + outcome(data) + rng.normal(size=n))


def each(cases):
    ids = [f"{case.says} {case.name}".strip() for case in cases]
    return pytest.mark.parametrize("case", cases, ids=ids)


def edit(function, **options):
    """A change to the data."""
    return lambda call: {"data": function(call["data"]), **options}


def adjusted_by(prefix, **options):
    """A change of the method's first half."""
    return lambda call: {"method": f"{prefix}_{call['method'].split('_')[1]}", **options}


def error_from(truth):
    """The mean distance of the estimates from a number, or from a function of the table."""

    def error(result):
        table = result.tidy()
        return np.abs(table.estimate - (truth(table) if callable(truth) else truth)).mean()

    return error


def std_error(result):
    return result.tidy().std_error.mean()


def has_less(harm):
    return lambda before, after: harm(after) < harm(before)


def _fit(call):
    """An option that a remedy sets to `...` is taken away."""
    return run(**{name: value for name, value in call.items() if value is not ...})


def _raised(case, call):
    """The result, or None if the fit stops, and the message."""
    try:
        result = _fit(call)
    except PycausalError as error:
        result, messages = None, [str(error).partition(" Also: ")[0]]
    else:
        messages = result.notes
    found = [message for message in messages if case.says in message]
    assert found, f"{call['method']} does not say {case.says!r}, but {messages}"
    return result, found[0]


def _fault(case, call, before, remedy):
    change = remedy.change(call) if callable(remedy.change) else remedy.change
    try:
        after = _fit(call | change)
    except (PycausalError, TypeError) as error:
        return f"is refused: {error}"
    if remedy.mends is not None:
        return None if remedy.mends(before, after) else "does not do what it promises"
    for note in after.notes:
        if case.says in note:
            return f"leaves the warning: {note}"
    if case.harm is not None and before is not None and not case.harm(after) < case.harm(before):
        return f"takes the harm from {case.harm(before):.3g} to {case.harm(after):.3g}"
    return None


def try_remedies(case):
    """Try, with each method, the remedies that its message offers. None may be left out."""
    data, unused, faults = case.data(), {remedy.words for remedy in case.remedies}, []
    for method in case.methods.split():
        call = {"method": method, "data": data, "n_jobs": 1, **case.options}
        before, message = _raised(case, call)
        offered = [remedy for remedy in case.remedies if remedy.words in message]
        unused -= {remedy.words for remedy in offered}
        tried = " ".join([case.says, case.untried, *(remedy.words for remedy in offered)])
        named = re.findall(r"\b\w+=(?!=)(?:\"\w+\")?|\b(?:cb|dr)_[\w*]+", message)
        faults += [f"{method}: {name} is not tried" for name in named if name not in tried]
        for remedy in offered:
            if fault := _fault(case, call, before, remedy):
                faults.append(f"{method}: {remedy.words!r} {fault}")
    faults += [f"no message offers {words!r}" for words in unused]
    assert not faults, "\n".join(faults)
