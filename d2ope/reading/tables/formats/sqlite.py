"""A table or a query of a SQLite database, which is only read."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import frames, limits
from d2ope.reading.tables.names import quoted
from d2ope.util.validation import listed, suggestion

SUFFIXES = (".sqlite", ".sqlite3", ".db3", ".s3db")
MAGIC = b"SQLite format 3\0"
_READING = {
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
}
# Its words for the machine's own time zone.
_LOCAL = "'localtime'"
# A job then tries again, for as long as its `lock_timeout`.
_BUSY_SECONDS = 0.25
_BATCH = 100_000


def read(path: Path, table: str | None, query: str | None) -> pl.DataFrame:
    if query and _LOCAL in query.lower():
        raise InputError(f"With {_LOCAL} the query would depend on the machine. Give an offset.")
    try:
        with closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", _BUSY_SECONDS, uri=True)
        ) as connection:
            statement = query or f"SELECT * FROM {quoted(_table(connection, path, table))}"  # noqa: S608
            connection.set_authorizer(_only_reading)
            return _fetch(connection, statement.strip().rstrip(";"), str(path))
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise TimeoutError(
                f"{path} is locked by a program that writes to it. Try again."
            ) from error
        what = f"The query failed on {path}" if query else f"{path} cannot be read as SQLite"
        raise InputError(f"{what}: {error}. It can only be read, by one SELECT.") from None


def _only_reading(action: int, table: str | None, *_: object) -> int:
    """SQLite asks to update its own schema when it sets up a function such as json_each."""
    is_setting_up = (action, table) == (sqlite3.SQLITE_UPDATE, "sqlite_master")
    return sqlite3.SQLITE_OK if action in _READING or is_setting_up else sqlite3.SQLITE_DENY


def _table(connection: sqlite3.Connection, path: Path, asked: str | None) -> str:
    listing = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name"
    tables: list[str] = [
        name for (name,) in connection.execute(listing) if not name.startswith("sqlite_")
    ]
    found = [name for name in tables if asked is None or name.casefold() == asked.casefold()]
    if len(found) == 1:
        return found[0]
    if asked is None:
        raise InputError(
            f"Say which table of {path} to read, with `table`. It has {listed(tables) or 'none'}."
        )
    raise InputError(
        f"There is no table {asked!r} in {path}. {suggestion(asked, tables, 'tables')}"
    )


def _fetch(connection: sqlite3.Connection, statement: str, where: str) -> pl.DataFrame:
    cursor = connection.execute(statement)
    columns = [name for name, *_ in cursor.description]
    frames.check_shape(0, columns, where)
    counted = f"SELECT count(*) FROM (SELECT 1 FROM ({statement}\n) LIMIT ?)"  # noqa: S608
    (count,) = connection.execute(counted, [limits.most_rows(len(columns)) + 1]).fetchone()
    limits.check_size(count, len(columns), where, exact=False)
    batches = [pl.DataFrame(schema=columns)]
    while rows := cursor.fetchmany(_BATCH):
        batches.append(
            pl.DataFrame(dict(zip(columns, map(_series, zip(*rows, strict=True)), strict=True)))
        )
    return pl.concat(batches, how="vertical_relaxed")


def _series(cells: tuple[Any, ...]) -> pl.Series:
    """A column of SQLite may mix numbers, text and bytes."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {int, float}:
        return pl.Series(cells, dtype=pl.Float64, strict=False)
    if len(kinds) > 1:
        return pl.Series([None if cell is None else str(cell) for cell in cells])
    return pl.Series(cells)
