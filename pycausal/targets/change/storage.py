"""A stream as plain values, and back. docs/monitor-format.md defines the format."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError, collect_notes
from pycausal._options import make_options
from pycausal.reading.columns import Columns, is_categorical
from pycausal.smoothing.kernels import Kernel
from pycausal.study.build import Plan, make_plan
from pycausal.study.formula import foreign_names
from pycausal.study.study import Arms
from pycausal.targets.change.baseline import window_form
from pycausal.targets.change.detector import Detector
from pycausal.targets.change.predictors import SAVED, Learned, as_saved
from pycausal.targets.change.reader import Reader, build_encoders
from pycausal.targets.change.scores import ScoreDetector
from pycausal.targets.change.stream import Stream
from pycausal.targets.change.windows import WindowDetector

_OPTIONS = (
    *("time", "unit", "missing", "arl", "threshold", "window", "kernel", "normalize"),
    *("propensity", "propensity_formula", "outcome_predictions", "outcome_formula"),
)
_HISTORY = ("threshold", "outcome", "baseline", "times", "alarms", "counts", "notes")
_CHECKED_ROWS = 20


def _check_formulas(plan: Plan) -> None:
    for part in plan.parts:
        if names := foreign_names(part):
            raise PycausalError(
                f"A saved monitor cannot hold {part.text!r}, because {names[0]} is not one of the "
                "built-in formula functions or a column. Compute that column before the update."
            )


def _sample_encodings(reader: Reader, columns: Columns) -> dict[str, Any]:
    few = {name: column.iloc[:_CHECKED_ROWS] for name, column in columns.items()}
    return {
        role: each.encode(few) for role, each in reader.encoders.items() if each.spec is not None
    }


def to_content(stream: Stream) -> dict[str, Any]:
    reader, options, predictors = stream.reader, stream.reader.options, {}
    _check_formulas(reader.plan)
    for role, predictor in reader.predictors.items():
        if isinstance(predictor, Learned):
            raise PycausalError(
                f"A monitor that uses {predictor.name} cannot be saved, since that would need a "
                'pickle. Use "glm", "kernel" or known propensities.'
            )
        predictors[role] = as_saved(predictor)
    given = {name: getattr(options, name) for name in _OPTIONS if name in options.given}
    columns = {
        name: {"codes": column.cat.codes.to_numpy(), "levels": column.cat.categories.tolist()}
        if is_categorical(column)
        else {"values": column.to_numpy()}
        for name, column in stream.encoded_on.items()
    }
    plain = (int, float, str, pd.Timestamp)
    return {
        "adjustment": options.adjustment,
        "formula": reader.plan.formula.text,
        "columns": reader.plan.names,
        "options": {
            k: list(map(list, v.items())) if isinstance(v, Mapping) else v for k, v in given.items()
        },
        "seed": options.entropy,
        "arms": {
            "name": reader.arms.name,
            "labels": reader.arms.labels,
            "reference": reader.arms.reference,
        },
        "outcome_levels": reader.outcome_levels,
        "labelled": reader.labelled,
        "kept": dict(reader.kept),
        "clip": reader.clip,
        "predictors": predictors,
        "encoded_on": [{"name": name, **column} for name, column in columns.items()],
        "encodings": _sample_encodings(reader, stream.encoded_on),
        "detector": stream.detector.arrays(),
        "facts": stream.facts,
        "statistics": np.array(stream.statistics, dtype=float),
        "dropped": [label if isinstance(label, plain) else str(label) for label in stream.dropped],
        "missing": list(stream.missing.items()),
        **{name: getattr(stream, name) for name in _HISTORY},
    }


def from_content(content: dict[str, Any]) -> Stream:
    given = {
        k: dict(map(tuple, v)) if isinstance(v, list) else v for k, v in content["options"].items()
    }
    options = make_options(content["adjustment"], given | {"seed": content["seed"]})
    arms = Arms(
        content["arms"]["name"], tuple(content["arms"]["labels"]), content["arms"]["reference"]
    )
    columns: Columns = {
        each["name"]: pd.Series(
            pd.Categorical.from_codes(each["codes"], each["levels"])
            if "codes" in each
            else each["values"],
            name=each["name"],
        )
        for each in content["encoded_on"]
    }
    with collect_notes():
        plan = make_plan(content["formula"], pd.DataFrame(columns=content["columns"]), options, {})
        # Before any term is evaluated: a file must not be able to run code.
        _check_formulas(plan)
        n = len(next(iter(columns.values()), "."))
        plain = {name: pd.Series(np.zeros(n), name=name) for name in plan.columns}
        encoders = build_encoders(plan, arms, plain | columns, n)
    predictors = {
        role: SAVED[saved.pop("kind")](**saved) for role, saved in content["predictors"].items()
    }
    kept = {role: tuple(names) for role, names in content["kept"].items()}
    levels, labelled = tuple(content["outcome_levels"]), tuple(content["labelled"])
    reader = Reader(
        plan, options, arms, levels, labelled, encoders, kept, predictors, content["clip"]
    )
    for role, values in _sample_encodings(reader, columns).items():
        np.testing.assert_allclose(values, content["encodings"][role], 1e-7, 1e-9, err_msg=role)

    kernel, arrays = Kernel(options.kernel or "gaussian"), content["detector"]
    detector: Detector
    if options.adjustment == "dr":
        detector = ScoreDetector(kernel, **arrays)
    else:
        detector = WindowDetector(
            window_form(options), options.window, kernel, np.empty(0)
        ).restored(arrays)
    return Stream(
        reader=reader,
        detector=detector,
        facts=tuple((label, text) for label, text in content["facts"]),
        encoded_on=columns,
        statistics=content["statistics"].tolist(),
        dropped=content["dropped"],
        missing=Counter(dict(content["missing"])),
        **{name: content[name] for name in _HISTORY},
    )
