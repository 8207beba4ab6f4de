"""The files of spreadsheets and statistical packages, through their established readers."""

import json
import re
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TypeVar

import pandas as pd

from pycausal._errors import DataError, PycausalError, some
from pycausal._runtime import kept_warning_filters
from pycausal.reading import r_objects
from pycausal.reading.cells import typed_frame
from pycausal.reading.columns import find_label
from pycausal.reading.delimited import text_of
from pycausal.reading.labels import ValueLabels, labelled
from pycausal.reading.layout import Row
from pycausal.reading.options import Reading

Table = TypeVar("Table")

# The bounds of the `files` extra, which pip enforces only if that extra is asked for.
_OLDEST = {
    "openpyxl": "3.1.0",
    "xlrd": "2.0.1",
    "pyarrow": "16.0.0",
    "pyreadstat": "1.2.7",
    "rdata": "1.1.0",
}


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
                f"{file.name!r} cannot be read as a {file.suffix} file ({error}). {self._remedy()}"
            ) from None

    def _remedy(self) -> str:
        """A library that is too old may still read other files, so it is blamed only now."""
        if oldest := _OLDEST.get(self.package):
            installed = import_module(self.package).__version__
            if _release(installed) < _release(oldest):
                return (
                    f"{self.package} {installed} is older than the {oldest} that pycausal needs. "
                    f"Upgrade it with: pip install --upgrade {self.package}"
                )
        return "Check that it is whole and that its ending is right."


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _choose_table(
    tables: Mapping[str, Table], file: Path, sheet: str | int | None, what: str
) -> Table:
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
    with kept_warning_filters:
        warnings.filterwarnings("ignore", "The xlrd engine")  # that is for us, and not for a user
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    if reading.sheet is None:
        # An empty sheet does not force the user to choose.
        sheets = {name: sheet for name, sheet in sheets.items() if len(sheet)}
    name = _choose_table({name: name for name in sheets}, file, reading.sheet, "sheets")
    cells = sheets[name].to_numpy(copy=True)
    is_empty = [all(_excel_cell(value) == "" for value in values) for values in cells]
    for top, bottom, column in _merged_down(file, name):
        if top < len(cells) and column < cells.shape[1]:
            cells[top:bottom, column] = cells[top, column]
    rows = [
        Row(line, [_excel_cell(value) for value in values])
        for line, values in enumerate(cells, start=1)
        if not is_empty[line - 1]  # a record that is merged in every column is one row
    ]
    return typed_frame(rows, file.name, reading)


def _merged_down(file: Path, sheet: str) -> list[tuple[int, int, int]]:
    """The rows, from and up to, and the column of each merged range that is one column wide.

    Such a range gives all its rows one value. A wider one is a title or a note.
    """
    if not zipfile.is_zipfile(file):
        book = import_module("xlrd").open_workbook(file, formatting_info=True)
        ranges = book.sheet_by_name(sheet).merged_cells
        return [(top, bottom, left) for top, bottom, left, right in ranges if right == left + 1]
    with zipfile.ZipFile(file) as archive:  # only a slow reading of the book shows the ranges
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(b"mergeCell" in part for part in parts):
            return []
    with file.open("rb") as stream:
        ranges = import_module("openpyxl").load_workbook(stream)[sheet].merged_cells.ranges
    return [(r.min_row - 1, r.max_row, r.min_col - 1) for r in ranges if r.min_col == r.max_col]


def _excel_cell(value: object) -> object:
    if isinstance(value, str):
        return value.strip()
    if pd.isna(value):
        return ""
    return value


def _read_parquet(file: Path, reading: Reading) -> pd.DataFrame:
    try:
        return pd.read_parquet(file)
    except (TypeError, ValueError):  # pandas cannot read its own note of an Arrow factor's type
        return import_module("pyarrow.parquet").read_table(file).to_pandas(ignore_metadata=True)


def _read_stata(file: Path, reading: Reading) -> pd.DataFrame:
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        set_of_column = dict(zip(frame.columns, reader._lbllist, strict=False))
    return labelled(frame, _labels_by_column(set_of_column, label_sets), reading)


def _read_spss(file: Path, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    frame, metadata = pyreadstat.read_sav(str(file), **_encoding_if_given(reading))
    return labelled(frame, metadata.variable_value_labels, reading)


def _read_sas_transport(file: Path, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    frame, metadata = pyreadstat.read_xport(str(file), **_encoding_if_given(reading))
    return labelled(frame, metadata.variable_value_labels, reading)


def _read_sas(file: Path, reading: Reading) -> pd.DataFrame:
    import pyreadstat

    frame, metadata = pyreadstat.read_sas7bdat(str(file), **_encoding_if_given(reading))
    labels = metadata.variable_value_labels
    # SAS keeps value labels in a file of their own.
    catalogue_file = file.with_suffix(".sas7bcat")
    if catalogue_file.is_file():
        _, catalogue = pyreadstat.read_sas7bcat(str(catalogue_file), **_encoding_if_given(reading))
        labels = _labels_by_column(metadata.variable_to_label, catalogue.value_labels)
    return labelled(frame, labels, reading)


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


def _read_r(file: Path, reading: Reading) -> pd.DataFrame:
    table = _choose_table(r_objects.frames_in(file), file, reading.sheet, "data frames")
    return r_objects.as_frame(table, reading)


def _read_json_lines(file: Path, reading: Reading) -> pd.DataFrame:
    rows = []
    for number, line in enumerate(text_of(file, reading).split("\n"), start=1):
        if line.strip():
            rows.append(json.loads(line))
            if not isinstance(rows[-1], dict):
                raise DataError(f"Line {number} of {file.name!r} is not a JSON object. Correct it.")
    return pd.json_normalize(rows)


_EXCEL_OPTIONS = frozenset({"sheet", "header", "decimal", "dayfirst", "na_values"})
_SPSS_AND_SAS_OPTIONS = frozenset({"labels", "encoding"})

_EXCEL = Format(reader=_read_excel, package="openpyxl", options=_EXCEL_OPTIONS)
_OLD_EXCEL = Format(reader=_read_excel, package="xlrd", options=_EXCEL_OPTIONS)
_PARQUET = Format(reader=_read_parquet, package="pyarrow", options=frozenset())
_STATA = Format(reader=_read_stata, package="pandas", options=frozenset({"labels"}))
_SPSS = Format(reader=_read_spss, package="pyreadstat", options=_SPSS_AND_SAS_OPTIONS)
_SAS = Format(reader=_read_sas, package="pyreadstat", options=_SPSS_AND_SAS_OPTIONS)
_XPORT = Format(reader=_read_sas_transport, package="pyreadstat", options=_SPSS_AND_SAS_OPTIONS)
_R = Format(reader=_read_r, package="rdata", options=frozenset({"sheet", "encoding", "labels"}))
_JSON_LINES = Format(reader=_read_json_lines, package="json", options=frozenset({"encoding"}))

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
    ".jsonl": _JSON_LINES,
    ".ndjson": _JSON_LINES,
    ".rds": _R,
    ".rda": _R,
    ".rdata": _R,
}
