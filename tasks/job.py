"""The tasks at either end of a job: the log in, and the results out."""

from __future__ import annotations

import re
from collections.abc import Callable

from prefect import task
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE

from d2ope.job import Job
from d2ope.warehouse.jobs import Inputs
from d2ope.warehouse.runs import Run, save

LAST_TASK = "publish results"
HEADLINE = ("policy", "estimate", "lower", "upper", "level", "std_error", "order", "verdict")


@task(name="load", task_run_name="load and check", cache_policy=NO_CACHE, persist_result=False)
def load(read: Callable[[], Inputs]) -> Inputs:
    return read()


@task(name="persist", task_run_name="store results", cache_policy=NO_CACHE, persist_result=False)
def persist(job: Job, run: Run) -> None:
    save(job.warehouse, run, job.lock_timeout)


@task(name="publish", task_run_name=LAST_TASK, cache_policy=NO_CACHE, persist_result=False)
def publish(run: Run) -> None:
    """Show the results as a table in the Prefect UI."""
    table = [
        {**{key: getattr(result, key) for key in HEADLINE}, "warnings": " ".join(result.warnings)}
        for result in run.results
    ]
    # A key takes only these characters. The description is Markdown, so it holds no user's text.
    key = "-".join(["d2ope", *re.findall("[a-z0-9]+", run.job.lower())])[:200]
    create_table_artifact(table, key=key, description=f"The results of run `{run.run_id}`.")
