"""The data frames of an R file. rdata parses it, and nothing but those frames is converted."""

import re
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import some, warn
from pycausal.reading.labels import ValueLabels, labelled
from pycausal.reading.options import Reading
from pycausal.reading.r_streams import RObject, parse

_VECTORS = ("LGL", "INT", "REAL", "CPLX", "STR")
# These classes leave the meaning of a vector's values as it is.
_PLAIN = frozenset(
    {"AsIs", "labelled", "haven_labelled", "haven_labelled_spss", "vctrs_vctr", "ts", "glue"}
    | {"numeric", "double", "integer", "character", "logical", "matrix", "array", "table"}
)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def frames_in(file: Path) -> dict[str, RObject]:
    """By name, and not yet converted."""
    parsed = parse(file)
    objects = {file.stem: parsed}
    if file.suffix.casefold() != ".rds":
        objects = dict(_pairs(parsed))
    return {name: each for name, each in objects.items() if "data.frame" in _classes(each)}


def as_frame(table: RObject, reading: Reading) -> pd.DataFrame:
    encoding = reading.encoding or "utf-8"
    columns: dict[str, object] = {}
    labels: dict[str, ValueLabels] = {}
    for name, column in _flattened(table, encoding):
        attributes = _attributes(column, encoding)
        if _kind(column) not in _VECTORS:
            kind = some(_classes(column) or ["list"])
            warn(f"Column {name!r} is an R {kind}, which has no one value a row, and was left out.")
            continue
        for part, values in _by_matrix_column(name, _values(column, encoding), attributes):
            columns[part] = _typed(part, values, _classes(column), attributes)
        if "labels" in attributes and name in columns:
            coded = dict(_pairs(column.attributes))["labels"]
            names = _attributes(coded, encoding).get("names", ())
            labels[name] = dict(zip(attributes["labels"].tolist(), names, strict=False))
    frame = pd.DataFrame(columns)
    names = _attributes(table, encoding).get("row.names", np.empty(0))
    is_default = len(names) != len(frame) or np.ma.is_masked(names)
    frame.index = pd.RangeIndex(1, len(frame) + 1) if is_default else pd.Index(names.tolist())
    return labelled(frame, labels, reading)


def _resolved(thing: RObject) -> RObject:
    return thing.referenced_object if thing.info.type.name == "REF" else thing


def _kind(thing: RObject) -> str:
    return str(_resolved(thing).info.type.name)


def _pairs(chain: RObject) -> Iterator[tuple[str, RObject]]:
    """The names and values of a pairlist."""
    while chain is not None and _kind(chain) == "LIST":
        if chain.tag is not None:
            yield _resolved(chain.tag).value.value.decode(errors="replace"), chain.value[0]
        chain = chain.value[1]


def _attributes(thing: RObject, encoding: str) -> dict[str, Any]:
    """Those that are plain vectors, and a matrix's column names."""
    found = dict(_pairs(thing.attributes))
    if "dimnames" in found:
        found["dimnames"] = found["dimnames"].value[-1]
    return {name: _values(x, encoding) for name, x in found.items() if _kind(x) in _VECTORS}


def _classes(thing: RObject) -> list[str]:
    names = dict(_pairs(thing.attributes)).get("class")
    return [] if names is None else _values(names, "utf-8").tolist()


def _values(vector: RObject, encoding: str) -> Any:
    if _kind(vector) != "STR":
        return vector.value
    convert = import_module("rdata").conversion.convert_char
    texts = [convert(each, default_encoding=encoding) for each in vector.value]
    return np.array(texts, dtype=object)


def _flattened(table: RObject, encoding: str, prefix: str = "") -> Iterator[tuple[str, RObject]]:
    """A frame's columns, with those of any frame among them. A repeated name gets a number."""
    names = _attributes(table, encoding).get("names", range(len(table.value)))
    seen: dict[str, int] = {}
    for name, column in zip(map(str, names), table.value, strict=True):
        seen[name] = seen.get(name, -1) + 1
        if seen[name]:
            warn(f"More than one column is named {name!r}. The later ones are numbered, as in R.")
            name = f"{name}.{seen[name]}"
        if "data.frame" in _classes(column):
            yield from _flattened(column, encoding, f"{prefix}{name}.")
        else:
            yield prefix + name, column


def _by_matrix_column(
    name: str, values: Any, attributes: Mapping[str, Any]
) -> Iterator[tuple[str, Any]]:
    """A matrix of one column, as scale() gives, keeps its name."""
    shape = attributes.get("dim", [len(values)])
    count = int(np.prod(shape[1:]))
    if count == 1:
        yield name, values
        return
    parts = attributes.get("dimnames", ())
    if len(parts) != count:
        parts = range(1, count + 1)
    for part, column in zip(parts, values.reshape(count, -1), strict=True):
        yield f"{name}.{part}", column


def _typed(name: str, values: Any, classes: list[str], attributes: Mapping[str, Any]) -> Any:
    if "factor" in classes:
        return _factor(values, attributes["levels"].tolist(), "ordered" in classes)
    if "integer64" in classes:
        whole = np.asarray(values, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if "Date" in classes:
        return _time_since_1970(_floats(values) * _SECONDS["days"])
    if "POSIXct" in classes:
        return _in_zone(name, _time_since_1970(_floats(values)), attributes.get("tzone", [""])[0])
    unknown = [each for each in classes if each not in _PLAIN]
    if unknown:
        units = f", in {attributes['units'][0]}" if "difftime" in classes else ""
        warn(
            f"Column {name!r} has the R class {some(unknown)}, which is not understood. It holds "
            f"the values as R stores them{units}. If they need decoding, do that in R."
        )
    return _without_declared_gaps(_plain(values), attributes)


def _floats(values: Any) -> Any:
    """R's own NaN for a missing value is replaced, for it makes arithmetic complain."""
    values = np.ma.filled(values.astype(float), np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _time_since_1970(seconds: Any) -> pd.DatetimeIndex:
    gaps = np.isnan(seconds)
    times = np.round(np.where(gaps, 0, seconds) * 1e6).astype("datetime64[us]")
    times[gaps] = np.datetime64("NaT")
    return pd.DatetimeIndex(times)


def _in_zone(name: str, times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    if zone in (None, "", "UTC", "GMT"):
        return times
    try:
        if not re.search(r"^[A-Z]{3}[-+]", zone or ""):  # R and pandas give these opposite signs
            return times.tz_localize("UTC").tz_convert(zone)
    except (KeyError, ValueError):
        pass
    warn(f"Column {name!r} has the time zone {zone!r}, which is not understood. It is in UTC.")
    return times


def _factor(codes: Any, levels: list[str | None], ordered: bool) -> pd.Categorical:
    """addNA() makes a level of the gaps, which is then a label like any other."""
    for_gaps = "NA" if "NA" not in levels else "(NA)"
    labels = [for_gaps if level is None else level for level in levels]
    distinct = list(dict.fromkeys(labels))
    places = np.array([-1, *map(distinct.index, labels)])
    return pd.Categorical.from_codes(places[np.ma.filled(codes, 0).astype(int)], distinct, ordered)


def _plain(values: Any) -> Any:
    kind, gaps = values.dtype.kind, np.ma.getmaskarray(values)
    if kind == "i":
        return pd.arrays.IntegerArray(np.ma.filled(values, 0).astype(np.int32), gaps)
    if kind == "b":
        return pd.arrays.BooleanArray(np.ma.filled(values, False), gaps)
    if kind == "O":
        return pd.array(values, dtype="string")
    values = np.ma.filled(values, np.nan)
    return np.where(np.isnan(values), np.nan, values)


def _without_declared_gaps(values: Any, attributes: Mapping[str, Any]) -> Any:
    """haven keeps SPSS's codes for a missing value in the data."""
    column = pd.Series(values)
    if "na_values" in attributes:
        column = column.mask(column.isin(attributes["na_values"].tolist()))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]).fillna(False))
    return column
