"""Read data files as people save them."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pycausal._checks import check_choice
from pycausal._errors import DataError, nearest
from pycausal.reading import delimited, packages
from pycausal.reading.cells import Reading


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    labels: bool = True,
    na_values: Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Stata, SPSS, SAS or R file into a data frame.

    The layout of a text file is detected. Where a file has two readings, the error or warning
    names the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Formats other than text and Stata need the `files` extra.
    encoding : str, optional
        For a file that is neither UTF-8 nor UTF-16, such as "cp1252".
    sep : str, optional
        The character between the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234.
    dayfirst : bool, optional
        Whether 01/02/2026 is in February.
    header : int, optional
        The line or row that holds the column names, counting from 1.
    sheet : str or int, optional
        The sheet of a workbook, or the object in an .RData file: a name, or a position from 0.
    labels : bool
        Whether Stata, SPSS and SAS value labels replace their codes.
    na_values : list, optional
        In a text or Excel file, all that marks a gap besides an empty cell, such as ["NA", -999].
        It replaces the usual spellings, so [] keeps "NA" as a label.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "doses.csv").write_text("dose;arm\\n1,5;a\\n2,25;b\\n")
    ...     read(Path(folder, "doses.csv"))["dose"].tolist()
    [1.5, 2.25]
    """
    file = Path(path).expanduser()
    if not file.is_file():
        if " ~ " in str(path):
            raise DataError(f"{str(path)!r} is not a file. The formula comes first, then the data.")
        beside = [each.name for each in file.parent.iterdir()] if file.parent.is_dir() else []
        raise DataError(f"There is no file {str(path)!r}.{nearest(file.name, beside)}")
    check_choice("decimal", decimal, (None, ".", ","))
    reading = Reading(encoding, sep, decimal, dayfirst, header, sheet, labels, na_values)
    reader, takes = packages.reader_for(file) or (
        delimited.read,
        "encoding sep decimal dayfirst header na_values",
    )
    for name, value in vars(reading).items():
        if value is not getattr(Reading, name) and name not in takes.split():
            raise TypeError(f"{name}= has no meaning for {file.name!r}. Leave it out.")
    return reader(file, reading)
