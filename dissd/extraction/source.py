"""Opening a folder of files, a database's file or its URL, for reading only."""

import os
import secrets
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import parse_qsl, unquote, urlsplit

import ibis
import pyarrow as pa

from dissd.support.errors import DissdError, InputError
from dissd.support.wording import quoted

Expr: TypeAlias = Any
"""An Ibis table or value."""
Finder: TypeAlias = Callable[[str], list[Callable[[], Expr]]]
"""Given a name in lower case, a way to open each table of that name."""

_MEMORY = "900MB"
"""Beyond it DuckDB spills to a temporary folder."""
_SUFFIXES = (".parquet", ".csv", ".csv.gz", ".tsv", ".tsv.gz", ".txt")
_GAPS = ["", "NA", "N/A", "n/a", "NaN", "NULL", "\\N"]
_READ_ONLY = "-c default_transaction_read_only=on"
_SESSION = "-c enable_nestloop=off -c jit=off -c work_mem=128MB"
"""Every join is of whole tables, whose sizes PostgreSQL misjudges once a column is cast."""
_BATCH = 100_000


@dataclass(frozen=True)
class Source:
    backend: Any
    find: Finder
    is_scratch: bool = False
    """Whether the engine is this process's own DuckDB, which may keep an interim table."""

    def table(self, name: str) -> Expr | None:
        found = self.find(name.casefold())
        if len(found) > 1:
            raise InputError(f"the source has {len(found)} tables named '{name}'; keep one")
        with reading(f"table '{name}'"):
            return found[0]() if found else None

    def kept(self, table: Expr) -> Expr:
        """A table that many queries use."""
        if not self.is_scratch:
            return table
        return self.backend.create_table(f"kept_{secrets.token_hex(4)}", table, temp=True)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Each engine has its own errors, which may quote a cell or a connection's settings."""
    try:
        yield
    except (DissdError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).partition("\n\n")[0].split())
        if password := os.environ.get("PGPASSWORD"):
            cause = cause.replace(password, "…")
        raise InputError(f"cannot read {what}", private=cause[:300]) from None


@contextmanager
def open_source(source: Any) -> Iterator[Source]:
    if isinstance(source, ibis.BaseBackend):
        yield Source(source, partial(_in_database, source, [None]))
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError("the source must be a path, a database's URL or an Ibis connection")
    scheme, is_url, rest = str(source).partition("://")
    with ExitStack() as stack:
        with reading("the source"):
            if not is_url or scheme in ("duckdb", "sqlite"):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dissd-"))
                opened = _local(Path(rest if is_url else source), Path(scratch))
            else:
                opened = _remote(str(source))
        stack.callback(opened.backend.disconnect)
        yield opened


def _remote(text: str) -> Source:
    try:
        url = urlsplit(text)
        port, settings = url.port, dict(parse_qsl(url.query))
    except ValueError:  # Its text could quote a password.
        raise InputError("the URL must be like postgresql://user@host:5432/database") from None
    if url.password is not None or "password" in text.casefold().partition("?")[2]:
        raise InputError(
            "the URL holds a password, which other users of this machine can see; take it out, "
            "and set the environment variable PGPASSWORD"
        )
    if url.scheme == "pyspark":
        return Source(spark := ibis.connect(text), partial(_in_database, spark, [None]))
    if url.scheme not in ("postgres", "postgresql"):
        raise InputError("the URL must begin with postgresql:// or pyspark://")
    database, _, schemas = unquote(url.path[1:]).partition("/")
    backend = ibis.postgres.connect(
        host=url.hostname,
        port=port,
        user=url.username and unquote(url.username),
        database=database or None,
        **settings | {"options": f"{_SESSION} {settings.get('options', '')} {_READ_ONLY}"},
    )
    return Source(
        backend, partial(_in_database, backend, schemas.split(",") if schemas else [None])
    )


def _in_database(backend: Any, schemas: list[Any], name: str) -> list[Callable[[], Expr]]:
    """Only names that the database itself has listed go back to it."""
    schema, _, name = name.rpartition(".")
    with reading("the list of tables"):
        if schema:
            schemas = [known for known in backend.list_databases() if known.casefold() == schema]
        for place in schemas:
            tables = [one for one in backend.list_tables(database=place) if one.casefold() == name]
            if tables:
                return [partial(backend.table, one, database=place) for one in tables]
    return []


def _local(path: Path, scratch: Path) -> Source:
    connect = partial(
        ibis.duckdb.connect,
        memory_limit=_MEMORY,
        temp_directory=str(scratch / "spill"),
        preserve_insertion_order=False,
        autoinstall_known_extensions=False,
    )
    if not path.exists():
        raise InputError(f"there is no folder or file '{path}'")
    if path.is_dir():
        return Source(files := connect(), partial(_in_folder, files, path), True)
    with path.open("rb") as file:
        start = file.read(16)
    if start == b"SQLite format 3\0":
        return Source(copies := connect(), partial(_in_sqlite, copies, path), True)
    if start[8:12] != b"DUCK":
        raise InputError(
            f"'{path}' is no DuckDB or SQLite file; for CSV or Parquet, name the folder"
        )
    backend = connect(path, read_only=True)
    return Source(backend, partial(_in_database, backend, [None]), True)


def _in_folder(backend: Any, folder: Path, name: str) -> list[Callable[[], Expr]]:
    names = {name + suffix for suffix in _SUFFIXES}
    paths = sorted(folder.iterdir())
    found = [
        p for p in paths if p.name.casefold() in names or (p.name.casefold() == name and p.is_dir())
    ]
    return [partial(_file, backend, path) for path in found]


def _file(backend: Any, path: Path) -> Expr:
    if path.is_dir():
        if not (parts := sorted(path.rglob("*.parquet"))):
            raise InputError(f"the folder {quoted([str(path)])} holds no Parquet file")
        return backend.read_parquet(parts, union_by_name=True)
    if path.suffix.casefold() == ".parquet":
        return backend.read_parquet(path)
    # As text, so that no type is guessed from the first rows. No row is passed over.
    return backend.read_csv(path, header=True, all_varchar=True, nullstr=_GAPS, skip=0, comment="")


def _in_sqlite(backend: Any, path: Path, name: str) -> list[Callable[[], Expr]]:
    with closing(_sqlite(path)) as database, reading("the list of tables"):
        listing = database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
        return [
            partial(_copied, backend, path, one) for (one,) in listing if one.casefold() == name
        ]


def _sqlite(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)


def _copied(backend: Any, path: Path, name: str) -> Expr:
    """A SQLite table as text. DuckDB's own reader is an extension that it would download."""

    def escaped(identifier: str) -> str:
        return '"' + identifier.replace('"', '""') + '"'

    def as_text(column: str) -> str:
        cell, text = escaped(column), f"CAST({escaped(column)} AS TEXT)"
        if not column.casefold().endswith("date"):
            return text
        # OHDSI's tools store a date in SQLite as seconds since 1970.
        is_seconds = f"typeof({cell}) IN ('real', 'integer') AND {cell} % 86400 = 0"
        return f"CASE WHEN {is_seconds} THEN date({cell}, 'unixepoch') ELSE {text} END"

    with closing(_sqlite(path)) as database:
        columns = [row[1] for row in database.execute(f"PRAGMA table_info({escaped(name)})")]
        rows = database.execute(f"SELECT {', '.join(map(as_text, columns))} FROM {escaped(name)}")
        schema = pa.schema([(column, pa.string()) for column in columns])
        parts = iter(partial(rows.fetchmany, _BATCH), [])
        batches = (pa.record_batch(list(zip(*part, strict=True)), schema=schema) for part in parts)
        copy = backend.con.from_arrow(pa.RecordBatchReader.from_batches(schema, batches))
        copy.create(own := f"copy_{len(backend.list_tables())}")
    return backend.table(own)
