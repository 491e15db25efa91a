"""Opening the warehouse. DuckDB allows one writer or many readers, so each use is brief."""

from __future__ import annotations

import random
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import duckdb

from d2ope.errors import InputError
from d2ope.reading.tables.formats.database import is_held, set_zone

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
Connection: TypeAlias = duckdb.DuckDBPyConnection

CONFIG: dict[str, Any] = {
    # By default DuckDB 2 makes files that 1.x clients refuse.
    "storage_compatibility_version": "v1.0.0",
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
}
# DuckDB's words where this process has the file open in another way.
_OPEN_HERE = "different configuration"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


class WarehouseError(OSError):
    """A read or a write failed. The warehouse is as it was before."""


class LockedError(WarehouseError):
    """Another program held the file for longer than the job would wait."""


def when_unlocked(attempt: Callable[[], T], path: object, timeout: float) -> T:
    """Call `attempt` until it no longer finds `path` locked, for at most `timeout` seconds."""
    deadline, pause = time.monotonic() + timeout, _FIRST_PAUSE
    while True:
        try:
            return attempt()
        except (duckdb.Error, InputError, OSError) as error:
            if not _is_lock(error):
                raise
            left = deadline - time.monotonic()
            if left <= 0:
                raise LockedError(
                    f"{path} is open in another program or connection, and was not released in "
                    f"{timeout:g} s. Close it there (a reader blocks a writer too), or raise "
                    f"`lock_timeout` in the job file. It said: {error}"
                ) from None
        # Jitter keeps jobs that finish together from retrying together.
        time.sleep(min(left, pause * random.uniform(0.5, 1)))  # noqa: S311
        pause = min(2 * pause, _LONGEST_PAUSE)


def _is_lock(error: BaseException | None) -> bool:
    """Whether a database found the file held, also where a reader has reworded its error."""
    while error is not None:
        if isinstance(error, duckdb.Error):
            return is_held(error) or _OPEN_HERE in str(error)
        if isinstance(error, sqlite3.Error):
            return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
        error = error.__context__
    return False


@contextmanager
def connect(path: Path, *, write: bool, timeout: float) -> Iterator[Connection]:
    """The warehouse, for the length of the block. Writing creates it if need be."""
    try:
        connection = when_unlocked(
            lambda: duckdb.connect(path, read_only=not write, config=CONFIG), path, timeout
        )
    except duckdb.Error as error:
        if "in-memory database" in str(error):
            raise _not_a_database(path) from None
        raise InputError(f"Cannot open the warehouse {path} as a DuckDB file: {error}") from None
    with connection:
        try:
            _require_a_file(connection, path)
            set_zone(connection, "UTC")
            yield connection
        except duckdb.Error as error:
            action = "write to" if write else "read"
            raise WarehouseError(f"Could not {action} the warehouse {path}: {error}") from error


def _require_a_file(connection: Connection, path: Path) -> None:
    """DuckDB opens a CSV or Parquet file as a database in memory, where results would be lost."""
    query = "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    if not connection.execute(query).fetchall()[0][0]:
        raise _not_a_database(path)


def _not_a_database(path: Path) -> InputError:
    return InputError(
        f"The warehouse {path} is not a DuckDB file. Name one, such as warehouse.duckdb. "
        "A file of rows goes in a job's `path`, under [log]."
    )


@contextmanager
def transaction(connection: Connection) -> Iterator[None]:
    """All of the block's changes, or none."""
    connection.begin()
    try:
        yield
    except BaseException:
        connection.rollback()
        raise
    connection.commit()


def create_table(path: Path, table: str, rows: pd.DataFrame) -> None:
    """Put `rows` in a new table, in a file that DuckDB 1.x clients can open too."""
    with connect(path, write=True, timeout=0) as connection:
        connection.from_df(rows).create(table)
