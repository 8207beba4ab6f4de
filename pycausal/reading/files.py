"""Read data files as people save them."""

import os
import tempfile
import zipfile
import zlib
from collections.abc import Sequence, Set
from pathlib import Path

import pandas as pd

from pycausal import _limits
from pycausal._checks import check_choice
from pycausal._errors import DataError, nearest, some
from pycausal.reading import delimited, packages
from pycausal.reading.options import Reading

# Each keyword of `read`, in order, as the command line's help describes it.
READ_OPTIONS: dict[str, str] = {
    "encoding": "The encoding of the file's text, such as cp1252 (default: detected)",
    "sep": "The character between the fields of a text file (default: detected)",
    "decimal": "The decimal mark, a point or a comma (default: detected)",
    "dayfirst": "Whether 01/02/2026 is in February (default: detected if the dates show it)",
    "header": "The line or row with the column names, counting from 1 (default: detected)",
    "sheet": "The sheet or R object to read, by name or position from 0 (default: the only one)",
    "labels": "Whether Stata, SPSS and SAS value labels replace their codes (default: they do)",
    "na_values": "All that marks a gap besides an empty cell (default: NA and the usual spellings)",
}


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
        Whether Stata, SPSS, SAS and haven value labels replace their codes.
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
    file = _existing_file(path)
    check_choice("decimal", decimal, (None, ".", ","))
    reading = Reading(
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        dayfirst=dayfirst,
        header=header,
        sheet=sheet,
        labels=labels,
        na_values=na_values,
    )
    return _read(file, reading)


def _read(file: Path, reading: Reading) -> pd.DataFrame:
    suffixes = [suffix.casefold() for suffix in file.suffixes]
    if suffixes[-1:] == [".zip"]:
        return _read_zipped(file, reading)
    file_format = packages.FORMATS.get(file.suffix.casefold())
    if suffixes[-2:-1] in ([".jsonl"], [".ndjson"]) and file_format is None:  # a compressed one
        file_format = packages.FORMATS[".jsonl"]
    if file_format is None:
        _check_options(reading, delimited.OPTIONS, file)
        return delimited.read(file, reading)
    file_format.check_installed(file)
    _check_options(reading, file_format.options, file)
    return file_format.read(file, reading)


def _read_zipped(file: Path, reading: Reading) -> pd.DataFrame:
    """Its one file, less any that macOS adds, is read as if it stood alone."""
    try:
        with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as folder:
            members = [each for each in archive.infolist() if not each.is_dir()]
            members = [each for each in members if not Path(each.filename).name.startswith(".")]
            names = [Path(each.filename).name for each in members]
            if len(members) != 1 or names[0].casefold().endswith(".zip"):
                raise DataError(
                    f"The zip archive {file.name!r} must hold one data file, and holds "
                    f"{some(names) or 'none'}. Unpack it, and read the one that you want."
                )
            _limits.check_memory(
                members[0].file_size, f"Unpacking {file.name!r}", "Unpack it first."
            )
            unpacked = Path(folder, names[0])
            unpacked.write_bytes(archive.read(members[0]))
            return _read(unpacked, reading)
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:  # the last, for a password
        raise DataError(f"The zip archive {file.name!r} cannot be unpacked: {error}.") from None


def _existing_file(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    if file.is_file():
        return file
    if " ~ " in str(path):
        raise DataError(f"{str(path)!r} is not a file. The formula comes first, then the data.")
    neighbours = []
    if file.parent.is_dir():
        neighbours = [each.name for each in file.parent.iterdir()]
    raise DataError(f"There is no file {str(path)!r}.{nearest(file.name, neighbours)}")


def _check_options(reading: Reading, meaningful: Set[str], file: Path) -> None:
    for name in reading.given():
        if name not in meaningful:
            raise TypeError(f"{name}= has no meaning for {file.name!r}. Leave it out.")
