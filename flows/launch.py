"""Starting the flow from this process, with no server to set up first."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import httpx

from d2ope.flows import server
from d2ope.flows.schedules import cron_findings
from d2ope.jobs.attempt import Attempt, describe
from d2ope.jobs.failures import record_false_start
from d2ope.jobs.job import Job
from d2ope.pipeline.reading import reading_threads
from d2ope.warehouse.journal import Failure, Journal
from d2ope.warehouse.runs import Run


def launch(
    job: Job,
    window_end: datetime | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    on_status: Callable[[str], None] = lambda _: None,
) -> Run:
    """Run `job` through the flow, and give the stored run."""
    try:
        attempt = Attempt(job, window_end)
    except Exception as error:
        report_false_start(job.file, error)
        raise
    try:
        return _run(attempt, on_progress, on_status)
    except BaseException:
        _tell_the_server(Journal(job.warehouse))
        raise


def report_false_start(job_file: Path, error: Exception) -> None:
    """Report a run that failed before it could begin."""
    _tell_the_server(record_false_start(job_file, describe(error), None))


def _tell_the_server(kept: Journal | Failure) -> None:
    """No server is started for this. A journal keeps the failure for the next run that has one."""
    if server.is_configured():
        from d2ope.tasks.events import announce_failures

        announce_failures(kept)


def _run(
    attempt: Attempt,
    on_progress: Callable[[int, int], None] | None,
    on_status: Callable[[str], None],
) -> Run:
    job = attempt.job
    with ExitStack() as stack, attempt.under_way():
        is_temporary = not server.is_configured()
        if is_temporary:
            # This server is slow to start and nobody watches it, so bad input need not wait,
            # unless a cluster is to do the reading.
            if job.runner.dask is None:
                with reading_threads(job.runner.workers) as workers:
                    attempt.problem(workers)
            on_status("Starting a temporary Prefect server")
            stack.enter_context(server.temporary_server())
        else:
            server.require_reachable()
        from d2ope.flows.evaluate import continue_in_flow
        from d2ope.tasks.job import LAST_TASK

        attempt.note(notices=tuple(finding.message for finding in cron_findings(job.schedule)))

        try:
            run = continue_in_flow(attempt, on_progress)
        except httpx.TransportError as error:
            raise ConnectionError(
                f"The Prefect server stopped answering ({error}). ope.runs says whether run "
                f"{attempt.run.run_id} stored its results."
            ) from error
        if is_temporary and run.prefect_run_id:
            server.await_task_records(run.prefect_run_id, LAST_TASK)
        return run
