"""Starting the flow from this process, with no server to set up first."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime

import httpx

from d2ope.flows import server
from d2ope.flows.schedules import cron_findings
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import Job
from d2ope.pipeline.reading import reading_threads
from d2ope.warehouse.runs import Run


def launch(
    job: Job,
    window_end: datetime | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    on_status: Callable[[str], None] = lambda _: None,
) -> Run:
    """Run `job` through the flow, and give the stored run."""
    attempt = Attempt(job, window_end)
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
