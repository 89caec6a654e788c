"""The files of Stata, SPSS and SAS."""

import io
import itertools
import re
import struct
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dissd.data.read.columns.decimals import untruncated
from dissd.data.read.encodings import find_encoding
from dissd.data.read.frames import Metadata
from dissd.data.read.options import Reading
from dissd.data.tables.column import Kind
from dissd.data.tables.names import choose
from dissd.data.tables.storage import check_size
from dissd.support.errors import InputError
from dissd.support.wording import quoted

_READSTAT = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_BYTES = "ISO-8859-1"
"""Under this encoding each byte is one character, so text can be decoded again afterwards."""
_CARD = 80
_XPORT_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 |LIBRARY|LIBV8  ) ?HEADER RECORD!")
_POR_WEIGHT = re.compile(rb"4[0-9A-T]+/(?:5[0-9A-T]+/)?6([1-8])/([A-Z@#$][\w.@#$]*)")


def read_package(name: str, data: bytes, reading: Reading) -> tuple[pd.DataFrame, Metadata]:
    if name == "Stata":
        return _read_stata(data, reading)
    if name == "SAS transport":
        data = _one_member(data, reading.sheet)
    frame, metadata = _read_with_readstat(name, data, reading)
    if weight := _case_weight(name, data):
        metadata.notes.append(
            f"the file is saved with case weights in column '{weight}', which count only if "
            "--weights names it, and then as sampling weights"
        )
    return frame, metadata


def _read_stata(data: bytes, reading: Reading) -> tuple[pd.DataFrame, Metadata]:
    def read(*, dates: bool) -> tuple[pd.DataFrame, Any, Any]:
        settings: Any = {"convert_dates": dates, "convert_categoricals": False, "iterator": True}
        reader: Any = pd.read_stata(io.BytesIO(data), **settings)
        with reader:
            return reader.read(), reader.value_labels(), reader

    metadata = Metadata()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            frame, label_sets, reader = read(dates=True)
        except (ValueError, OverflowError, NotImplementedError):
            frame, label_sets, reader = read(dates=False)
            for column, shown in zip(frame.columns, reader._fmtlist, strict=True):
                if re.match(r"%-?[td]", shown) and frame[column].dtype.kind in "fi":
                    metadata.kinds[column] = Kind.DATE
    # pandas offers no public way to learn which set of labels a column has.
    sets = zip(frame.columns, reader._lbllist, strict=True)
    metadata.value_labels = {column: label_sets[key] for column, key in sets if key in label_sets}
    # Stata before release 14 states no encoding, and pandas warns when a later file is not UTF-8.
    if reader._format_version < 118 or any(w.category is UnicodeWarning for w in caught or ()):
        frame = _decode(frame, metadata, reading.encoding)
    return frame, metadata


def _read_with_readstat(name: str, data: bytes, reading: Reading) -> tuple[pd.DataFrame, Metadata]:
    import pyreadstat

    def read(**settings: Any) -> Any:
        return getattr(pyreadstat, _READSTAT[name])(io.BytesIO(data), **settings)

    metadata, stated = Metadata(), None
    as_bytes = name == "SAS transport" or (name != "SPSS portable" and bool(reading.encoding))
    settings = {"encoding": _BYTES} if as_bytes else {}
    try:
        frame, details = read(**settings)
    except Exception:
        if name != "SPSS portable":
            as_bytes, settings = True, {"encoding": _BYTES}
            stated = _stated_encoding(read)
        frame, details = read(**settings, disable_datetime_conversion=True)
        dates = _dates(read, settings, frame, list(frame.select_dtypes("number").columns))
        metadata.kinds |= dict.fromkeys(dates, Kind.DATE)
    check_size(*frame.shape)
    for column in frame.select_dtypes("float").columns:
        # SAS may store a number in fewer than 8 bytes, and a portable file rounds it in base 30.
        width = details.variable_storage_width.get(column) if "SAS" in name else 8
        if name == "SPSS portable" or 2 < (width or 8) < 8:
            bits = 44 if name == "SPSS portable" else 8 * width - 12
            frame[column] = untruncated(frame[column].to_numpy(), bits)
    metadata.value_labels = details.variable_value_labels
    return _decode(frame, metadata, reading.encoding or stated) if as_bytes else frame, metadata


def _stated_encoding(read: Callable[..., Any]) -> str | None:
    try:
        encoding: str | None = read(metadataonly=True)[1].file_encoding
        "".encode(encoding or "")
    except Exception:
        return None
    return encoding


def _dates(
    read: Callable[..., Any], settings: dict[str, str], plain: pd.DataFrame, names: list[str]
) -> list[str]:
    """The numeric columns that are dates, found by halves where some are out of range."""
    if not names:
        return []
    try:
        frame = read(**settings, usecols=names)[0]
    except Exception:
        if len(names) == 1:
            return names
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        return [name for half in halves for name in _dates(read, settings, plain, half)]
    return [name for name in frame.columns if frame[name].dtype != plain[name].dtype]


def _decode(frame: pd.DataFrame, metadata: Metadata, encoding: str | None) -> pd.DataFrame:
    """Text that was read byte for byte, under its true encoding. A misfit spoils one column."""
    texts = {
        name: [cell for cell in frame[name].unique() if isinstance(cell, str)]
        for name in frame.columns
        if frame[name].dtype.kind not in "fiumM"
    }
    labels = metadata.value_labels
    everything = itertools.chain(
        frame.columns, *texts.values(), *(v.values() for v in labels.values())
    )
    odd = "\n".join(text for text in everything if not text.isascii() and max(text) <= "\xff")
    if not odd:
        return frame
    chosen = encoding or find_encoding(odd.encode(_BYTES).replace(b"\0", b""), metadata.notes)

    def decoded(text: Any, errors: str = "strict") -> Any:
        is_bytes = isinstance(text, str) and max(text, default="") <= "\xff"
        return text.encode(_BYTES).decode(chosen, errors) if is_bytes else text

    value_labels = {}
    for name in frame.columns:
        try:
            own = {decoded(code): decoded(text) for code, text in labels.get(name, {}).items()}
            value_labels[decoded(name, "replace")] = own
            if texts.get(name):
                frame[name] = frame[name].map({text: decoded(text) for text in texts[name]})
        except UnicodeError:
            frame[name], metadata.kinds[name] = np.nan, Kind.UNREADABLE
    metadata.value_labels = value_labels
    metadata.kinds = {decoded(name, "replace"): kind for name, kind in metadata.kinds.items()}
    return frame.rename(columns=lambda name: decoded(name, "replace"))


def _one_member(data: bytes, wanted: str | None) -> bytes:
    """A transport file with one of its data sets, since the library would run them together."""
    headers = [m for m in _XPORT_HEADER.finditer(data) if m.start() % _CARD == 0]
    ends = [*(m.start() for m in headers[1:]), len(data)]
    members = [(m, end) for m, end in zip(headers, ends, strict=False) if m[1].startswith(b"MEM")]
    if len(members) < 2:
        return data
    names = [
        data[m.start() + 2 * _CARD + 8 :][: 32 if b"V8" in m[1] else 8].decode(_BYTES).strip()
        for m, _ in members
    ]
    if wanted is None:
        raise InputError(f"it holds the data sets {quoted(names)}; choose one with --sheet")
    header, end = members[choose(wanted, names, "data set")]
    return data[: members[0][0].start()] + data[header.start() : end]


def _case_weight(name: str, data: bytes) -> str | None:
    """The column of SPSS's WEIGHT BY, which the library does not report."""
    if name == "SPSS portable":
        found = _POR_WEIGHT.search(re.sub(rb"[\r\n]", b"", data[:2000]), 464)
        return found[2][: int(found[1])].decode() if found else None
    if name != "SPSS":
        return None
    order = "<" if struct.unpack_from("<i", data, 64)[0] in (2, 3) else ">"
    (index,), start, short = struct.unpack_from(order + "i", data, 76), 176, b""
    for _ in range(index):
        record, _, has_label, missing, short = struct.unpack_from(order + "4i8x8s", data, start)
        if record != 2:
            return None
        start += 32
        if has_label:
            start += 4 + (struct.unpack_from(order + "i", data, start)[0] + 3) // 4 * 4
        start += 8 * abs(missing)
    if not (short := short.strip()):
        return None
    long = re.compile(rb"(?<![\w.])" + re.escape(short) + rb"=([^\x00-\x20]+)").search(data, start)
    return (long[1] if long else short).decode(errors="replace")
