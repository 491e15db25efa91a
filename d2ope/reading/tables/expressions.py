"""A user's SQL expression, worked out for each row of a frame with no access to anything else."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import names
from d2ope.reading.tables.formats import database

if TYPE_CHECKING:
    import duckdb

QUOTING = "Put text in single quotes, and a name with spaces or signs in double quotes."
# Windows, subqueries, comments that could hide them, and what draws or tells the time.
_ACROSS_ROWS = re.compile(
    r"(?i)\b(over|select|random|setseed|\w*uuid\w*|now|today|\w*current_\w+)\b|\(\s*from\b|--|/\*"
)


def evaluate(expression: str, frame: pl.DataFrame, zone: str) -> pl.Series:
    """Raises `InputError` with DuckDB's own words, for the caller to add a remedy to."""
    import duckdb

    position = "row " + "_" * max(map(len, frame.columns), default=0)
    numbered = pl.DataFrame({position: pl.int_range(frame.height, eager=True)}).hstack(
        frame.with_columns(pl.selectors.float().fill_nan(None)).get_columns()
    )
    try:
        with _empty_database().cursor() as connection:
            database.set_zone(connection, zone)
            connection.execute("SELECT setseed(0)").fetchall()
            rows = connection.from_arrow(numbered.to_arrow())
            value = duckdb.SQLExpression(expression).alias("value")
            number = duckdb.SQLExpression(names.quoted(position))
            found: pl.DataFrame = rows.select(number, value).pl()
    except duckdb.Error as error:
        words = database.reason(error)
        raise InputError(words if words.endswith((".", "!", "?")) else f"{words}.") from None
    if found.shape != (frame.height, 2):
        raise InputError("It must give one value for each row.")
    return found.sort(position).to_series(1)


@cache
def _empty_database() -> duckdb.DuckDBPyConnection:
    """Opening one takes longer than most expressions do. Each has a session of its own in it."""
    import duckdb

    return duckdb.connect(config={"threads": 1, **database.SANDBOX})


def is_row_by_row(expression: str) -> bool:
    """Whether it surely gives the same for a row, whichever others it is worked out with."""
    return not _ACROSS_ROWS.search(re.sub(r"'[^']*'", "", expression))


def columns_named(expression: str, columns: Sequence[str]) -> list[str]:
    """The columns that it could read. It errs towards too many."""
    text = expression.casefold().replace('""', '"')
    if re.search(r"\bcolumns\s*\(", text):
        return list(columns)
    return [
        name for name in columns if re.search(rf"(?<!\w){re.escape(name.casefold())}(?!\w)", text)
    ]


def literal(value: object) -> str:
    """A value as SQL spells it."""
    if isinstance(value, bool | int | float):
        return str(value).lower()
    return "'" + str(value).replace("'", "''") + "'"


def column(name: str) -> str:
    """A column's name as SQL spells it, with quotes only if it may need them."""
    is_plain = re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name.lower() not in _reserved()
    return name if is_plain else names.quoted(name)


@cache
def _reserved() -> set[str]:
    import duckdb

    with duckdb.connect() as connection:
        words = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category != 'unreserved'"
        return {word for (word,) in connection.execute(words).fetchall()}
