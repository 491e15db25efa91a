"""Runs that no `Attempt` could record: they failed before one began, or were killed."""

from __future__ import annotations

import uuid
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from d2ope.alerts import for_failure
from d2ope.errors import InputError
from d2ope.jobs.attempt import FAILURE_TIMEOUT, new_run
from d2ope.jobs.job import Job, load_job
from d2ope.util.toml_files import read_toml
from d2ope.warehouse.connection import LockedError
from d2ope.warehouse.delivery import record_failures
from d2ope.warehouse.history import query
from d2ope.warehouse.journal import KILLED, Failure, Journal
from d2ope.warehouse.schema import check_warehouse


def record_false_start(
    job_file: Path, error: str, prefect_run_id: str | None, *, was_killed: bool = False
) -> Journal | Failure:
    """The journal that now holds the failure, or else the failure, if nothing can hold it."""
    try:
        job = load_job(job_file)
        # A locked warehouse gets the run later. One that is unusable is left untouched.
        with suppress(LockedError):
            check_warehouse(job.warehouse, must_exist=job.reads_warehouse, timeout=0)
        journal = Journal(job.warehouse)
        run = replace(
            new_run(job),
            status="crashed" if was_killed else "failed",
            error=error,
            prefect_run_id=prefect_run_id,
            finished_at=datetime.now(UTC),
        )
        with journal.holding(run.run_id):
            journal.write(journal.with_failure(run, error))
    except (InputError, OSError):
        alert = for_failure(error)
        return Failure(_name_in(job_file), str(uuid.uuid4()), alert, None, prefect_run_id)
    record_failures(job.warehouse, job.publish, timeout=0)
    return journal


def record_crash(job_file: Path, prefect_run_id: str) -> Journal | Failure:
    """Record a flow run that Prefect saw crash. Gives what `record_false_start` does."""
    with suppress(InputError, OSError):
        job = load_job(job_file)
        if _had_begun(job, prefect_run_id):
            record_failures(job.warehouse, job.publish, min(job.lock_timeout, FAILURE_TIMEOUT))
            return Journal(job.warehouse)
    return record_false_start(job_file, KILLED, prefect_run_id, was_killed=True)


def _had_begun(job: Job, prefect_run_id: str) -> bool:
    # The journal is read first: a run leaves it only once the warehouse has it.
    if any(run.prefect_run_id == prefect_run_id for run in Journal(job.warehouse).runs()):
        return True
    stored = "SELECT run_id FROM ope.runs WHERE prefect_run_id = $id"
    return bool(query(job.warehouse, stored, {"id": prefect_run_id}, FAILURE_TIMEOUT))


def _name_in(job_file: Path) -> str:
    """The name of a job whose file may be unsound."""
    with suppress(InputError):
        if isinstance(name := read_toml(job_file, "job file").get("name"), str) and name.strip():
            return name
    return job_file.stem
