"""Where a flow's stages run: on threads, or on a Dask cluster."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from prefect.client.orchestration import get_client
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from d2ope.jobs.job import RunnerTable
from d2ope.pipeline.runner import available_cores

CONNECT_SECONDS = 30
# By default a worker hands back each array's pages at once, and must then fault them in again.
KEEP_FREED_PAGES = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


@contextmanager
def task_runner(chosen: RunnerTable) -> Iterator[TaskRunner[Any]]:
    workers = chosen.workers or available_cores()
    if chosen.dask is None:
        yield ThreadPoolTaskRunner[Any](max_workers=workers)
        return
    import dask
    from distributed import LocalCluster
    from prefect_dask.task_runners import DaskTaskRunner

    with ExitStack() as stack:
        # Otherwise each worker of a run on the temporary server would start a server of its own.
        with get_client(sync_client=True) as client:
            stack.enter_context(temporary_settings({PREFECT_API_URL: str(client.api_url)}))
        address = chosen.dask
        if address == "local":
            stack.enter_context(dask.config.set(KEEP_FREED_PAGES))
            cluster = LocalCluster(  # type: ignore[no-untyped-call]
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster).scheduler_address
        yield DaskTaskRunner(address=address, client_kwargs={"timeout": CONNECT_SECONDS})
