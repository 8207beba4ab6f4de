"""Parse an R file, also when it holds kinds of object that rdata lacks, as a fitted model does."""

import bz2
import gzip
import lzma
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

RObject: TypeAlias = Any  # rdata is optional, so its types cannot be imported

_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZ": bz2.decompress, b"\xfd7": lzma.decompress}
# Each is stored just as another kind is, and none is part of a column. In R's numbering: an
# unbound value and the base namespace as a missing argument, a package as a namespace, and raw
# bytes as a string.
_STORED_LIKE = {252: 251, 250: 251, 247: 251, 248: 249, 24: 9}


def parse(file: Path) -> RObject:
    try:
        return import_module("rdata").parser.parse_file(file).object
    except (ValueError, NotImplementedError):
        data = file.read_bytes()
        data = _DECOMPRESSORS.get(data[:2], bytes)(data)
        start = data.find(b"X\n", 3 if data.startswith(b"RDX") else 0, 8)
        if start < 0:
            raise
        return _parse_leniently(data[start + 2 :])


def _parse_leniently(data: bytes) -> RObject:
    internals = import_module("rdata.parser._parser")
    parser = import_module("rdata.parser._xdr").ParserXDR(
        memoryview(data), expand_altrep=True, altrep_constructor_dict=internals.DEFAULT_ALTREP_MAP
    )
    strictly, in_bytecode = parser.parse_R_object, {k.value for k in internals.BYTECODE_SPECIAL_SET}

    def leniently(references: Any = None, repeats: Any = None, info_int: int | None = None) -> Any:
        if info_int not in in_bytecode:
            place = parser.file.tell() + 3  # the last byte of an object's header is its kind
            if data[place] in _STORED_LIKE:
                parser.file.getbuffer()[place] = _STORED_LIKE[data[place]]
        return strictly(references, repeats, info_int)

    parser.parse_R_object = leniently
    return parser.parse_all().object
