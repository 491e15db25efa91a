"""`d2ope history`: a job's results over time."""

from __future__ import annotations

import json
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d2ope.cli.output import JsonFlag
from d2ope.errors import InputError
from d2ope.util.text import printable

if TYPE_CHECKING:
    from d2ope.jobs.job import Job

LOCK_TIMEOUT = 10.0
FileArgument = Annotated[
    Path, typer.Argument(metavar="JOB.toml|WAREHOUSE", help="A job file, or a warehouse.")
]


def history(
    file: FileArgument,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="Only this policy.")] = None,
    last: Annotated[int, typer.Option(min=1, max=10**9, help="Rows for each policy.")] = 20,
    as_json: JsonFlag = False,
) -> None:
    """Show stored results over time."""
    from d2ope.report.terminal import show_history
    from d2ope.warehouse.history import series
    from d2ope.warehouse.journal import Journal

    job, warehouse = job_and_warehouse(file)
    name = job.name if job else None
    rows = series(warehouse, name, policy, last, LOCK_TIMEOUT)
    waiting = sum(name in (None, run.job) for run in Journal(warehouse).finished())
    warn_of_failures(warehouse, name)
    if as_json:
        listing = {"history": rows, "undelivered": waiting}
        typer.echo(json.dumps(listing, indent=2, default=datetime.isoformat))
        return
    if rows:
        show_history(rows, job.schedule.zone if job else None)
    else:
        typer.echo(printable(f"{warehouse} holds no results for {policy or name or 'any job'}."))
    if waiting:
        typer.echo(f"Undelivered runs, which the next run will add: {waiting}.", err=True)


def warn_of_failures(warehouse: Path, job: str | None) -> None:
    from d2ope.warehouse.history import last_failures

    for sentence in last_failures(warehouse, job, LOCK_TIMEOUT):
        typer.echo(printable(f"Warning: {sentence}"), err=True)


def job_and_warehouse(file: Path) -> tuple[Job | None, Path]:
    from d2ope.jobs.job import load_job

    if file.suffix.lower() == ".toml":
        job = load_job(file)
        return job, job.warehouse
    if not file.is_file():
        raise InputError(f"There is no file {file}. Name a job file or a warehouse.")
    return None, file
