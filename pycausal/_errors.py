"""Errors, warnings, and the notes that a fit collects on its way."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# How alike a slip of the keys leaves two words, from 0 to 1: as "mena" and "mean" are.
_LEAST_LIKENESS = 0.75
_SHORTEST_START = 3  # of a longer name, that is taken to be short for it
# A value quoted in a message is cut to this many characters.
_LONGEST_QUOTE = 60


class PycausalError(ValueError):
    """Base of every error that pycausal raises about a formula, data or an option's value."""


class FormulaError(PycausalError):
    """The formula cannot be read, or one of its terms cannot be computed."""


class DataError(PycausalError):
    """The data cannot be read in one way, or do not suit the method."""


class OverlapError(PycausalError):
    """The arms have too little in common for the effect to be estimated."""


class ConvergenceError(PycausalError):
    """A solver stopped before it reached a solution."""


class PycausalWarning(UserWarning):
    """Something that bears on the answer. A result repeats its warnings in `notes`."""


_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def warn(message: str) -> None:
    """Add a note to the fit under way or, outside one, warn at once."""
    notes = _notes.get()
    if notes is None:
        warnings.warn(message, PycausalWarning, stacklevel=3)
    elif message not in notes:
        notes.append(message)


def has_warned(opening: str) -> bool:
    """Has the fit under way a note that starts so?"""
    return any(note.startswith(opening) for note in _notes.get() or ())


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Gather the notes of the enclosed work without raising them as warnings."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


@contextmanager
def explained_by(notes: list[str]) -> Iterator[None]:
    """Add the notes so far to a failure of the models, since they often hold its cause."""
    try:
        yield
    except MemoryError:
        raise PycausalError(
            "The fit ran out of memory. Use fewer rows, terms or levels, or a smaller grid."
        ) from None
    except (OverlapError, ConvergenceError) as error:
        if notes:
            error.args = (f"{error} Also: {' '.join(notes)}",)
        raise


def raise_notes(notes: Iterable[str]) -> None:
    """Raise gathered notes as warnings that point at the caller of the public function."""
    for note in notes:
        warnings.warn(note, PycausalWarning, stacklevel=3)


def nearest(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the closest choice, or nothing if none is close."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    typed = str(word).casefold()
    close = difflib.get_close_matches(typed, names, n=1, cutoff=_LEAST_LIKENESS)
    if not close:
        undoubled = re.sub(r"(.)\1", r"\1", typed)
        close = [name for name in names if sorted(name) in (sorted(typed), sorted(undoubled))]
    if not close and len(typed) >= _SHORTEST_START:
        longer = [name for name in names if name.startswith(typed)]
        close = longer if len(longer) == 1 else []
    if not close:
        return ""
    return f" Did you mean {names[close[0]]!r}?"


def some(values: Iterable[object], most: int = 4) -> str:
    """Quote the first few values, and count the others."""
    items = [_as_python(value) for value in values]
    shown = ", ".join(repr(item)[:_LONGEST_QUOTE] for item in items[:most])
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most:,} more"


def _as_python(value: object) -> object:
    """Unwrap a NumPy scalar, so that a message says 3 and not np.int64(3)."""
    if hasattr(value, "item"):
        return value.item()
    return value
