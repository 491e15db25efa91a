"""The flow: a job file in, stored intervals out."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from prefect import Flow, State, flow, get_run_logger
from prefect.client.schemas import FlowRun
from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from d2ope.errors import InputError
from d2ope.flows.runners import task_runner
from d2ope.flows.server import notices_about_server
from d2ope.jobs.attempt import Attempt, describe
from d2ope.jobs.failures import record_crash, record_false_start
from d2ope.jobs.job import Job, load_job
from d2ope.pipeline.fit_cache import FitCache
from d2ope.pipeline.graph import estimate
from d2ope.pipeline.reading import TaskWorkers
from d2ope.tasks.channels import KeptHere
from d2ope.tasks.events import announce, announce_failures
from d2ope.tasks.job import load, persist, publish
from d2ope.tasks.stages import prefect_runner
from d2ope.util.progress import Watcher, watched_by
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.runs import Run

OnProgress = Callable[[int, int], None] | None

# A flow's parameters are stored and shown as a form, so a caller's live objects come this way.
_begun: ContextVar[tuple[Attempt, OnProgress] | None] = ContextVar("begun", default=None)


def _run_name() -> str:
    """Such as "dosing 2026-03-01 06:00 UTC"."""
    job_file = Path(flow_run.parameters["job_file"])
    moment = flow_run.scheduled_start_time.astimezone(UTC)
    try:
        job = load_job(job_file)
        window = job.window_ending(_window_end(job, flow_run.parameters.get("window_end")))
    except InputError:
        return f"{job_file.stem} {moment:%Y-%m-%d %H:%M %Z}"
    return f"{job.name} {window.end if window else moment:%Y-%m-%d %H:%M %Z}"


def _window_end(job: Job, asked: datetime | None) -> datetime | None:
    """The window's end, by the schedule and never the clock, so a late run reads the same rows."""
    if asked is not None or job.window is None:
        return asked
    scheduled: datetime = flow_run.scheduled_start_time
    if "auto-scheduled" in flow_run.tags:
        return job.schedule.own_time_for(scheduled)
    return next(job.schedule.times_until(scheduled))


def _attempt(job_file: str, window_end: datetime | None) -> tuple[Attempt, OnProgress]:
    # Not in the flow's own body: Dask pickles that, along with the globals that it names.
    if begun := _begun.get():
        return begun
    try:
        job = load_job(job_file)
        return Attempt(job, _window_end(job, window_end)), None
    except Exception as error:
        announce_failures(record_false_start(Path(job_file), describe(error), flow_run.id))
        raise


def _on_crashed(flow: Flow[..., Any], flow_run: FlowRun, state: State[Any]) -> None:
    """Under `serve` or a worker, it runs in the process that saw the run's own die."""
    crashed = str(flow_run.id)
    announce_failures(record_crash(Path(flow_run.parameters["job_file"]), crashed), crashed)


@flow(name="d2ope", flow_run_name=_run_name, persist_result=False, on_crashed=[_on_crashed])
def evaluate_job(job_file: str, window_end: datetime | None = None) -> Run:
    """Estimate the value of each policy in a job, and store the results in its warehouse.

    Args:
        job_file: The path of the job's TOML file, on the machine that runs the flow.
        window_end: For a job with a window, when it ends. Leave it empty for the latest one.
    """
    attempt, on_progress = _attempt(job_file, window_end)
    try:
        with attempt.under_way(), watched_by(_logging_rows()):
            attempt.note(prefect_run_id=flow_run.id)
            announce_failures(Journal(attempt.job.warehouse))
            if attempt.job.schedule.interval:
                attempt.note(notices=(*attempt.run.notices, *notices_about_server()))
            _evaluate(attempt, on_progress)
            persist(attempt)
    finally:
        announce(attempt)
    for notice in attempt.run.notices:
        get_run_logger().warning("%s", notice)
    # The results are safe by now, so a table that cannot be shown does not fail the run.
    publish(attempt, return_state=True)
    return attempt.run


def _logging_rows() -> Watcher:
    """Progress goes to the run's log in the Prefect UI, a line for each tenth of the rows."""
    logger, said = get_run_logger(), set()

    def log(doing: str, finished: int, total: int) -> None:
        if (tenth := (doing, 10 * finished // max(total, 1))) not in said:
            said.add(tenth)
            logger.info("%s: %s of %s rows", doing, f"{finished:,}", f"{total:,}")

    return log


def _evaluate(attempt: Attempt, on_progress: OnProgress) -> None:
    job, folder = attempt.job, get_current_settings().home / "d2ope-fits"
    scratch = attempt.scratch if job.runner.shares_disk else None
    with task_runner(job.runner) as tasks, prefect_runner(tasks, on_progress, scratch) as runner:
        problem = load(KeptHere(lambda: attempt.problem(TaskWorkers(runner)))).value
        started = time.perf_counter()
        runner.fits = FitCache.open(folder, job.runner.keep_fits, problem, job.estimator)
        evaluation = runner.resending(
            lambda: estimate(problem, job.estimator, runner, comparing=job.compare)
        )
        attempt.note(fit_seconds=time.perf_counter() - started)
        attempt.finish(evaluation)
    get_run_logger().info("%r", evaluation)
    for alert in attempt.run.alerts:
        get_run_logger().warning("Alert (%s): %s", alert.subject, alert.message)


def continue_in_flow(attempt: Attempt, on_progress: OnProgress = None) -> Run:
    """Run the flow for an attempt that has begun, and may have read its log already."""
    token = _begun.set((attempt, on_progress))
    try:
        return evaluate_job(str(attempt.job.file), attempt.run.window_end)
    finally:
        _begun.reset(token)
