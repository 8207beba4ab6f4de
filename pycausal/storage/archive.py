"""The container of a saved monitor: a ZIP file of one JSON document and plain arrays."""

import glob
import io
import json
import os
import uuid
import zipfile
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from pycausal._errors import DataError, PycausalError
from pycausal._types import Floats, Unchecked
from pycausal._version import __version__

FORMAT = "pycausal-monitor"
VERSION = 2
_DOCUMENT = "monitor.json"

# What JSON holds, and arrays and timestamps besides.
Content: TypeAlias = dict[str, Unchecked]


def write(path: Path, content: Content) -> None:
    """Write a new file beside `path`, then rename it, so that a crash leaves the old one whole."""
    arrays: dict[str, Floats] = {}
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    document = json.dumps(header | content, default=partial(_tagged, arrays), indent=1)
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_DOCUMENT, document)
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    for litter in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"):
        litter.unlink(missing_ok=True)  # left by a save that was killed


def _tagged(arrays: dict[str, Floats], value: object) -> object:
    """What stands in the document for a value that JSON lacks. An array is added to `arrays`."""
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)  # zoneinfo, pytz
        return {"$time": value.isoformat(), "zone": zone, "unit": value.unit}
    if isinstance(value, np.generic):
        return value.item()
    raise PycausalError(f"The label {value!r} cannot be saved. Use numbers, text or dates.")


def _untagged(archive: zipfile.ZipFile, value: Content) -> object:
    if value.keys() == {"$array"}:
        return np.load(io.BytesIO(archive.read(value["$array"])), allow_pickle=False)
    if value.keys() != {"$time", "zone", "unit"}:
        return value
    time = pd.Timestamp(value["$time"]).as_unit(value["unit"])
    if value["zone"]:
        return time.tz_convert(value["zone"])
    return time


def damaged(path: Path, error: Exception) -> DataError:
    return DataError(
        f"{str(path)!r} is damaged, or is not a saved monitor ({type(error).__name__}: {error}). "
        "Restore a copy, or start a new monitor from the data."
    )


def read(path: Path) -> Content:
    """Read the content. The ZIP format's checksums catch any change to it."""
    data = path.read_bytes()
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        document = archive.read(_DOCUMENT)
        header = json.loads(document)
        if header["format"] != FORMAT or not header["version"] >= 1:
            raise ValueError("its header is not a monitor's")
        if header["version"] <= VERSION:
            return json.loads(document, object_hook=partial(_untagged, archive))
    except Exception as error:  # zipfile, zlib and json each fail in their own ways
        raise damaged(path, error) from None
    raise DataError(
        f"{str(path)!r} is in format version {header['version']}, from a newer pycausal, and this "
        f"one reads up to version {VERSION}. Upgrade pycausal."
    )
