"""Value labels, which Stata, SPSS, SAS and R's haven keep beside a column's codes."""

from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd

from pycausal._errors import some, warn
from pycausal.reading.options import Reading

# The label of each code that has one, such as {0: "placebo", 1: "drug"}.
ValueLabels: TypeAlias = Mapping[float | str, str]


def labelled(
    frame: pd.DataFrame, labels_by_column: Mapping[str, ValueLabels], reading: Reading
) -> pd.DataFrame:
    """Apply value labels in the order of their codes, to the columns that they cover fully."""
    if not reading.labels:
        return frame
    for name, label_of in labels_by_column.items():
        codes = sorted(frame[name].dropna().unique())
        labels = [label_of.get(code) for code in codes]
        each_has_its_own = None not in labels and len(set(labels)) == len(labels)
        if each_has_its_own:
            frame[name] = pd.Categorical(frame[name], codes, ordered=True).rename_categories(labels)
        elif any(labels):
            found = some(_describe_code(code, label_of[code]) for code in codes if code in label_of)
            warn(
                f"Column {name!r} keeps its codes, as some lack a label of their own ({found}). "
                "If one of these means a missing value, recode it."
            )
    return frame


def _describe_code(code: float | str, label: str) -> str:
    if isinstance(code, str):
        return code
    return f"{code:g} = {label}"
