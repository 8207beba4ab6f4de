"""The files of spreadsheets and statistical packages, through their established readers."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pycausal._errors import DataError, PycausalError, some, warn
from pycausal._types import Floats
from pycausal.reading.cells import Row, typed_frame
from pycausal.reading.columns import find_label
from pycausal.reading.options import Reading

# The label of each code that has one, such as {0: "placebo", 1: "drug"}.
ValueLabels: TypeAlias = Mapping[float | str, str]


@dataclass(frozen=True)
class Format:
    """A kind of file: its reader, the package that this needs, and the options that it takes."""

    reader: Callable[[Path, Reading], pd.DataFrame]
    package: str
    options: frozenset[str]

    def check_installed(self, file: Path) -> None:
        try:
            import_module(self.package)
        except ImportError:
            raise DataError(
                f"Reading {file.suffix} files needs {self.package}. Install it with: pip install "
                f'{self.package} (or, for every format, pip install ".[files]" in the pycausal '
                "source folder)."
            ) from None

    def read(self, file: Path, reading: Reading) -> pd.DataFrame:
        try:
            return self.reader(file, reading)
        except PycausalError:
            raise
        except Exception as error:  # each library fails in its own way
            raise DataError(
                f"{file.name!r} cannot be read as a {file.suffix} file ({error}). Check that it is "
                "whole and that its ending is right."
            ) from None


def _choose_table(
    tables: Mapping[str, pd.DataFrame], file: Path, sheet: str | int | None, what: str
) -> pd.DataFrame:
    """The table that `sheet` gives by position or by name, or else the only one."""
    names = [str(name) for name in tables]
    if not names:
        raise DataError(f"{file.name!r} holds no table of data.")
    if sheet is None and len(names) > 1:
        raise DataError(
            f"{file.name!r} has {len(names)} {what}: {some(names, 8)}. Choose one with sheet=."
        )
    if not sheet:
        position = 0
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        position = sheet
    else:
        position = find_label(sheet, names, "sheet")
    return list(tables.values())[position]


def _read_excel(file: Path, reading: Reading) -> pd.DataFrame:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    if reading.sheet is None:
        # An empty sheet does not force the user to choose.
        sheets = {name: sheet for name, sheet in sheets.items() if len(sheet)}
    table = _choose_table(sheets, file, reading.sheet, "sheets")
    rows = [
        Row(line, [_excel_cell(value) for value in values])
        for line, values in enumerate(table.to_numpy(), start=1)
    ]
    return typed_frame(rows, file.name, reading)


def _excel_cell(value: object) -> object:
    if isinstance(value, str):
        return value.strip()
    if pd.isna(value):
        return ""
    return value


def _read_parquet(file: Path, reading: Reading) -> pd.DataFrame:
    return pd.read_parquet(file)


def _read_stata(file: Path, reading: Reading) -> pd.DataFrame:
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        set_of_column = dict(zip(frame.columns, reader._lbllist, strict=False))
    return _labelled(frame, _labels_by_column(set_of_column, label_sets), reading)


def _read_spss(file: Path, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    frame, metadata = pyreadstat.read_sav(str(file), **_encoding_if_given(reading))
    return _labelled(frame, metadata.variable_value_labels, reading)


def _read_sas_transport(file: Path, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    frame, metadata = pyreadstat.read_xport(str(file), **_encoding_if_given(reading))
    return _labelled(frame, metadata.variable_value_labels, reading)


def _read_sas(file: Path, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    frame, metadata = pyreadstat.read_sas7bdat(str(file), **_encoding_if_given(reading))
    labels = metadata.variable_value_labels
    # SAS keeps value labels in a file of their own.
    catalogue_file = file.with_suffix(".sas7bcat")
    if catalogue_file.is_file():
        _, catalogue = pyreadstat.read_sas7bcat(str(catalogue_file), **_encoding_if_given(reading))
        labels = _labels_by_column(metadata.variable_to_label, catalogue.value_labels)
    return _labelled(frame, labels, reading)


def _encoding_if_given(reading: Reading) -> dict[str, str]:
    if reading.encoding:
        return {"encoding": reading.encoding}
    return {}


def _labels_by_column(
    set_of_column: Mapping[str, str], label_sets: Mapping[str, ValueLabels]
) -> dict[str, ValueLabels]:
    """Stata and SAS store named sets of labels, and for each column the name of its set."""
    return {
        column: label_sets[set_name]
        for column, set_name in set_of_column.items()
        if set_name in label_sets
    }


def _labelled(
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


def _read_r(file: Path, reading: Reading) -> pd.DataFrame:
    rdata = import_module("rdata")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": partial(_time_since_1970, "D"),
        "POSIXct": partial(_time_since_1970, "s"),
    }
    encoding = "utf-8"
    if reading.encoding:
        encoding = reading.encoding
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble is a data frame
        if file.suffix.casefold() == ".rds":
            single = rdata.read_rds(file, constructor_dict=constructors, default_encoding=encoding)
            objects = {file.stem: single}
        else:
            objects = rdata.read_rda(file, constructor_dict=constructors, default_encoding=encoding)
    frames = {name: value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _choose_table(frames, file, reading.sheet, "data frames").rename(columns=str)


def _time_since_1970(unit: str, values: Floats, attributes: object) -> pd.DatetimeIndex:
    """R counts a Date in days and a POSIXct in seconds. rdata also passes their attributes."""
    return pd.to_datetime(values, unit=unit)


_EXCEL_OPTIONS = frozenset({"sheet", "header", "decimal", "dayfirst", "na_values"})
_SPSS_AND_SAS_OPTIONS = frozenset({"labels", "encoding"})

_EXCEL = Format(reader=_read_excel, package="openpyxl", options=_EXCEL_OPTIONS)
_OLD_EXCEL = Format(reader=_read_excel, package="xlrd", options=_EXCEL_OPTIONS)
_PARQUET = Format(reader=_read_parquet, package="pyarrow", options=frozenset())
_STATA = Format(reader=_read_stata, package="pandas", options=frozenset({"labels"}))
_SPSS = Format(reader=_read_spss, package="pyreadstat", options=_SPSS_AND_SAS_OPTIONS)
_SAS = Format(reader=_read_sas, package="pyreadstat", options=_SPSS_AND_SAS_OPTIONS)
_XPORT = Format(reader=_read_sas_transport, package="pyreadstat", options=_SPSS_AND_SAS_OPTIONS)
_R = Format(reader=_read_r, package="rdata", options=frozenset({"sheet", "encoding"}))

# By suffix, in lower case. Any other file is read as text.
FORMATS = {
    ".xlsx": _EXCEL,
    ".xlsm": _EXCEL,
    ".xls": _OLD_EXCEL,
    ".parquet": _PARQUET,
    ".pq": _PARQUET,
    ".dta": _STATA,
    ".sav": _SPSS,
    ".zsav": _SPSS,
    ".sas7bdat": _SAS,
    ".xpt": _XPORT,
    ".rds": _R,
    ".rda": _R,
    ".rdata": _R,
}
