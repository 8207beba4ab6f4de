"""`Monitor`: the change detectors, a period at a time."""

import os
from pathlib import Path
from typing import Any, Self, Unpack

import pandas as pd

from pycausal._errors import PycausalError, collect_notes, explained_by, raise_notes
from pycausal._fit import callers_names
from pycausal._methods import find_method
from pycausal._options import Keywords
from pycausal._runtime import running
from pycausal.reading.frames import as_frame
from pycausal.targets.change import archive, storage
from pycausal.targets.change.baseline import run_stream
from pycausal.targets.change.result import ChangeResult, change_result


class Monitor:
    """Watch for a change in the effect as periods arrive. It gives the same rows as `fit`.

    Parameters
    ----------
    formula : str
    baseline_frame : DataFrame, dict of columns, or path
        Periods that are free of change. They fit the working models and set the threshold. With
        `baseline=`, only that many are the baseline, and the others are monitored at once.
    method : {"dr_changepoint", "ipw_changepoint", "or_changepoint"}
    **options
        As for `fit`. `time` is required.

    Examples
    --------
    >>> from pycausal import datasets
    >>> data, formula, _ = datasets.simulate("changepoint_scenario3", 40)
    >>> monitor = Monitor(formula, data[data.time <= 50], time="time")
    >>> monitor.update(data[data.time == 51])["alarm"].tolist()
    [True]
    """

    def __init__(
        self,
        formula: str,
        baseline_frame: Any,
        *,
        method: str = "dr_changepoint",
        **options: Unpack[Keywords],
    ) -> None:
        chosen, context = find_method(method), callers_names()
        if chosen.target != "changepoint":
            raise PycausalError(
                f'A Monitor runs a detector, such as "dr_changepoint", not {method!r}.'
            )
        settings = chosen.options_from(options, optional="baseline")
        working = running(settings.n_jobs, settings.progress)
        with working, collect_notes() as notes, explained_by(notes):
            self._stream = run_stream(formula, as_frame(baseline_frame), settings, context)
        raise_notes(notes)
        self._stream.notes += notes

    def update(self, frame: Any) -> pd.DataFrame:
        """Take one or more whole periods, later than all before, and return their tidy rows.

        If any of them is refused, the monitor is left as it was.
        """
        stream, options = self._stream, self._stream.reader.options
        with running(options.n_jobs, options.progress), collect_notes() as notes:
            count = stream.update(as_frame(frame))
        stream.notes += [note for note in notes if note not in stream.notes]
        raise_notes(notes)
        return stream.table(count)

    def result(self) -> ChangeResult:
        """Return the report of all the periods so far."""
        reader = self._stream.reader
        method = f"{reader.options.adjustment}_changepoint"
        return change_result(self._stream)._labelled(
            method, reader.plan.formula.text, self._stream.notes
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor to a file, atomically and with no pickle.

        This supports "glm", "probit" and "kernel" working models, known values, and formulas
        that call only the built-in functions. The file may hold rows of the data.
        """
        archive.write(Path(path), storage.to_content(self._stream))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved monitor. A damaged file, or one in a newer format, is a `DataError`."""
        content, monitor = archive.read(Path(path)), cls.__new__(cls)
        try:
            with running():
                monitor._stream = storage.from_content(content)
        except (AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise archive.damaged(Path(path), error) from None
        return monitor

    def __repr__(self) -> str:
        return repr(self.result())
