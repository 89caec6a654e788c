"""Reading a site's table from a file, a DataFrame or arrays."""

import gzip
import io
import os
import stat
import zlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from dissd.data.read.arrays import array_table
from dissd.data.read.options import Reading
from dissd.data.tables import limits
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.wording import listed

_DETECT = Reading()


def read_table(
    path: str | os.PathLike[str], reading: Reading = _DETECT, needed: Collection[str] | None = None
) -> Table:
    """A CSV, Excel, Parquet, Stata, SPSS or SAS file. It may lack columns that are not `needed`."""
    from dissd.data.read.formats import format_of, read_format
    from dissd.data.read.text.delimited import read_delimited  # Arrays of numbers need no pandas.

    path = Path(path)
    try:
        data = file_contents(path)
        name = format_of(data, path.suffix)
        if name is None:
            table = read_delimited(data, reading, path.name, needed)
        else:
            table = read_format(name, data, reading, path.name)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error.message}", private=error.private) from None
    return _note_unlisted(table, reading)


def as_table(
    source: Any, reading: Reading = _DETECT, needed: Collection[str] | None = None
) -> Table:
    """A path, a DataFrame, a 2-D array, an (X, y) pair or a Table."""
    if isinstance(source, str | os.PathLike):
        return read_table(source, reading, needed)
    if isinstance(source, Table):
        table = source
    elif isinstance(source, tuple | list) and len(source) == 2 and _is_matrix(source[0]):
        table = array_table(*source)
    elif hasattr(source, "columns"):
        from dissd.data.read.frames import frame_table

        return _note_unlisted(frame_table(source, "", reading), reading)
    else:
        table = array_table(source)
    if reading.codebook is None and not reading.missing:
        return table
    from dissd.data.read.columns.cells import compacted, settle

    columns = {name: compacted(settle(name, table.column(name), reading)) for name in table.columns}
    details = {key: getattr(table, key) for key in ("source", "notes", "outcome", "lines", "codes")}
    return Table.from_columns(columns, len(table), **details)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and hasattr(value[0], "__len__")
    return hasattr(value, "shape")


def file_contents(path: Path) -> bytes:
    """The bytes of a file within the size limit, unpacked if it is gzip."""
    too_large = InputError(
        f"it is larger than the limit of {limits.FILE_BYTES // 1024**3} GB; "
        "export only the columns that the study needs"
    )
    try:
        details = path.stat()
        if details.st_size > limits.FILE_BYTES:
            raise too_large
        with path.open("rb") as file:
            data = file.read() if stat.S_ISREG(details.st_mode) else _bounded(file)
        if data.startswith(b"\x1f\x8b"):
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("its compressed contents are damaged; export it again") from None
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except IsADirectoryError:
        raise InputError("it is a folder; name the files in it") from None
    except OSError as error:
        raise InputError(str(error.strerror).lower()) from None
    if len(data) > limits.FILE_BYTES:
        raise too_large
    return data


def _bounded(stream: io.BufferedIOBase) -> bytes:
    """A stream's bytes, up to just past the limit."""
    buffer = io.BytesIO()
    while buffer.tell() <= limits.FILE_BYTES and (chunk := stream.read(1 << 20)):
        buffer.write(chunk)
    return buffer.getvalue()


def _note_unlisted(table: Table, reading: Reading) -> Table:
    book = reading.codebook
    if book is None or book.partial:
        return table
    unlisted = [name for name in table.plain_columns if book.entry(name) is None]
    if not unlisted:
        return table
    note = (
        f"the codebook does not list {listed('column', unlisted)}; unless it says partial = true, "
        "only its own columns are candidates"
    )
    return replace(table, notes=(*table.notes, note))
