"""The report of fits that were pooled over imputations."""

import pandas as pd

from pycausal._numbers import significant
from pycausal.report.estimates import estimates_table
from pycausal.report.record import Body, Record
from pycausal.smoothing.search import spaced

_MOST_ROWS = 12  # of a term. A finer grid is shown at a few points
_POINTS_SHOWN = 5


def body(record: Record, title: str, tidy: pd.DataFrame, quantity: str) -> Body:
    shown = pd.concat(
        rows if len(rows) <= _MOST_ROWS else rows.iloc[spaced(len(rows), _POINTS_SHOWN)]
        for _, rows in tidy.groupby("term", sort=False)
    )
    keys = shown.iloc[:, 1 : shown.columns.get_loc("estimate")]
    labels = [
        ", ".join([term, *(_key(name, value) for name, value in row.items())])
        for term, (_, row) in zip(shown["term"], keys.iterrows(), strict=True)
    ]
    if not record.arms:
        shown = shown.drop(columns="p_value")
    remark = (
        f"Up to {tidy['missing_information'].max():.0%} of an estimate's variance is due to the "
        f"missing values, which leaves at least {tidy['df'].min():,.0f} degrees of freedom."
    )
    return Body(title, [estimates_table(shown, labels, quantity, record.level)], [remark])


def _key(name: object, value: object) -> str:
    if name == "probability":
        return f"quantile {value:g}"
    return f"{name} = {significant(value) if isinstance(value, float) else value}"
