"""A monitor's state as plain values, and back. docs/monitor-format.md defines the format."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError, collect_notes
from pycausal._methods import CHANGE, METHODS, Method, watch_of
from pycausal._settings import Settings, read_settings
from pycausal._types import Floats, Label, Unchecked
from pycausal.models.predictors import Flexible, Linear, Local, LogLinear, Predictor
from pycausal.reading.columns import Columns, is_categorical
from pycausal.report.changes import direction_of, scope_of
from pycausal.report.facts import Line, Worded, word
from pycausal.storage.archive import Content
from pycausal.storage.formulas import by_rules, foreign_names, rules_of
from pycausal.study.later_rows import RowEncoder, TermEncoders, terms_by_role
from pycausal.study.plan import Plan
from pycausal.study.study import Arms
from pycausal.targets.change.baseline import Watch
from pycausal.targets.change.detector import Detector
from pycausal.targets.change.effects import Effect
from pycausal.targets.change.periods import PeriodModels
from pycausal.targets.change.scores import ScoreDetector
from pycausal.targets.change.stream import Alarm, Stream
from pycausal.targets.change.windows import NO_LABEL

# The options that still matter once the baseline has been fitted.
_SAVED_OPTIONS = (
    "time",
    "unit",
    "cluster",
    "missing",
    "arl",
    "threshold",
    "window",
    "kernel",
    "normalize",
    "propensity",
    "propensity_formula",
    "outcome_predictions",
    "outcome_formula",
)
_CHECKED_ROWS = 20
_PREDICTORS: dict[str, Unchecked] = {"linear": Linear, "log_linear": LogLinear, "local": Local}


@dataclass(frozen=True)
class MonitorState:
    method: Method
    settings: Settings
    stream: Stream
    notes: list[str]

    @property
    def watch(self) -> Watch:
        return watch_of(self.method.adjust(self.settings), self.settings)


def to_content(state: MonitorState) -> Content:
    stream, encoder = state.stream, state.stream.encoder
    _check_formulas(encoder.plan)
    return {
        "adjustment": state.method.adjustment.name,
        "formula": encoder.plan.formula.text,
        "formula_rules": rules_of(encoder.plan),
        "columns": encoder.plan.names,
        "options": _saved_options(state.settings),
        "seed": state.settings.run.entropy,
        "arms": asdict(encoder.arms),
        "outcome_levels": encoder.outcome_levels,
        "labelled": encoder.labelled,
        "kept": dict(encoder.kept),
        "clip": stream.models.clip,
        "predictors": {
            role: _saved_predictor(predictor)
            for role, predictor in stream.models.predictors.items()
        },
        "encoded_on": [_saved_column(name, column) for name, column in stream.encoded_on.items()],
        "encodings": _sample_encodings(encoder, stream.encoded_on),
        "detector": stream.detector.arrays(),
        "facts": [word(fact) for fact in stream.facts],
        "statistics": np.array(stream.statistics, dtype=float),
        "thresholds": np.array(stream.thresholds, dtype=float),
        "effects": np.array(stream.effects, dtype=float),
        "dropped": [_saved_label(label) for label in stream.dropped],
        "missing": list(stream.missing.items()),
        "threshold": stream.threshold,
        "outcome": stream.outcome,
        "baseline": stream.baseline,
        "times": stream.times,
        "alarms": [_saved_alarm(alarm) for alarm in stream.alarms],
        "counts": stream.counts,
        "notes": state.notes,
    }


def from_content(content: Content) -> MonitorState:
    content = _migrated(content)
    method = METHODS[f"{content['adjustment']}_{CHANGE.name}"]
    settings = read_settings({**_loaded_options(content["options"]), "seed": content["seed"]})
    encoded_on = {each["name"]: _loaded_column(each) for each in content["encoded_on"]}
    with collect_notes():  # they were raised when the monitor began
        frame = pd.DataFrame(columns=content["columns"])
        plan = method.plan(content["formula"], frame, settings, context={})
        plan = by_rules(plan, content.get("formula_rules", 1))
        _check_formulas(plan)  # before any term is evaluated: a file must not be able to run code
        encoder = _loaded_encoder(content, plan, encoded_on)
    predictors = {role: _loaded_predictor(saved) for role, saved in content["predictors"].items()}
    stream = Stream(
        encoder=encoder,
        models=PeriodModels(predictors, content["clip"], encoder.arms.reference),
        detector=_loaded_detector(content["detector"], watch_of(method.adjust(settings), settings)),
        threshold=content["threshold"],
        outcome=content["outcome"],
        facts=tuple(Worded(Line(label, text)) for label, text in content["facts"]),
        encoded_on=encoded_on,
        baseline=content["baseline"],
        times=content["times"],
        options=settings.detector,
        has_propensity=method.adjustment.uses_propensity,
        effects=[Effect(*row) for row in content["effects"].tolist()],
        thresholds=content["thresholds"].tolist(),
        statistics=content["statistics"].tolist(),
        alarms=[_loaded_alarm(saved) for saved in content["alarms"]],
        counts=content["counts"],
        dropped=content["dropped"],
        missing=Counter(dict(content["missing"])),
    )
    return MonitorState(method, settings, stream, content["notes"])


def _migrated(content: Content) -> Content:
    """Version 1 had one threshold, which such a monitor keeps. It had no effects, and no labels."""
    detector = content["detector"]
    if "sizes" in detector:
        labels = np.full((len(detector["rows"]), 2), NO_LABEL)
        detector = {"chance": np.zeros(()), "labels": labels} | detector
    lacking = {
        "thresholds": np.full(len(content["statistics"]), content["threshold"]),
        "effects": np.tile(Effect(), (len(content["times"]), 1)),
    }
    return lacking | content | {"detector": detector}


def _check_formulas(plan: Plan) -> None:
    for part in plan.parts:
        names = foreign_names(part)
        if names:
            raise PycausalError(
                f"A saved monitor cannot hold {part.text!r}, because {names[0]} is not one of the "
                "built-in formula functions or a column. Compute that column before the update."
            )


def _saved_options(settings: Settings) -> Content:
    """JSON's keys are text and an arm's label need not be, so a mapping becomes a list of pairs."""
    given, saved = settings.given(), {}
    for name in _SAVED_OPTIONS:
        if isinstance(given.get(name), Mapping):
            saved[name] = list(given[name].items())
        elif name in given:
            saved[name] = given[name]
    return saved


def _loaded_options(saved: Content) -> dict[str, object]:
    return {
        name: dict(value) if isinstance(value, list) else value for name, value in saved.items()
    }


def _saved_predictor(predictor: Predictor) -> Content:
    if isinstance(predictor, Flexible):
        raise PycausalError(
            f"A monitor that uses {predictor.name} cannot be saved, since that would need a "
            'pickle. Use "glm", "kernel" or known propensities.'
        )
    kind = next(name for name, each in _PREDICTORS.items() if isinstance(predictor, each))
    return {"kind": kind, **asdict(predictor)}


def _loaded_predictor(saved: Content) -> Predictor:
    arrays = {name: value for name, value in saved.items() if name != "kind"}
    return _PREDICTORS[saved["kind"]](**arrays)


def _saved_column(name: str, column: pd.Series) -> Content:
    if not is_categorical(column):
        return {"name": name, "values": column.to_numpy()}
    levels = column.cat.categories.tolist()
    return {"name": name, "codes": column.cat.codes.to_numpy(), "levels": levels}


def _loaded_column(saved: Content) -> pd.Series:
    if "codes" not in saved:
        return pd.Series(saved["values"], name=saved["name"])
    return pd.Series(pd.Categorical.from_codes(saved["codes"], saved["levels"]), name=saved["name"])


def _saved_label(label: Label) -> Label:
    if isinstance(label, int | float | str | pd.Timestamp):
        return label
    return str(label)


def _saved_alarm(alarm: Alarm) -> Content:
    return {
        "period": alarm.period,
        "began": alarm.began,
        "direction": direction_of(alarm),
        "scope": scope_of(alarm),
        "where": alarm.where,
    }


def _loaded_alarm(saved: Content) -> Alarm:
    return Alarm(
        period=saved["period"],
        began=saved["began"],
        increase=saved["direction"] == "increase",
        scope=saved["scope"],
        where=saved["where"],
    )


def _sample_encodings(encoder: RowEncoder, columns: Columns) -> dict[str, Floats]:
    """A few encoded rows, by which to tell that the encoders were rebuilt as they had been."""
    few = {name: column.iloc[:_CHECKED_ROWS] for name, column in columns.items()}
    stateful = {role: each for role, each in encoder.encoders.items() if each.spec is not None}
    return {role: each.encode(few) for role, each in stateful.items()}


def _loaded_encoder(content: Content, plan: Plan, encoded_on: Columns) -> RowEncoder:
    """Fit the encoders again. A column that gave them no state was not saved, and any will do."""
    saved_arms = content["arms"]
    arms = Arms(saved_arms["name"], tuple(saved_arms["labels"]), saved_arms["reference"])
    n = max(map(len, encoded_on.values()), default=1)
    columns = {name: pd.Series(np.zeros(n), name=name) for name in plan.columns} | encoded_on
    encoders = TermEncoders(arms)
    distinct = {terms.text: terms for terms in terms_by_role(plan, arms).values()}
    for terms in distinct.values():
        encoders.fit(terms, columns, n)
    encoder = RowEncoder(
        plan=plan,
        arms=arms,
        outcome_levels=tuple(content["outcome_levels"]),
        labelled=tuple(content["labelled"]),
        encoders=encoders.by_role(plan),
        kept={role: tuple(names) for role, names in content["kept"].items()},
    )
    for role, values in _sample_encodings(encoder, encoded_on).items():
        saved = content["encodings"][role]
        np.testing.assert_allclose(values, saved, rtol=1e-7, atol=1e-9, err_msg=role)
    return encoder


def _loaded_detector(arrays: Content, watch: Watch) -> Detector:
    if watch.uses_scores:
        return ScoreDetector.restored(watch.kernel, arrays)
    return watch.window_detector(bandwidth=np.empty(0)).restored(arrays)
