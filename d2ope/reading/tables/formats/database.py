"""A user's DuckDB table or query. The database is only read, and held only while it is."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import frames, limits, spare
from d2ope.reading.tables.names import quoted
from d2ope.reading.tables.nearby import TimedRows, near_window, time_column
from d2ope.reading.tables.source import Reading, Wanted
from d2ope.util.interrupts import stopped_by
from d2ope.util.validation import listed, suggestion

if TYPE_CHECKING:
    import duckdb

T = TypeVar("T")
# Read-only mode alone would still let SQL write other files and fetch extensions.
SANDBOX: dict[str, str | bool | int | float | list[str]] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "lock_configuration": True,
    "allowed_configs": ["TimeZone", "Calendar"],
}
# DuckDB has no error type for a held file. These are its own words on POSIX and on Windows.
_HELD = ("could not set lock", "file is already open in")


def read(path: Path, table: str | None, query: str | None, reading: Reading) -> pl.DataFrame:
    with _opened(path, table, query, reading, {}) as (rows, where):
        return _selected(rows, reading.wanted, partial(_fetch, where=where))


def count(path: Path, table: str | None, query: str | None, reading: Reading) -> int:
    """How many rows `read` would give."""
    with _opened(path, table, query, reading, {}) as (rows, where):
        near = rows if reading.wanted is None else _near_window(rows, reading.wanted)
        found = _count(near, limits.STREAMED_ROWS.most)
        limits.check_streamed_size(found, len(rows.columns), where, exact=False)
        return found


def batches(
    path: Path,
    table: str | None,
    query: str | None,
    reading: Reading,
    batch_rows: Callable[[pl.DataFrame], int],
    config: Mapping[str, str],
) -> Generator[pl.DataFrame]:
    """`batch_rows` is given the first rows."""

    def tried(rows: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
        if spare.PACKED in rows.columns:
            rows.aggregate(f"max({quoted(spare.PACKED)})").fetchall()
        return _without_intervals(rows)

    with _opened(path, table, query, reading, config) as (rows, _):
        wanted = _selected(rows, reading.wanted, tried)
        yield from map(pl.DataFrame, wanted.to_arrow_reader(batch_rows(wanted.limit(100).pl())))


@contextmanager
def _opened(
    path: Path, table: str | None, query: str | None, reading: Reading, config: Mapping[str, str]
) -> Iterator[tuple[duckdb.DuckDBPyRelation, str]]:
    """A lock held by another process is not bad input, so it stays a DuckDB error."""
    import duckdb

    try:
        with _connected(path, config) as connection, stopped_by(connection.interrupt):
            set_zone(connection, reading.zone)
            statement = _table_query(connection, path, table) if query is None else query
            where = "The query" if query else f"The table in {path}"
            yield _relation(connection, statement, where), where
    except duckdb.ConnectionException as error:
        raise InputError(
            f"{path} is already open in this process. Close that connection, or fetch the rows "
            "with it and pass the frame."
        ) from error
    except duckdb.Error as error:
        if is_held(error):
            raise
        what = f"{path} cannot be read" if query is None else f"The query failed on {path}"
        raise InputError(f"{what}: {reason(error)}") from error


def _connected(path: Path, config: Mapping[str, str]) -> duckdb.DuckDBPyConnection:
    """The sandbox forbids naming a folder to spill to, so it is closed only after `config`."""
    import duckdb

    last = ("enable_external_access", "lock_configuration") if config else ()
    first = {name: value for name, value in SANDBOX.items() if name not in last}
    connection = duckdb.connect(str(path), read_only=True, config={**first, **config})
    for name in last:
        connection.execute(f"SET {name} = {SANDBOX[name]}")
    return connection


def set_zone(connection: duckdb.DuckDBPyConnection, zone: str) -> None:
    """DuckDB would take the machine's time zone and calendar."""
    connection.execute("SET TimeZone = ?", [zone])
    connection.execute("SET Calendar = 'gregorian'")


def is_held(error: Exception) -> bool:
    """Whether another process has the file."""
    return any(words in str(error).lower() for words in _HELD)


def disowns(path: Path) -> bool:
    """Whether DuckDB says that the file is not one of its databases."""
    import duckdb

    try:
        duckdb.connect(f"duckdb:{path}", read_only=True, config=SANDBOX).close()
    except duckdb.Error as error:
        return not (is_held(error) or isinstance(error, duckdb.ConnectionException))
    return False


def reason(error: Exception) -> str:
    """DuckDB's message without its picture of the statement."""
    return " ".join(str(error).split("\n\nLINE")[0].split())


def only_table(path: Path) -> str:
    """The name of the table that `read` takes when it is given none."""
    import duckdb

    with duckdb.connect(str(path), read_only=True, config=SANDBOX) as connection:
        return _only(_tables(connection), path)


def _tables(connection: duckdb.DuckDBPyConnection) -> dict[str, tuple[str, str]]:
    found = connection.execute(
        "SELECT table_schema, table_name FROM information_schema.tables ORDER BY ALL"
    ).fetchall()
    return {
        name if schema == "main" else f"{schema}.{name}": (schema, name) for schema, name in found
    }


def _only(tables: dict[str, tuple[str, str]], path: Path) -> str:
    own = [name for name, (schema, _) in tables.items() if schema != "ope"]
    if len(own) != 1:
        raise InputError(
            f"Say which table of {path} to read, with `table`. It has {listed(own) or 'none'}."
        )
    return own[0]


def _table_query(connection: duckdb.DuckDBPyConnection, path: Path, table: str | None) -> str:
    tables = _tables(connection)
    columns = _only(tables, path) if table is None else table
    for shown, (schema, name) in tables.items():
        spellings = {shown, f"{schema}.{name}", quoted(name), f"{quoted(schema)}.{quoted(name)}"}
        if columns.casefold() in {spelling.casefold() for spelling in spellings}:
            return f"FROM {quoted(schema)}.{quoted(name)}"
    hint = suggestion(columns, tables, "tables")
    raise InputError(f"There is no table {columns!r} in {path}. {hint}")


def _as_subquery(query: str) -> str:
    """A statement without its semicolons, and with any closing comment ended."""
    import duckdb

    text = bytearray(query.encode())
    for offset, kind in duckdb.tokenize(query):
        if kind == duckdb.token_type.operator and text[offset : offset + 1] == b";":
            text[offset] = ord(" ")
    return text.decode() + "\n"


def _relation(
    connection: duckdb.DuckDBPyConnection, query: str, where: str
) -> duckdb.DuckDBPyRelation:
    import duckdb

    statements = connection.extract_statements(query)
    if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
        raise InputError("`query` must be one SELECT statement: the log is only ever read.")
    rows = connection.sql(_as_subquery(query))
    frames.check_shape(0, rows.columns, where)
    return rows


def _selected(
    rows: duckdb.DuckDBPyRelation,
    selection: Wanted | None,
    fetch: Callable[[duckdb.DuckDBPyRelation], T],
) -> T:
    import duckdb

    if selection is None:
        return fetch(rows)
    kinds = _kinds(rows)
    columns = selection.columns(rows.columns)
    # A record's fields become columns later, and any of them may be wanted.
    kept = [name for name, kind in kinds.items() if name in columns or kind.startswith("STRUCT")]
    rows, wanted = _near_window(rows, selection), ", ".join(map(quoted, kept))
    others = [name for name, kind in kinds.items() if name not in kept and _is_plain(kind)]
    # A column that only the checks read must not stop a run, even if the query fails on it.
    with suppress(duckdb.Error):
        if others:
            packed = _packed(rows, selection, kept, others[: spare.MOST_COLUMNS])
            return fetch(rows.project(f"{wanted}, {packed}"))
    return fetch(rows.project(wanted))


def _kinds(rows: duckdb.DuckDBPyRelation) -> dict[str, str]:
    return {name: str(kind) for name, kind in zip(rows.columns, rows.types, strict=True)}


def _is_plain(kind: str) -> bool:
    return not kind.endswith("]") and not kind.startswith(("MAP", "UNION", "BLOB"))


def _packed(
    rows: duckdb.DuckDBPyRelation, selection: Wanted, kept: list[str], others: list[str]
) -> str:
    """SQL for the column `spare.PACKED`."""
    (count,) = rows.aggregate("count(*)").fetchall()[0]
    owner = selection.role("unit", kept) or selection.role("episode", kept)
    is_sampled = (
        f"hash({', '.join(map(quoted, owner or kept))}) % {count // spare.SAMPLE_ROWS + 1} = 0"
    )
    if not owner and selection.needs_past:
        is_sampled = f"row_number() OVER () <= {spare.SAMPLE_ROWS}"
    fields = ", ".join(
        f"{quoted(name)} := left(CAST({quoted(name)} AS VARCHAR), {spare.LONGEST_TEXT})"
        for name in others
    )
    packed = f"CAST(to_json(struct_pack({fields})) AS VARCHAR)"
    return f"CASE WHEN {is_sampled} THEN {packed} END AS {quoted(spare.PACKED)}"


def _near_window(rows: duckdb.DuckDBPyRelation, selection: Wanted) -> duckdb.DuckDBPyRelation:
    time, kinds = time_column(selection, rows.columns), _kinds(rows)
    if time is None or not kinds[time].startswith(("DATE", "TIMESTAMP")):
        return rows

    def only(statement: str) -> float | None:
        answer = rows.query("d2ope_log", statement)
        assert answer is not None
        ((found,),) = answer.fetchall()
        return None if found is None else float(found)

    text_columns = [name for name, kind in kinds.items() if kind == "VARCHAR"]
    timed = TimedRows(only, "d2ope_log", f"epoch({quoted(time)})", "{}", "{}", text_columns)
    return rows.filter(near_window(timed, selection, rows.columns))


def _count(rows: duckdb.DuckDBPyRelation, most: int) -> int:
    """The number of rows. It stops counting just past `most`."""
    return int(rows.limit(most + 1).aggregate("count(*)").fetchall()[0][0])


def _fetch(rows: duckdb.DuckDBPyRelation, where: str) -> pl.DataFrame:
    width = len(rows.columns)
    limits.check_size(_count(rows, limits.most_rows(width)), width, where, exact=False)
    frame: pl.DataFrame = _without_intervals(rows).pl()
    return frame


def _without_intervals(rows: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
    """Arrow's interval has no counterpart in polars."""
    pairs = zip(map(quoted, rows.columns), rows.types, strict=True)
    return rows.project(", ".join(f"{_as_seconds(name, kind)} AS {name}" for name, kind in pairs))


def _as_seconds(value: str, kind: Any) -> str:
    if not re.search(r"\bINTERVAL\b", str(kind)) or kind.id == "enum":
        return value
    if kind.id == "struct":
        fields = [(quoted(name), own) for name, own in kind.children]
        parts = (f"{name} := {_as_seconds(f'{value}.{name}', own)}" for name, own in fields)
        return f"struct_pack({', '.join(parts)})"
    return f"epoch({value})" if kind.id == "interval" else f"CAST({value} AS VARCHAR)"
