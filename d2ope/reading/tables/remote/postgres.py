"""A table or a query of PostgreSQL, read in Arrow batches from one read-only snapshot."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from time import sleep
from typing import Any, NamedTuple

import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import extras, frames, spare
from d2ope.reading.tables.names import quoted
from d2ope.reading.tables.nearby import TimedRows, near_window, time_column
from d2ope.reading.tables.source import Reading
from d2ope.util.urls import Url
from d2ope.util.validation import listed, suggestion

PAUSES = (0.5, 1.0, 2.0)
CONNECT_SECONDS = 10
_SESSION = (
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY",
    # Either would change the order of a table's rows from one run to the next.
    "SET LOCAL synchronize_seqscans = off",
    "SET LOCAL max_parallel_workers_per_gather = 0",
)
_UNREACHABLE = re.compile(
    r"(?i)connection refused|timeout expired|timed out|closed the connection|no route"
    r"|terminating connection|starting up|shutting down|in recovery|too many (clients|connections)"
    r"|could not (receive|send)|unreachable"
    r"|connection (reset|to server was lost)|no connection|temporary failure|is the server running"
)
_AS_THEY_ARE = ("bool", "int2", "int4", "int8", "float4", "float8")
_TIMES = ("date", "timestamp", "timestamptz")


class _Column(NamedTuple):
    """`kind` is the name of its type, or of its elements' type."""

    name: str
    kind: str
    is_array: bool


def batches(url: Url, table: str | None, query: str | None, reading: Reading) -> Iterator[pa.Table]:
    """The rows in batches. There is at least one, though it may be empty."""
    what = f"The query failed on {url}" if query else f"{url} cannot be read"
    with _connected(url) as cursor, _faults(url, what):
        for statement in _SESSION:
            cursor.execute(statement)
        _rows(cursor, "SELECT set_config('TimeZone', $1, true)", reading.zone)
        # Inside brackets it can be nothing but one SELECT.
        inner = query.strip().rstrip("; \t\r\n") if query else _table_query(cursor, url, table)
        source = f"({inner}\n) AS log"
        columns = _columns(cursor, source, str(url))
        names = [one.name for one in columns]
        used, labels = reading.used(names), reading.labels(names)
        selected = [_selected(one, one.name in used, one.name in labels) for one in columns]
        condition = _near_window(cursor, source, columns, reading)
        cursor.execute(f"SELECT {', '.join(selected)} FROM {source} WHERE {condition}")  # noqa: S608
        stream = cursor.fetch_record_batch()
        yield stream.schema.empty_table()
        yield from map(pa.table, stream)


@contextmanager
def _connected(url: Url) -> Iterator[Any]:
    driver = extras.require("adbc_driver_postgresql.dbapi", "postgres", "Reading PostgreSQL")
    address = url.revealed
    if "connect_timeout=" not in address:
        address += f"{'&' if '?' in address else '?'}connect_timeout={CONNECT_SECONDS}"
    for pause in (*PAUSES, None):
        try:
            with _faults(url, f"{url} refused the login"):
                connection = driver.connect(address)
            break
        except ConnectionError:
            if pause is None:
                raise
            sleep(pause)
    cursor = connection.cursor()
    try:
        yield cursor
    finally:
        # A connection that broke cannot be closed politely, and its first error matters more.
        with suppress(driver.Error), closing(connection):
            cursor.close()


@contextmanager
def _faults(url: Url, what: str) -> Iterator[None]:
    from adbc_driver_manager import Error

    try:
        yield
    except (Error, OSError, pa.ArrowException) as error:
        words = re.sub(r"^\w+: |\[libpq\] ", "", re.split(r"\n(LINE|Query was)", str(error))[0])
        said = url.scrubbed(" ".join(words.split())).rstrip(".")
        if _UNREACHABLE.search(words) and not re.search("authentication|not exist", words):
            raise ConnectionError(
                f"The server at {url} did not answer, or broke off. No part of the log was used. "
                f"Check that it is up, and run again. It said: {said}."
            ) from None
        remedy = (
            "Check the user, the database and the password, which may be in PGPASSWORD."
            if what.endswith("login")
            else "It can only be read, by one SELECT."
        )
        raise InputError(f"{what}: {said}. {remedy}") from None


def _rows(cursor: Any, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
    cursor.execute(statement, parameters or None)
    return list(cursor.fetchall())


def _table_query(cursor: Any, url: Url, asked: str | None) -> str:
    found = _rows(
        cursor,
        "SELECT nspname::text, relname::text, pg_table_is_visible(c.oid) FROM pg_class c "
        "JOIN pg_namespace n ON n.oid = relnamespace WHERE relkind IN ('r', 'v', 'm', 'p', 'f') "
        "AND nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY 1, 2",
    )
    spellings = {f"{schema}.{name}": (schema, name) for schema, name, _ in found}
    spellings |= {name: (schema, name) for schema, name, is_visible in found if is_visible}
    shown = [name if is_visible else f"{schema}.{name}" for schema, name, is_visible in found]
    if asked is None and len(shown) != 1:
        raise InputError(
            f"Say which table of {url} to read, with `table`. It has {listed(shown) or 'none'}."
        )
    asked = asked or shown[0]
    for spelling in (asked, asked.replace('"', ""), asked.lower()):
        if spelling in spellings:
            return f"TABLE {'.'.join(map(quoted, spellings[spelling]))}"
    raise InputError(f"There is no table {asked!r} in {url}. {suggestion(asked, shown, 'tables')}")


def _columns(cursor: Any, source: str, where: str) -> list[_Column]:
    cursor.execute(f"SELECT * FROM {source} LIMIT 0")  # noqa: S608
    names = cursor.fetch_arrow_table().column_names
    frames.check_shape(0, names, where)
    # A row of nulls still has the columns' types, and coalesce sees through a domain.
    kinds = ", ".join(f"pg_typeof(coalesce(empty.{quoted(name)}, NULL))::oid" for name in names)
    described = _rows(
        cursor,
        "SELECT coalesce(element.typname, own.typname)::text, own.typcategory = 'A' "  # noqa: S608
        f"FROM (SELECT) one LEFT JOIN (SELECT * FROM {source} LIMIT 0) empty ON true "
        f"CROSS JOIN unnest(ARRAY[{kinds}]) WITH ORDINALITY AS place (kind, number) "
        "JOIN pg_type own ON own.oid = place.kind "
        "LEFT JOIN pg_type element ON own.typcategory = 'A' AND element.oid = own.typelem "
        "ORDER BY place.number",
    )
    return [_Column(name, *own) for name, own in zip(names, described, strict=True)]


def _selected(column: _Column, is_used: bool, is_label: bool) -> str:
    """The server turns every type into one that Arrow has. An unused column cannot then fail."""
    name, kind, each = quoted(column.name), column.kind, "[]" * column.is_array
    if kind in _AS_THEY_ARE and (is_used or not each):
        value = name
    elif kind in _TIMES and not each:
        value = name if is_used else f"CASE WHEN isfinite({name}) THEN {name} END"
    elif kind == "interval" and not each:
        value = f"extract(epoch FROM {name})::float8"
    elif kind in ("numeric", "money") and is_used and not is_label:
        value = f"{name}::numeric{each}::float8{each}"
    elif is_used:
        value = f"{name}::text{each}"
    else:
        value = f"left({name}::text, {spare.LONGEST_TEXT})"
    return f"{value} AS {name}"


def _near_window(cursor: Any, source: str, columns: list[_Column], reading: Reading) -> str:
    kinds = {one.name: "" if one.is_array else one.kind for one in columns}
    when = time_column(reading.wanted, list(kinds))
    if reading.wanted is None or when is None or kinds[when] not in _TIMES:
        return "true"

    def only(statement: str) -> float | None:
        ((found,),) = _rows(cursor, statement)
        return None if found is None else float(found)

    # Compared as it is stored, so that an index on it serves.
    rows = TimedRows(
        only,
        source,
        time=quoted(when),
        moment="to_timestamp({})",
        seconds="extract(epoch FROM {}::timestamptz)::float8",
        text_columns={name for name, kind in kinds.items() if kind in ("text", "varchar")},
    )
    return near_window(rows, reading.wanted, list(kinds))
