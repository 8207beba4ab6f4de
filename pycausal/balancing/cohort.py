"""The rows of a fit, as a result keeps them for its first table and its sensitivity analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import DataError, PycausalError, nearest
from pycausal._types import Floats
from pycausal.inference.design import SamplingDesign
from pycausal.reading.columns import clean, raw_column
from pycausal.reading.frames import as_frame
from pycausal.study.formula import unwrap_factor
from pycausal.study.population import Population
from pycausal.study.sample import Sample
from pycausal.study.sparse_terms import Column
from pycausal.study.study import Study
from pycausal.study.variables import Variable, Variables


@dataclass(frozen=True)
class Cohort:
    """`weight` holds the sampling weights, and `response_weight` any for missing outcomes."""

    treatment: Floats
    outcome: Floats
    weight: Floats
    response_weight: Floats | None
    sampling: SamplingDesign
    population: Population
    terms: Mapping[str, Column]
    variables: Variables

    @classmethod
    def of(cls, study: Study, population: Population) -> "Cohort":
        return cls(
            treatment=study.treatment,
            outcome=study.outcome,
            weight=study.given_weight,
            response_weight=study.response_weight,
            sampling=study.sampling,
            population=population,
            terms=study.terms,
            variables=study.variables,
        )

    @property
    def share(self) -> Floats:
        weight = self.weight
        if self.response_weight is not None:
            weight = weight * self.response_weight
        return weight / weight.sum()


def outside_variables(
    sample: Sample,
    data: object,
    names: str | Sequence[str] | None,
    inside: Sequence[Variable],
    treatment: Variable,
) -> list[Variable]:
    """The named columns of `data`, in the fit's rows. With no data, they must be `inside`."""
    if names is None:
        if data is not None:
            raise PycausalError('Name the columns of data= to show, as in variables=["age"].')
        return []
    names = [names] if isinstance(names, str) else list(names)
    if data is None:
        known = {variable.name: variable for variable in inside}
        for name in (name for name in names if name not in known):
            raise PycausalError(
                f"{name!r} is not in the model, and a result does not keep your frame. Pass it as "
                f"data=.{nearest(name, known)}"
            )
        return [known[name] for name in names]
    frame = as_frame(data)
    rows, found = _positions(sample, frame.index), []
    if treatment.name in frame:
        _check_same_treatment(raw_column(frame, treatment.name).iloc[rows], treatment)
    for text in names:
        name, as_factor = (text, False) if text in frame else unwrap_factor(text)
        column = clean(raw_column(frame, name).iloc[rows].reset_index(drop=True))
        if column.isna().all():
            raise DataError(f"{name!r} is missing in every row of the fit. Leave it out.")
        found.append(Variable.of(column, as_factor))
    return found


def _check_same_treatment(column: pd.Series, treatment: Variable) -> None:
    """However it is coded, each of its values must go with one of the fit's."""
    pairs = pd.DataFrame({"given": column.to_numpy(), "fitted": treatment.values})
    if pairs.groupby("given", observed=True)["fitted"].nunique().max() > 1:
        raise DataError(
            f"In data=, the rows with the fit's index have other values of {treatment.name!r}, so "
            "they are other rows. Pass the frame that was fitted, with its index as it was."
        )


def _positions(sample: Sample, index: pd.Index) -> Floats:
    """By the index's labels or, if some repeat, by position in the frame that was fitted."""
    if index.is_unique and sample.index.is_unique:
        rows = index.get_indexer(sample.index)
        if rows.min() >= 0:
            return rows
    elif sample.in_frame is not None and len(index) == len(sample.in_frame):
        rows = np.flatnonzero(sample.in_frame)
        if sample.observed is not None:
            rows = rows[sample.observed]
        if index[rows].equals(sample.index):
            return rows
    raise DataError(
        "The rows of data= cannot be matched to those of the fit. Pass the frame that was fitted, "
        "with its index as it was."
    )
