"""Moving runs from the journal to the warehouse."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import duckdb

from d2ope.errors import InputError
from d2ope.warehouse.connection import connect
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.published import publish
from d2ope.warehouse.runs import Run, insert_run
from d2ope.warehouse.schema import migrate


def deliver(run: Run | None, warehouse: Path, copy: Path | None, timeout: float) -> list[str]:
    """Store `run` and whatever earlier runs left behind, and give what its user should hear.

    Each is written at most once.
    """
    journal, results = Journal(warehouse), 0
    with connect(warehouse, write=True, timeout=timeout) as connection:
        migrate(connection)
        if run is not None:
            insert_run(connection, run)
            journal.remove(run.run_id)
        with journal.left_behind() as (earlier, notices):
            for other in earlier:
                try:
                    results += insert_run(connection, other) and other.status == "succeeded"
                except duckdb.Error as error:
                    notices.append(f"{journal.file(other.run_id)} is still undelivered: {error}")
                else:
                    journal.remove(other.run_id)
        if results:
            notices.append(f"Earlier runs that were delivered too: {results}.")
        if copy is not None:
            try:
                publish(connection, copy)
            except (OSError, InputError, duckdb.Error) as error:
                notices.append(f"The copy {copy} could not be refreshed: {error}")
    return notices


def record_failures(warehouse: Path, copy: Path | None, timeout: float) -> None:
    """Find the runs that were killed, and store those that failed if the warehouse is free."""
    with suppress(InputError, OSError):
        with Journal(warehouse).left_behind() as (runs, _):
            kinds = {alert.kind for run in runs for alert in run.alerts}
        if "failed" in kinds:
            deliver(None, warehouse, copy, timeout)
