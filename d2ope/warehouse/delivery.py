"""Moving runs from the journal to the warehouse, and refreshing its published copy."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from d2ope.errors import InputError
from d2ope.warehouse.connection import Connection, connect, transaction
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.runs import TABLES, Run, insert_run
from d2ope.warehouse.schema import migrate


@dataclass(frozen=True)
class Delivery:
    """What went into the warehouse along with a run, and what its user should hear."""

    earlier: list[Run] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def deliver(run: Run, warehouse: Path, copy: Path | None, timeout: float) -> Delivery:
    """Store `run` and whatever earlier runs left behind. Each is written at most once."""
    journal, done = Journal(warehouse), Delivery()
    with connect(warehouse, write=True, timeout=timeout) as connection:
        migrate(connection)
        insert_run(connection, run)
        journal.remove(run.run_id)
        with journal.left_behind() as (earlier, complaints):
            done.notices.extend(complaints)
            for other in earlier:
                try:
                    if insert_run(connection, other):
                        done.earlier.append(other)
                except duckdb.Error as error:
                    done.notices.append(
                        f"{journal.file(other.run_id)} is still undelivered: {error}"
                    )
                else:
                    journal.remove(other.run_id)
        if results := sum(other.status == "succeeded" for other in done.earlier):
            done.notices.append(f"Earlier runs that were delivered too: {results}.")
        if copy is not None:
            try:
                _publish(connection, copy)
            except (OSError, InputError, duckdb.Error) as error:
                done.notices.append(f"The copy {copy} could not be refreshed: {error}")
    return done


def check_copy(copy: Path) -> None:
    """Publishing replaces the file, so it must be one that d2ope made."""
    if not copy.parent.is_dir():
        raise InputError(f"`publish` is in the folder {copy.parent}, which does not exist.")
    if copy.name.lower().partition(".")[0] == "ope":
        raise InputError("`publish` cannot be named after the schema `ope`. Choose another name.")
    if copy.exists() and not _mark(copy).exists():
        raise InputError(
            f"`publish` names {copy}, which d2ope did not make and would replace. Name a new file."
        )


def _mark(copy: Path) -> Path:
    # Kept beside the copy, since an analyst's lock can stop d2ope from looking inside it.
    return copy.with_name(f".{copy.name}.published")


def _publish(source: Connection, copy: Path) -> None:
    """Build the copy aside and swap it in. Whoever has the old one open keeps reading that."""
    check_copy(copy)
    draft = copy.with_name(f"draft-of-{copy.name}.tmp")
    for leftover in (draft, draft.with_name(f"{draft.name}.wal")):
        leftover.unlink(missing_ok=True)
    with connect(draft, write=True, timeout=0) as target:
        migrate(target)
        with transaction(target):
            for table in TABLES:
                target.from_arrow(source.table(f"ope.{table}").to_arrow_table()).insert_into(
                    f"ope.{table}"
                )
    _mark(copy).touch()
    draft.replace(copy)
