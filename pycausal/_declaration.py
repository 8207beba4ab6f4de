"""How an option is declared. `_options` holds the declarations."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from functools import cache

import numpy as np

from pycausal import _limits
from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._types import Unchecked


class Flag(Enum):
    """How the command line reads a value. All but TEXT also take JSON."""

    TEXT = auto()  # as typed
    TEXT_OR_JSON = auto()
    TEXTS = auto()  # separated by commas
    VALUE = auto()  # a number, true, false, none, or else text
    VALUES = auto()  # separated by commas
    SWITCH = auto()  # true or false, and true if the flag stands alone


@dataclass(frozen=True)
class Rule:
    """What a value must be: a test, and the words for it that follow "must be"."""

    test: Callable[[Unchecked], bool]
    words: str


@dataclass(frozen=True)
class Ceiling:
    """A limit on the size of a value, with the advice for one that is past it."""

    limit: int
    what: str
    remedy: str
    size: Callable[[Unchecked], float] = float


@dataclass(frozen=True)
class Option:
    """One keyword of `fit`.

    `default_in_words` is for a default that the fit works out. Passing None asks for the default
    unless `none_is_a_value`, and so does "auto" where `auto_is_default`.
    """

    default: object
    meaning: str
    choices: tuple[object, ...] = ()
    rule: Rule | None = None
    ceiling: Ceiling | None = None
    flag: Flag = Flag.VALUE
    default_in_words: str | None = None
    none_is_a_value: bool = False
    auto_is_default: bool = False

    def asks_for_default(self, value: object) -> bool:
        if value is None:
            return not self.none_is_a_value
        return self.auto_is_default and isinstance(value, str) and value == "auto"

    def checked(self, name: str, value: object) -> object:
        """Return the value, or raise an error that says what it must be."""
        if self.choices:
            return check_choice(name, value, self.choices)
        if self.rule is not None and not self.rule.test(value):
            raise PycausalError(f"{name} must be {self.rule.words}, not {_in_brief(value)}.")
        if self.ceiling is not None:
            ceiling = self.ceiling
            _limits.check(ceiling.size(value), ceiling.limit, ceiling.what, ceiling.remedy)
        return value


def _in_brief(value: object) -> str:
    if getattr(value, "ndim", 0):
        return f"a {type(value).__name__}"
    return f"{value!r:.60}"


def option(default: object, meaning: str, **details: Unchecked) -> Unchecked:
    """Declare a field of a `Group` to be an option. `details` are the other fields of `Option`."""
    return field(default=default, metadata={"option": Option(default, meaning, **details)})


@dataclass(frozen=True, kw_only=True)
class Group:
    """A few options that belong together, which is all that a step of a fit is given.

    `given` names those that the user set. Every random stream is spawned from `entropy`.
    """

    given: frozenset[str] = frozenset()
    entropy: int = 0

    @classmethod
    @cache
    def declared(cls) -> Mapping[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}

    def refuse(self, *names: str, because: str) -> None:
        """Raise if the user gave one of these options, which would have no effect."""
        for name in names:
            assert name in self.declared(), name
            if name in self.given:
                raise TypeError(f"{name}= would have no effect: {because}. Leave it out.")

    def stream(self, purpose: str, *counters: int) -> np.random.SeedSequence:
        """Spawn the stream of one purpose. It does not depend on what else draws numbers."""
        key = (zlib.crc32(purpose.encode()), *counters)
        return np.random.SeedSequence(self.entropy, spawn_key=key)

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        return np.random.default_rng(self.stream(purpose, *counters))
