"""Text files: find the encoding and the separator, and split the lines into cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal.reading.cells import Reading, typed_frame

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 200


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    found = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if found is None and head.count(0) > len(head) // 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or found or "utf-8")
    except LookupError:
        raise DataError(f'encoding={encoding!r} is not known. Try "cp1252" or "utf-8".') from None
    except UnicodeDecodeError as error:
        if encoding or found:
            raise DataError(
                f"{name!r} is not in {encoding or found} ({error.reason}). Set encoding=."
            ) from None
        text = data.decode("cp1252", errors="replace")
        words = dict.fromkeys(re.findall(r"\w*[^\x00-\x7f]+\w*", text))
        warn(
            f"{name!r} is not UTF-8, and was read as Western European Windows text, with "
            f'{some(words, 3)}. If these look wrong, pass encoding=, such as "cp1250" or "cp1251".'
        )
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{name!r} is not a text file, nor a format that is known. Save it as CSV.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _rows(text: str, sep: str) -> Any:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    return csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)


def _find_separator(text: str) -> str:
    """The separator that gives most lines one width, and the header too.

    Commas come last, because decimal commas can also split the lines evenly.
    """

    def evenness(sep: str) -> float:
        try:
            widths = [len(row) for row in islice(_rows(text[: 2**20], sep), _SAMPLE_LINES) if row]
        except csv.Error:
            return 0
        common = Counter(width for width in widths if width > 1).most_common(1)
        return common[0][1] / len(widths) if common else 0

    scores = {sep: evenness(sep) for sep in _SEPARATORS}
    best = max(scores.values())
    if best == 0 and evenness(" ") > 0.6:
        return " "
    return next(sep for sep, score in scores.items() if score >= 0.9 * best) if best else ","


def read(file: Path, reading: Reading) -> pd.DataFrame:
    data = file.read_bytes()
    try:
        data = _COMPRESSED[file.suffix].decompress(data) if file.suffix in _COMPRESSED else data
    except (EOFError, OSError, ValueError, lzma.LZMAError) as error:
        raise DataError(f"{file.name!r} cannot be decompressed: {error}.") from None
    text = _decode(data, file.name, reading.encoding)
    declared = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)
    if declared:
        text = text[declared.end() - 1 :]
    sep = {"\\t": "\t", "tab": "\t"}.get(reading.sep or "", reading.sep)
    sep = sep or (declared[1] if declared else _find_separator(text))
    if len(sep) != 1:
        raise DataError(f"sep must be one character, not {sep!r}.")
    rows, numbered, line = _rows(text, sep), [], 1
    try:
        for row in rows:
            if rows.line_num > line and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            numbered.append((line, [cell.strip() for cell in row]))
            line = rows.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} of {file.name!r} cannot be read: {error}. Correct it."
        ) from None
    return typed_frame(list(numbered), file.name, replace(reading, sep=sep))
