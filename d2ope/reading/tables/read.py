"""The one reader behind Python, the commands and the flow."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import arrow_streams, folders, frames, limits
from d2ope.reading.tables.formats import (
    columnar,
    delta,
    sheets,
    sqlite,
    statistical,
    text,
    trajectories,
)
from d2ope.reading.tables.formats import database as duck
from d2ope.reading.tables.parts import read_files
from d2ope.reading.tables.remote.fetch import fetched
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.validation import nearest

_DATABASES = (".duckdb", ".ddb", ".db")
_FILES = (
    *columnar.PARQUET,
    *columnar.ARROW,
    *folders.JSON,
    *trajectories.SUFFIXES,
    *statistical.STATA,
    ".csv",
    ".tsv",
)
# `table` names a part of these.
_BOOKS = (*sheets.SUFFIXES, *statistical.R)


def read(
    source: Source, database: Path | None = None, reading: Reading | None = None
) -> pl.DataFrame:
    """The rows of `source`. With no path of its own, its table or query is in `database`."""
    reading = reading or Reading()
    with fetched(source, reading) as local:
        if (path := local_path(local, database)) is None:
            raise InputError("A `table` or `query` needs the path of a DuckDB database.")
        with reading_errors(path):
            return frames.tidy(_read(path, local, reading), str(path))


def local_path(source: Source, database: Path | None) -> Path | None:
    place = source.path or database
    # Path's own raises on an unknown user.
    return Path(os.path.expanduser(place)) if isinstance(place, Path) else None  # noqa: PTH111


def _read(path: Path, source: Source, reading: Reading) -> pl.DataFrame:
    if source.path is None or is_database(path, source):
        return duck.read(_existing(path), source.table, source.query, reading)
    if is_sqlite(path):
        return sqlite.read(_existing(path), source.table, source.query)
    if (data := trajectories.minari_folder(path)) is not None:
        return trajectories.read_minari(data)
    if path.is_dir() and delta.is_table(path):
        found = delta.current(path, reading)
        if isinstance(found, pl.DataFrame):
            return found
        if not found:
            raise limits.empty_file(path)
        return read_files(found, path, reading, may_differ=True)
    if path.is_dir() or folders.is_pattern(path):
        files = folders.files_at(path, reading.notes)
        return read_files(
            folders.with_keys(files, root := folders.root_of(path)), root, reading, source.table
        )
    return read_files({_existing(path): {}}, path.parent, reading, source.table)


def as_frame(table: Any, what: str, reading: Reading | None = None) -> pl.DataFrame:
    """A frame, a path or a `Source`, as a polars frame."""
    where = f"The {what}"
    if isinstance(table, str | os.PathLike):
        table = Source.at(table)
    if isinstance(table, Source):
        return read(table, reading=reading)
    if isinstance(table, pl.LazyFrame):
        frames.check_shape(
            table.select(pl.len()).collect().item(), [*table.collect_schema()], where
        )
        table = table.collect()
    elif frames.is_pandas(table):
        table = frames.from_pandas(table, where)
    elif arrow_streams.is_stream(table):
        table = arrow_streams.whole(table, where)
    if not isinstance(table, pl.DataFrame):
        raise InputError(
            f"`{what}` is of type {type(table).__name__}: give a pandas or polars frame, a path, "
            "an address or an Arrow stream."
        )
    return frames.tidy(table, where)


@contextmanager
def reading_errors(path: object) -> Iterator[None]:
    """Turn whatever a damaged or unreadable file raises into one message."""
    try:
        yield
    except (InputError, ConnectionError, TimeoutError):
        raise
    except (
        *text.DAMAGE,
        OSError,
        ValueError,
        struct.error,
        pa.ArrowException,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"{path} cannot be read: {reason}") from error


def is_database(path: Path, source: Source) -> bool:
    """Whether it is to be read as DuckDB's."""
    suffix = text.suffix(path)
    if (
        suffix not in _DATABASES
        and source.query is None
        and (source.table is None or suffix in _BOOKS)
    ):
        return False
    if suffix in (*_FILES, *_BOOKS):
        raise InputError(f"{path} is not a DuckDB database, so leave out `table` and `query`.")
    return not is_sqlite(path)


def is_sqlite(path: Path) -> bool:
    suffix = text.suffix(path)
    if suffix in sqlite.SUFFIXES:
        return True
    if suffix in (*_FILES, *_BOOKS) or not path.is_file():
        return False
    # Opening a file would drop this process's own lock on it, so DuckDB is asked first.
    return duck.disowns(path) and text.first_bytes(path, len(sqlite.MAGIC)) == sqlite.MAGIC


def _existing(path: Path) -> Path:
    if not path.exists():
        beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        close = nearest(path.name, beside)
        raise InputError(
            f"There is no file {path}." + (f" Did you mean {close!r}?" if close else "")
        )
    return path
