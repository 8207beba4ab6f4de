"""A labelled line, and the function that puts any fact into one."""

from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

from pycausal._types import Fact
from pycausal.targets.facts import Coding


class Line(NamedTuple):
    label: str
    text: str


@dataclass(frozen=True)
class Worded(Fact):
    """A fact that is words already, as those of a saved monitor are."""

    line: Line


@singledispatch
def word(fact: Fact) -> Line:
    raise NotImplementedError(f"There are no words for {type(fact).__name__}.")


@word.register
def _(fact: Worded) -> Line:
    return fact.line


@word.register
def _(fact: Coding) -> Line:
    return Line("Coding", f"{fact.outcome} = {fact.one} counts as 1, and {fact.zero} as 0")
