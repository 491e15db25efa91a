"""A Dask cluster of two worker processes with 3 GB each, watched while a job runs on it.

The scheduler is in this process. It has imported d2ope already, so its growth is the run's.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import dask
import psutil
from distributed import LocalCluster

# With ten million rows, the workers by then hold fits and sums, which are lost with them.
TASKS_BEFORE_THE_KILL = 160


def own_memory() -> int:
    return psutil.Process().memory_info().rss


@dataclass
class Workers:
    cluster: LocalCluster
    server: str
    loses_one: bool
    worker_peak: int = 0
    scheduler_peak: int = 0
    scheduler_at_first: int = field(default_factory=own_memory)
    cpu_at_first: float = field(default_factory=time.process_time)
    cpu_by_worker: dict[int, float] = field(default_factory=dict)

    @property
    def address(self) -> str:
        return self.cluster.scheduler_address

    def watch(self) -> None:
        self.scheduler_peak = max(self.scheduler_peak, own_memory())
        pids = [nanny.pid for nanny in self.cluster.workers.values() if nanny.pid]
        with suppress(psutil.Error):
            for worker in map(psutil.Process, pids):
                self.worker_peak = max(self.worker_peak, worker.memory_info().rss)
                self.cpu_by_worker[worker.pid] = sum(worker.cpu_times()[:2])
        stages = self.cluster.scheduler.task_prefixes.get("run_stage")
        if self.loses_one and stages and stages.state_counts["memory"] >= TASKS_BEFORE_THE_KILL:
            self.loses_one = False
            psutil.Process(pids[0]).kill()

    def figures(self) -> dict[str, Any]:
        return {
            "worker_cpu_seconds": round(sum(self.cpu_by_worker.values()), 1),
            "scheduler_cpu_seconds": round(time.process_time() - self.cpu_at_first, 1),
            "worker_peak_gb": round(self.worker_peak / 1e9, 2),
            "scheduler_growth_mb": round((self.scheduler_peak - self.scheduler_at_first) / 1e6),
            "workers_lost": len(self.cpu_by_worker) - 2,
        }


@contextmanager
def two_workers(*, loses_one: bool) -> Iterator[Workers]:
    """With a Prefect server that is already running."""
    from prefect.settings import PREFECT_API_URL

    from d2ope.flows.runners import KEEP_FREED_PAGES
    from d2ope.flows.server import temporary_server

    import_module("d2ope.flows.evaluate")
    with (
        temporary_server(),
        dask.config.set(KEEP_FREED_PAGES),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="3GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
    ):
        yield Workers(cluster, PREFECT_API_URL.value(), loses_one)
