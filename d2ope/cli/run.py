"""`d2ope run`: a job file through the Prefect flow."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d2ope.cli.output import JsonFlag, Meter, print_results, progress

if TYPE_CHECKING:
    from d2ope.job import Job
    from d2ope.warehouse.runs import Run


def run(
    job_file: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    as_json: JsonFlag = False,
) -> None:
    """Run a job as a Prefect flow, and store its results."""
    from d2ope.job import load_job
    from d2ope.report.text import printable

    job = load_job(job_file)
    with progress() as meter:
        finished = run_flow(job, meter)
    print_results(finished.results, as_json, details=details(job, finished))
    if not as_json:
        typer.echo(printable(f"Stored in {job.warehouse} as run {finished.run_id}."), err=True)


def run_flow(job: Job, meter: Meter) -> Run:
    # Prefect's log still reaches its server and UI. The terminal gets d2ope's own messages.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    from d2ope.flows.launch import launch

    return launch(job, on_progress=meter, on_status=meter.status)


def details(job: Job, finished: Run) -> dict[str, Any]:
    """What the JSON holds besides the results."""
    return {"job": job.name, "run_id": finished.run_id, "warehouse": str(job.warehouse)}
