"""Requests and replies as Flower records. Nothing is pickled.

A message holds the ConfigRecord `header` and the ArrayRecord `arrays`. In a reply, an array's key
starts with its kind: `sums/`, `wide/`, `masked/` or `own/`.
"""

import io
import json
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from dissd.protocol.messages import MalformedError, Reply, Request
from dissd.protocol.version import VERSION
from dissd.support.errors import (
    DissdError,
    FederationError,
    InputError,
    RefusalError,
    refuse_unknown,
)
from dissd.support.types import AnyArray, Json

Scalar = str | int | bytes
S = TypeVar("S", str, int, bytes)
R = TypeVar("R", ConfigRecord, ArrayRecord, RecordDict)

_NO_HEADER, _NO_ARRAYS, _NO_RECORDS = ConfigRecord(), ArrayRecord(), RecordDict()
_DTYPES = {name: np.dtype(name) for name in ("float64", "int64", "int32", "uint32", "uint8")}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_REQUEST_HEADER = {"version", "settings", "design", "run", "round", "study", "keys", "signature"}
_KINDS = ("sums", "wide", "masked", "own")
_FAILURES: dict[str, type[DissdError]] = {
    "refusal": RefusalError,
    "input": InputError,
    "fault": FederationError,
}


def encode_request(request: Request, **envelope: Scalar) -> RecordDict:
    """The content of a request. One such record serves every site."""
    header = {"settings": json.dumps(request.settings), "design": request.design, **envelope}
    return _content(header, request.arrays)


def decode_request(action: str, content: RecordDict) -> Request:
    header = _checked_header(content)
    refuse_unknown(header, _REQUEST_HEADER, "header key")
    return Request(
        action, _json(header, "settings"), _unpacked(content), _get(header, "design", str)
    )


def encode_reply(site: str, reply: Reply, **envelope: Scalar) -> RecordDict:
    arrays = {
        f"{kind}/{name}": value for kind in _KINDS for name, value in getattr(reply, kind).items()
    }
    info = json.dumps(reply.info) if reply.info else "{}"
    return _content({"site": site, "info": info, **envelope}, arrays)


def encode_failure(site: str, error: DissdError, text: str) -> RecordDict:
    """A reply that carries a prepared message in place of an answer."""
    kind = next((name for name, cls in _FAILURES.items() if isinstance(error, cls)), "fault")
    return _content({"site": site, "failure": kind, "message": text}, {})


def decode_reply(content: RecordDict) -> Reply | DissdError:
    """A site's answer, or the failure that it reports."""
    header = _checked_header(content)
    if "failure" in header:
        kind = _FAILURES.get(_get(header, "failure", str), FederationError)
        return kind(_get(header, "message", str))
    kinds: dict[str, dict[str, AnyArray]] = {kind: {} for kind in _KINDS}
    for key, value in _unpacked(content).items():
        kind_name, _, name = key.partition("/")
        if kind_name not in kinds:
            raise MalformedError("it holds an array of an unknown kind")
        kinds[kind_name][name] = value
    info = _json(header, "info")
    return Reply(kinds["sums"], kinds["wide"], kinds["own"], info, masked=kinds["masked"])


def sender(content: RecordDict) -> str:
    """The site name in a reply. It can be read whatever the reply's version."""
    header = _entries(content).get("header")
    name = _entries(header).get("site") if isinstance(header, ConfigRecord) else None
    return name if isinstance(name, str) else ""


def field(content: RecordDict, key: str, kind: type[S]) -> S:
    """One entry of the header."""
    return _get(header_of(content), key, kind)


def size(content: RecordDict) -> int:
    """The bytes of a message's arrays and texts."""
    texts = [value for value in header_of(content).values() if type(value) in (str, bytes)]
    return sum(map(len, texts + [array.data for array in arrays_of(content).values()]))


def header_of(content: RecordDict) -> dict[str, Any]:
    """The header's own entries, not a copy."""
    header = _entries(content).get("header")
    if not isinstance(header, ConfigRecord):
        raise MalformedError("it has no header")
    return _entries(header)


def arrays_of(content: RecordDict) -> dict[str, Array]:
    record = _entries(content).get("arrays")
    if not isinstance(record, ArrayRecord):
        raise MalformedError("it has no arrays")
    return _entries(record)


def other_version(content: RecordDict) -> int | None:
    """The protocol's version in a message, unless it is this release's or is not stated."""
    header = _entries(content).get("header")
    version = _entries(header).get("version") if isinstance(header, ConfigRecord) else None
    return version if type(version) is int and version > 0 and version != VERSION else None


def check_version(content: RecordDict) -> None:
    _checked_header(content)


def assemble(header: Mapping[str, Scalar], arrays: Mapping[str, Array]) -> RecordDict:
    records = {"header": _filled(_NO_HEADER, header), "arrays": _filled(_NO_ARRAYS, arrays)}
    return _filled(_NO_RECORDS, records)


def _filled(empty: R, values: Mapping[str, Any]) -> R:
    """A record without Flower's checks of each entry, which cost more than a small site's sums."""
    record = object.__new__(type(empty))
    vars(record).update(vars(empty), _data=dict(values))
    return record


def _entries(record: ConfigRecord | ArrayRecord | RecordDict) -> dict[str, Any]:
    entries: dict[str, Any] = record.__dict__["_data"]
    return entries


def to_bytes(content: RecordDict) -> bytes:
    """An unsigned reply, for the site's own ledger."""
    arrays = arrays_of(content)
    layout = [[name, array.dtype, array.shape, len(array.data)] for name, array in arrays.items()]
    first_line = json.dumps([dict(header_of(content)), layout]).encode() + b"\n"
    return b"".join([first_line, *(array.data for array in arrays.values())])


def from_bytes(data: bytes) -> RecordDict:
    stream = io.BytesIO(data)
    header, layout = json.loads(stream.readline())
    arrays = {
        name: flower_array(dtype, tuple(shape), stream.read(length))
        for name, dtype, shape, length in layout
    }
    return assemble(header | {"version": VERSION}, arrays)  # Replies have not changed their form.


def flower_array(dtype: str, shape: tuple[int, ...], data: bytes) -> Array:
    """An Array without its constructor, which is slow too."""
    array = Array.__new__(Array)
    vars(array).update(dtype=dtype, shape=shape, stype="numpy.ndarray", data=data)
    return array


def pack(value: AnyArray) -> Array:
    """An array in NumPy's own format, as `Array(value)` gives it."""
    value = np.asarray(value, order="C")
    dtype = _DTYPE_NAMES[value.dtype]
    return flower_array(dtype, value.shape, b"".join((_npy_header(dtype, value.shape), value.data)))


def unpack(array: Array) -> AnyArray:
    """A read-only view of a packed array."""
    shape = tuple(array.shape)
    dtype, offset, length = _layout(array.dtype, shape)
    if len(array.data) != length:
        raise MalformedError("an array's size does not match its shape")
    return np.ndarray(shape, dtype, array.data, offset)


@lru_cache(maxsize=512)
def _layout(name: str, shape: tuple[int, ...]) -> tuple[np.dtype[np.generic], int, int]:
    """An array's type, where its values start, and its length in bytes."""
    is_sane = (
        len(shape) <= 5 and min(shape, default=0) >= 0 and math.prod(filter(None, shape)) < 2**40
    )
    if name not in _DTYPES or not is_sane:
        raise MalformedError("it holds an array of a type or shape that the protocol lacks")
    offset = len(_npy_header(name, shape))
    return _DTYPES[name], offset, offset + math.prod(shape) * _DTYPES[name].itemsize


@lru_cache(maxsize=512)
def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    description = {"descr": _DTYPES[dtype].str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, description)
    return buffer.getvalue()


def _content(header: Mapping[str, Scalar], arrays: Mapping[str, AnyArray]) -> RecordDict:
    packed = {name: pack(value) for name, value in arrays.items()}
    return assemble({"version": VERSION, **header}, packed)


def _checked_header(content: RecordDict) -> Json:
    header = header_of(content)
    version = header.get("version")
    if version != VERSION:
        theirs = version if isinstance(version, int) else "unknown"
        raise MalformedError(
            f"it is in protocol version {theirs}, not {VERSION}; "
            "install the same release of dissd everywhere"
        )
    return header


def _unpacked(content: RecordDict) -> dict[str, AnyArray]:
    return {name: unpack(array) for name, array in arrays_of(content).items()}


def _get(header: Json, key: str, kind: type[S]) -> S:
    value = header.get(key)
    if not isinstance(value, kind):
        raise MalformedError(f"its header lacks '{key}'")
    return value


def _json(header: Json, key: str) -> Json:
    text = _get(header, key, str)
    try:
        value = {} if text == "{}" else json.loads(text)
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise MalformedError(f"its '{key}' is not a JSON object")
    return value
