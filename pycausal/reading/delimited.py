"""Text files: find the encoding and the separator, and split the lines into cells."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal.reading.cells import typed_frame
from pycausal.reading.options import Reading
from pycausal.reading.quoting import lines_of, split_alone, split_rows

# The options of `read` that have a meaning for a text file.
OPTIONS = frozenset({"encoding", "sep", "decimal", "dayfirst", "header", "na_values"})

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# UTF-32 must come first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, UTF-16 is recognised by the zeros among this many first bytes.
_SAMPLE_BYTES = 2000

# In order of preference. Commas come last, because decimal commas can also split lines evenly.
_SEPARATORS = ("\t", ";", "|", ",")
_NAMES_FOR_TAB = ("\\t", "tab")
# Excel's first line "sep=;".
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*?[\r\n]')
# The separator is judged from this much of the start of the text.
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**20
# A preferred separator is chosen if its evenness is at least this share of the best.
_NEARLY_BEST = 0.9
# Spaces are tried only when nothing else splits a line, and must be more even than this.
_EVENNESS_FOR_SPACES = 0.6


def text_of(file: Path, reading: Reading) -> str:
    return _decode(_decompressed(file), file.name, reading.encoding)


def read(file: Path, reading: Reading) -> pd.DataFrame:
    text = text_of(file, reading)
    if re.match(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:', text):
        raise DataError(
            f"{file.name!r} holds JSON. If it has a row on each line, give it the ending .jsonl. "
            "Or else read it with pandas.read_json."
        )
    declared = _DECLARED_SEPARATOR.match(text)
    if declared:
        # The line break stays, so that lines keep their numbers.
        text = text[declared.end() - 1 :]

    if reading.sep in _NAMES_FOR_TAB:
        sep = "\t"
    elif reading.sep:
        sep = reading.sep
    elif declared:
        sep = declared[1]
    else:
        sep = _find_separator(text)
    if len(sep) != 1:
        raise DataError(f"sep must be one character, not {sep!r}.")
    return typed_frame(split_rows(text, sep, file.name), file.name, replace(reading, sep=sep))


def _decompressed(file: Path) -> bytes:
    data = file.read_bytes()
    suffix = file.suffix.casefold()
    if suffix not in _DECOMPRESSORS:
        return data
    try:
        return _DECOMPRESSORS[suffix](data)
    except (EOFError, OSError, ValueError, lzma.LZMAError) as error:
        raise DataError(f"{file.name!r} cannot be decompressed: {error}.") from None


def _decode(data: bytes, file_name: str, encoding: str | None) -> str:
    if not encoding:
        encoding = _find_wide_encoding(data)
    if encoding:
        text = _decode_as(encoding, data, file_name)
    else:
        text = _decode_as_utf8_or_windows(data, file_name)
    if "\0" in text.rstrip("\0"):
        raise DataError(
            f"{file_name!r} is not a text file, nor a format that is known. Save it as CSV."
        )
    # Remove byte order marks, and the padding or the DOS end-of-file mark after the text.
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _find_wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show it."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of each digit or Latin letter is zero.
    head = data[:_SAMPLE_BYTES]
    if head.count(0) <= len(head) // 4:
        return None
    first_bytes = head[::2]
    second_bytes = head[1::2]
    if second_bytes.count(0) > first_bytes.count(0):
        return "utf-16-le"
    return "utf-16-be"


def _decode_as(encoding: str, data: bytes, file_name: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise DataError(f'encoding={encoding!r} is not known. Try "cp1252" or "utf-8".') from None
    except UnicodeDecodeError as error:
        raise DataError(
            f"{file_name!r} is not in {encoding} ({error.reason}). Set encoding=."
        ) from None


def _decode_as_utf8_or_windows(data: bytes, file_name: str) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    guessed_words = dict.fromkeys(re.findall(r"\w*[^\x00-\x7f]+\w*", text))
    warn(
        f"{file_name!r} is not UTF-8, and was read as Western European Windows text, with "
        f"{some(guessed_words, 3)}. If these look wrong, pass encoding=, such as "
        '"cp1250" or "cp1251".'
    )
    return text


def _find_separator(text: str) -> str:
    """The separator that gives most lines one width."""
    sample = text[:_SAMPLE_CHARACTERS]
    evenness = {sep: _evenness(sample, sep) for sep in _SEPARATORS}
    best = max(evenness.values())
    if best > 0:
        return next(sep for sep in _SEPARATORS if evenness[sep] >= _NEARLY_BEST * best)
    if _evenness(sample, " ") > _EVENNESS_FOR_SPACES:
        return " "
    return ","  # the file has one column


def _evenness(text: str, sep: str) -> float:
    """The better of that with quotations that run over lines, and with each line by itself."""
    lines = [line for line in lines_of(text, sep) if line.strip("\r\n")][:_SAMPLE_LINES]
    try:
        joined = [len(cells) for cells in csv.reader(lines, delimiter=sep, skipinitialspace=True)]
    except csv.Error:
        joined = []
    return max(
        _commonest_share(joined), _commonest_share([len(split_alone(k, sep)) for k in lines])
    )


def _commonest_share(widths: list[int]) -> float:
    """The share of the lines that have the commonest width of two fields or more."""
    lines_by_width = Counter(width for width in widths if width > 1)
    if not lines_by_width:
        return 0
    return max(lines_by_width.values()) / len(widths)
