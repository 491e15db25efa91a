"""The flow: a job file in, stored intervals out."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from datetime import UTC
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.runtime import flow_run
from prefect.task_runners import ThreadPoolTaskRunner

from d2ope.errors import InputError
from d2ope.job import load_job
from d2ope.pipeline import estimate
from d2ope.runner import available_cores
from d2ope.tasks.job import load, persist, publish
from d2ope.tasks.stages import prefect_runner
from d2ope.warehouse.jobs import Attempt
from d2ope.warehouse.runs import Run

OnProgress = Callable[[int, int], None] | None

# A flow's parameters are stored and shown as a form, so a caller's live objects come this way.
_begun: ContextVar[tuple[Attempt, OnProgress] | None] = ContextVar("begun", default=None)


def _run_name() -> str:
    """Such as "dosing 2026-03-01 06:00 UTC"."""
    job_file = Path(flow_run.parameters["job_file"])
    try:
        name = load_job(job_file).name
    except InputError:
        name = job_file.stem
    return f"{name} {flow_run.scheduled_start_time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


@flow(name="d2ope", flow_run_name=_run_name, persist_result=False)
def evaluate_job(job_file: str) -> Run:
    """Estimate the value of each policy in a job, and store the results in its warehouse.

    Args:
        job_file: The path of the job's TOML file, on the machine that runs the flow.
    """
    attempt, on_progress = _begun.get() or (Attempt(load_job(job_file)), None)
    attempt.note(prefect_run_id=flow_run.id)
    job = attempt.job
    with attempt.recording_failure():
        problem = load(attempt.inputs).problem
        started = time.perf_counter()
        threads = ThreadPoolTaskRunner[Any](max_workers=job.runner.workers or available_cores())
        with prefect_runner(threads, on_progress) as runner:
            results = estimate(problem, job.estimator, runner)
        attempt.note(fit_seconds=time.perf_counter() - started)
        for result in results:
            get_run_logger().info("%r", result)
        run = attempt.ended(status="succeeded", results=results)
        persist(job, run)
    # The results are safe by now, so a table that cannot be shown does not fail the run.
    publish(run, return_state=True)
    return run


def continue_in_flow(attempt: Attempt, on_progress: OnProgress = None) -> Run:
    """Run the flow for an attempt that has begun, and may have read its log already."""
    token = _begun.set((attempt, on_progress))
    try:
        return evaluate_job(str(attempt.job.file))
    finally:
        _begun.reset(token)
