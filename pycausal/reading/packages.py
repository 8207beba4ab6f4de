"""The files of spreadsheets and statistical packages, through their established readers."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from pycausal._errors import DataError, PycausalError, some, warn
from pycausal.reading.cells import Reading, typed_frame
from pycausal.reading.columns import find_label

Reader = Callable[[Path, Reading], pd.DataFrame]


def _one_of(tables: Mapping[Any, Any], file: Path, sheet: str | int | None, what: str) -> Any:
    names = [str(name) for name in tables]
    if not names:
        raise DataError(f"{file.name!r} holds no table of data.")
    if sheet is None and len(names) > 1:
        raise DataError(
            f"{file.name!r} has {len(names)} {what}: {some(names, 8)}. Choose one with sheet=."
        )
    by_position = isinstance(sheet or 0, int) and 0 <= int(sheet or 0) < len(names)
    return list(tables.values())[
        int(sheet or 0) if by_position else find_label(sheet, names, "sheet")
    ]


def _excel(file: Path, reading: Reading) -> pd.DataFrame:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    filled = {name: s for name, s in sheets.items() if reading.sheet is not None or len(s)}
    table = _one_of(filled, file, reading.sheet, "sheets")
    rows = [
        ["" if pd.isna(c) else c.strip() if isinstance(c, str) else c for c in row]
        for row in table.to_numpy()
    ]
    return typed_frame(list(enumerate(rows, start=1)), file.name, reading)


def _parquet(file: Path, reading: Reading) -> pd.DataFrame:
    return pd.read_parquet(file)


def _labelled(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], reading: Reading
) -> pd.DataFrame:
    """Apply value labels in the order of their codes, to the columns that they cover fully."""
    for name, known in labels.items() if reading.labels else ():
        codes = sorted(frame[name].dropna().unique())
        names = [known.get(code) for code in codes]
        if None not in names and len(set(names)) == len(names):
            frame[name] = pd.Categorical(frame[name], codes, ordered=True).rename_categories(names)
        elif any(names):
            found = some(
                f"{code:g} = {known[code]}" if not isinstance(code, str) else code
                for code in codes
                if code in known
            )
            warn(
                f"Column {name!r} keeps its codes, as some lack a label of their own ({found}). "
                "If one of these means a missing value, recode it."
            )
    return frame


def _stata(file: Path, reading: Reading) -> pd.DataFrame:
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = dict(zip(frame.columns, reader._lbllist, strict=False))
    return _labelled(frame, {name: sets[key] for name, key in used.items() if key in sets}, reading)


def _readstat(function: str, file: Path, reading: Reading) -> pd.DataFrame:
    readstat = import_module("pyreadstat")
    settings = {"encoding": reading.encoding} if reading.encoding else {}
    frame, meta = getattr(readstat, function)(str(file), **settings)
    labels, catalogue = meta.variable_value_labels, file.with_suffix(".sas7bcat")
    if function == "read_sas7bdat" and catalogue.is_file():
        sets = readstat.read_sas7bcat(str(catalogue), **settings)[1].value_labels
        labels = {name: sets[key] for name, key in meta.variable_to_label.items() if key in sets}
    return _labelled(frame, labels, reading)


def _r(file: Path, reading: Reading) -> pd.DataFrame:
    rdata = import_module("rdata")

    def dates(unit: str, values: Any, _: Any) -> Any:
        return pd.to_datetime(values, unit=unit)

    classes = {"Date": partial(dates, "D"), "POSIXct": partial(dates, "s")}
    settings = {"constructor_dict": {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}}
    settings |= {"default_encoding": reading.encoding or "utf-8"}  # type: ignore[dict-item]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble is a data frame
        is_single = file.suffix.casefold() == ".rds"
        found = (
            {file.stem: rdata.read_rds(file, **settings)}
            if is_single
            else rdata.read_rda(file, **settings)
        )
    frames = {name: value for name, value in found.items() if isinstance(value, pd.DataFrame)}
    return _one_of(frames, file, reading.sheet, "data frames").rename(columns=str)


# Per suffix: the reader, the package that it needs, and the options that it takes.
_FORMATS: dict[str, tuple[Reader, str, str]] = {
    **dict.fromkeys(
        (".xlsx", ".xlsm"), (_excel, "openpyxl", "sheet header decimal dayfirst na_values")
    ),
    ".xls": (_excel, "xlrd", "sheet header decimal dayfirst na_values"),
    **dict.fromkeys((".parquet", ".pq"), (_parquet, "pyarrow", "")),
    ".dta": (_stata, "pandas", "labels"),
    **{
        suffix: (partial(_readstat, f"read_{kind}"), "pyreadstat", "labels encoding")
        for suffix, kind in {
            ".sav": "sav",
            ".zsav": "sav",
            ".sas7bdat": "sas7bdat",
            ".xpt": "xport",
        }.items()
    },
    **dict.fromkeys((".rds", ".rda", ".rdata"), (_r, "rdata", "sheet encoding")),
}


def reader_for(file: Path) -> tuple[Reader, str] | None:
    """The reader of the file's format, and its options; None for text."""
    if file.suffix.casefold() not in _FORMATS:
        return None
    reader, package, takes = _FORMATS[file.suffix.casefold()]
    try:
        import_module(package)
    except ImportError:
        raise DataError(
            f"Reading {file.suffix} files needs {package}. Install it with: pip install {package} "
            '(or, for every format, pip install ".[files]" in the pycausal source folder).'
        ) from None
    return partial(_guarded, reader), takes


def _guarded(reader: Reader, file: Path, reading: Reading) -> pd.DataFrame:
    try:
        return reader(file, reading)
    except PycausalError:
        raise
    except Exception as error:  # each library fails in its own way
        raise DataError(
            f"{file.name!r} cannot be read as a {file.suffix} file ({error}). Check that it is "
            "whole and that its ending is right."
        ) from None
