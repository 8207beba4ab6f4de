"""`Monitor`: the change detectors, a period at a time."""

import os
from pathlib import Path
from typing import Any, Self, Unpack

import pandas as pd

from pycausal._errors import PycausalError, collect_notes, explained_by, raise_notes
from pycausal._fit import callers_names
from pycausal._methods import CHANGE, find_method, watch_of
from pycausal._runtime import running
from pycausal._settings import Keywords
from pycausal.reading.frames import as_frame
from pycausal.results.change import ChangeResult, change_result
from pycausal.storage import archive
from pycausal.storage.monitors import MonitorState, from_content, to_content
from pycausal.targets.change.analysis import estimate_changes
from pycausal.targets.change.baseline import run_stream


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
        if chosen.target is not CHANGE:
            raise PycausalError(
                f'A Monitor runs a detector, such as "dr_changepoint", not {method!r}.'
            )
        settings = chosen.read(options, optional="baseline")
        if settings.data.subset is not None:
            raise TypeError("A Monitor does not take subset=. Give it only the rows to be watched.")
        run = settings.run
        with running(run.n_jobs, run.progress), collect_notes() as notes, explained_by(notes):
            frame = as_frame(baseline_frame)
            plan = chosen.plan(formula, frame, settings, context)
            stream = run_stream(plan, frame, watch_of(chosen.adjust(settings), settings))
        raise_notes(notes)
        self._state = MonitorState(chosen, settings, stream, notes)

    def update(self, frame: Any) -> pd.DataFrame:
        """Take one or more whole periods, later than all before, and return their tidy rows.

        If any of them is refused, the monitor is left as it was.
        """
        state, run = self._state, self._state.settings.run
        with running(run.n_jobs, run.progress), collect_notes() as notes:
            count = state.stream.update(as_frame(frame))
        state.notes.extend(note for note in notes if note not in state.notes)
        raise_notes(notes)
        return state.stream.tidy(count)

    def result(self) -> ChangeResult:
        """Return the report of all the periods so far."""
        state = self._state
        call = state.method.call(state.stream.encoder.plan.formula.text, state.notes)
        return change_result(estimate_changes(state.stream, state.watch), call)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor to a file, atomically and with no pickle.

        This supports "glm", "probit", "poisson", "gamma" and "kernel" working models, known
        values, and formulas that call only the built-in functions. The file may hold rows of the
        data.
        """
        archive.write(Path(path), to_content(self._state))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved monitor. A damaged file, or one in a newer format, is a `DataError`."""
        content = archive.read(Path(path))
        monitor = cls.__new__(cls)
        try:
            with running():
                monitor._state = from_content(content)
        except (AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise archive.damaged(Path(path), error) from None
        return monitor

    def __repr__(self) -> str:
        return repr(self.result())
