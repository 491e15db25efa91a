"""`d2ope history`: a job's results over time."""

from __future__ import annotations

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from d2ope.cli.output import JsonFlag
from d2ope.errors import InputError
from d2ope.report.text import printable

LOCK_TIMEOUT = 10.0


def history(
    file: Annotated[Path, typer.Argument(metavar="JOB.toml|WAREHOUSE", help="One job, or all.")],
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="Only this policy.")] = None,
    last: Annotated[int, typer.Option(min=1, max=10**9, help="Rows for each policy.")] = 20,
    as_json: JsonFlag = False,
) -> None:
    """Show stored results over time."""
    from d2ope.job import load_job
    from d2ope.report.terminal import show_history
    from d2ope.warehouse.history import series
    from d2ope.warehouse.journal import Journal

    job = load_job(file) if file.suffix.lower() == ".toml" else None
    if job is None and not file.is_file():
        raise InputError(f"There is no file {file}. Name a job file or a warehouse.")
    warehouse, name = (job.warehouse, job.name) if job else (file, None)
    rows = series(warehouse, name, policy, last, LOCK_TIMEOUT)
    waiting = sum(name in (None, run.job) for run in Journal(warehouse).finished())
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
