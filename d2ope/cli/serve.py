"""`d2ope serve`: jobs on their schedules."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from d2ope.errors import InputError
from d2ope.util.text import printable


def serve(
    job_files: Annotated[list[Path], typer.Argument(metavar="JOB.toml...", help="Job files.")],
    port: Annotated[
        int, typer.Option(min=1, max=65535, help="For the Prefect server, if none is configured.")
    ] = 4200,
    at_once: Annotated[int, typer.Option(min=1, help="How many runs may be under way.")] = 1,
) -> None:
    """Run jobs on their schedules, until stopped."""
    from d2ope.jobs.attempt import check_destinations
    from d2ope.jobs.job import load_job

    jobs = [load_job(file) for file in job_files]
    for job in jobs:
        first = next(other for other in jobs if other.name == job.name)
        if first is not job:
            raise InputError(
                f"{first.file} and {job.file} are both named {job.name!r}. Rename one."
            )
        check_destinations(job)

    from d2ope.flows import serving

    serving.serve(jobs, port, at_once, lambda line: typer.echo(printable(line), err=True))
