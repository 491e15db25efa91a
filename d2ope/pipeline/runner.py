"""Where stages run. The pipeline is written once against `Runner`."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from d2ope.util.progress import RowCount
from d2ope.util.workers import Files

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
# For each pass over the log.
MOST_TASKS = 64


@dataclass(frozen=True)
class Step:
    """Which piece of work a call is. Folds and parts count from 1.

    Attributes:
        rows: How many of a large log's it sums, for the count of progress.
        name: What to call it, if not by its stage.
        variant: What else a fit depends on, besides the data, the policies and the settings.
    """

    fold: int | None = None
    part: int | None = None
    rows: int = 0
    name: str | None = None
    variant: str = ""


class Pending(Protocol[T_co]):
    def result(self) -> T_co: ...


class Runner(Protocol):
    def submit(self, stage: Callable[..., T], step: Step, *arguments: Any) -> Pending[T]:
        """Start `stage(*arguments)`.

        An argument may be something that `submit` returned, or a list of such things. The stage
        then gets the results.
        """
        ...

    def can_read(self, files: Files) -> bool:
        """Whether the stages would find these files or folders as this process does."""
        ...


class ThreadRunner:
    """Runs stages on a pool of threads, and tells `on_progress` (finished, submitted)."""

    def __init__(
        self, pool: ThreadPoolExecutor, on_progress: Callable[[int, int], None] | None = None
    ) -> None:
        self._pool = pool
        self._on_progress = on_progress
        self._finished, self._submitted, self._lock = 0, 0, threading.Lock()
        self._rows = RowCount("Summing")

    def submit(self, stage: Callable[..., T], step: Step, *arguments: Any) -> Future[T]:
        # Waiting inside the pool cannot deadlock: whatever a stage needs was queued before it.
        future = self._pool.submit(lambda: stage(*map(resolved, arguments)))
        self._submitted += 1
        self._rows.total += step.rows
        future.add_done_callback(lambda _: self._report(step))
        return future

    def can_read(self, files: Files) -> bool:
        return True

    def _report(self, step: Step) -> None:
        with self._lock:
            self._finished += 1
            if self._on_progress:
                self._on_progress(self._finished, self._submitted)
        self._rows.advance(step.rows)


@contextmanager
def thread_pool(workers: int | None) -> Iterator[ThreadPoolExecutor]:
    """A pool with by default a thread for each core. A failure drops what has not begun."""
    pool = ThreadPoolExecutor(workers or available_cores())
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = quota_of_cores(Path("/sys/fs/cgroup"))
    return min(filter(None, (cores, quota)), default=1)


def quota_of_cores(cgroup: Path) -> int | None:
    """A container sees all of the host's cores, and may use only so many."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / f).read_text() for f in files).split())
            return math.ceil(quota / period) if quota > 0 else None
    return None


def resolved(argument: Any) -> Any:
    """The argument, with results in the place of futures."""
    if isinstance(argument, list):
        return [resolved(item) for item in argument]
    return argument.result() if isinstance(argument, Future) else argument
