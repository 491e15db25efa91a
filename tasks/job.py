"""The tasks at either end of a job: the log in, and the results out."""

from __future__ import annotations

import hashlib
import re
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from prefect import task
from prefect.artifacts import create_image_artifact, create_markdown_artifact, create_table_artifact
from prefect.cache_policies import NO_CACHE

from d2ope.core.problem import Problem
from d2ope.errors import InputError
from d2ope.jobs.attempt import Attempt
from d2ope.report import html, markdown
from d2ope.report.frames import records
from d2ope.tasks.channels import KeptHere, Sealed
from d2ope.warehouse.history import series_until

LAST_TASK = "publish results"
HISTORY_TIMEOUT = 2.0


def slug(job: str) -> str:
    """The job's name as Prefect's keys allow it. Different names stay different."""
    plain = "-".join(re.findall("[a-z0-9]+", job.lower()))[:100]
    digest = hashlib.sha256(job.encode()).hexdigest()[:8]
    return plain if plain == job else f"{plain}-{digest}".lstrip("-")


@task(name="load", task_run_name="load and check", cache_policy=NO_CACHE, persist_result=False)
def load(read: KeptHere[Callable[[], Problem]]) -> Sealed[Problem]:
    """The parts of a large log are tasks of their own."""
    return Sealed(read.value())


@task(name="persist", task_run_name="store results", cache_policy=NO_CACHE, persist_result=False)
def persist(attempt: Attempt) -> None:
    attempt.store()


@task(name="publish", task_run_name=LAST_TASK, cache_policy=NO_CACHE, persist_result=False)
def publish(attempt: Attempt) -> None:
    """Show the report in the Prefect UI, and the results as data."""
    run, history = attempt.run, []
    with suppress(OSError, InputError):
        history = series_until(attempt.job.warehouse, run, HISTORY_TIMEOUT)
    # A description is Markdown, so it holds no user's text. No slug has two hyphens in a row.
    key, of_run = f"d2ope-{slug(run.job)}", f"of run `{run.run_id}`."
    create_table_artifact(_cells(records(run.evaluation, "results")), key, f"The results {of_run}")
    if comparisons := _cells(records(run.evaluation, "comparisons")):
        create_table_artifact(comparisons, f"{key}--comparisons", f"The comparisons {of_run}")
        ranking = _cells(records(run.evaluation, "ranking"))
        create_table_artifact(ranking, f"{key}--ranking", f"The ranking {of_run}")
    of_outcomes = [
        {"outcome": name, **row}
        for name, found in run.outcomes.items()
        for row in records(found, "comparisons" if found.comparisons else "results")
    ]
    if of_outcomes:
        create_table_artifact(_cells(of_outcomes), f"{key}--outcomes", f"The outcomes {of_run}")
    create_markdown_artifact(
        markdown.report(run.evaluation, history), f"{key}--report", f"The report {of_run}"
    )
    if history:
        image = b64encode(html.history_image(history).encode()).decode()
        create_image_artifact(
            f"data:image/svg+xml;base64,{image}", f"{key}--history", f"The history as {of_run}"
        )


def _cells(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Prefect's older UI, which is still served, reads the text in a table as Markdown."""

    def cell(value: object) -> object:
        text = " ".join(value) if isinstance(value, list) else value
        return markdown.escaped(text) if isinstance(text, str) else value

    return [{name: cell(value) for name, value in row.items()} for row in rows]
