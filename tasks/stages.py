"""The pipeline's stages as Prefect tasks."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Generic, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import UnfinishedRun
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner

from d2ope.core.audit import SampledDecisions
from d2ope.core.whole import Address
from d2ope.pipeline.fit_cache import FitCache
from d2ope.pipeline.runner import Step
from d2ope.pipeline.shared_rows import SharedRows
from d2ope.pipeline.stages import FITS, STAGES
from d2ope.tasks.channels import Channel, Cluster, InScratch, OnWorkers, Sealed, Threads
from d2ope.util.progress import RowCount
from d2ope.util.scratch import Scratch, unpickled
from d2ope.util.workers import Files

T = TypeVar("T")
# The arguments that may hold rows. A function for reading the log holds the reference's.
WITH_ROWS = Address, SharedRows, SampledDecisions, partial
MOST_RESENDS = 3


class Submitted(Generic[T]):
    def __init__(self, future: PrefectFuture[Sealed[T]]) -> None:
        self.future = future

    def result(self) -> T:
        return self.future.result().value


class _Slot:
    """Stands in the arguments for the result of an earlier task."""

    def __init__(self, position: int) -> None:
        self.position = position


# Prefect's own cache would be written by each worker, and workers share no disk.
@task(cache_policy=NO_CACHE, persist_result=False)
def run_stage(
    call: Sealed[tuple[Callable[..., T], list[Any]]], needs: list[Sealed[Any]]
) -> Sealed[T]:
    stage, arguments = call.value
    arguments = _replaced(arguments, InScratch, lambda sent: unpickled(sent.file))
    return Sealed(stage(*_replaced(arguments, _Slot, lambda slot: needs[slot.position].value)))


def _replaced(argument: Any, kind: type | tuple[type, ...], stand_in: Callable[[Any], Any]) -> Any:
    if type(argument) is list:
        return [_replaced(item, kind, stand_in) for item in argument]
    return stand_in(argument) if isinstance(argument, kind) else argument


def _as_is(value: T) -> T:
    return value


def _named_task(name: str, step: Step, suffix: str) -> Task[..., Any]:
    """The task for one call, with a run name such as "fit Q: fold 2"."""
    which = ", ".join(f"{word} {n}" for word, n in [("fold", step.fold), ("part", step.part)] if n)
    run_name = (f"{name}: {which}" if which else name) + suffix
    return run_stage.with_options(name=name, task_run_name=run_name)


class PrefectRunner:
    """A `Runner` that makes each stage a task, and tells `on_progress` (finished, submitted).

    It holds on to no result, so that memory does not grow with the log.
    """

    def __init__(
        self,
        tasks: TaskRunner[Any],
        channel: Channel,
        on_progress: Callable[[int, int], None] | None,
    ) -> None:
        self.fits: FitCache | None = None
        self._tasks, self._channel, self._on_progress = tasks, channel, on_progress
        self._sent: dict[int, tuple[object, object]] = {}
        self._not_succeeded: dict[int, Any] = {}
        self._finished, self._submitted, self._lock = 0, 0, threading.Lock()
        self._rows = RowCount("Summing")

    def can_read(self, files: Files) -> bool:
        return self._channel.can_read(files)

    def submit(self, stage: Callable[..., T], step: Step, *arguments: Any) -> Submitted[T]:
        name = step.name or STAGES.get(stage, stage.__name__.replace("_", " "))
        fits = self.fits if stage in FITS else None
        if fits and (kept := fits.get(name, step)) is not None:
            return self._submit(_named_task(name, step, " (reused)"), _as_is, [kept], step)
        sent = _replaced(list(arguments), WITH_ROWS, self._sent_once)
        keep = partial(fits.put, name, step) if fits else None
        return self._submit(_named_task(name, step, ""), stage, sent, step, keep)

    def resending(self, work: Callable[[], T]) -> T:
        """Do the work again if a worker dies with the only copy of some rows."""
        for _ in range(MOST_RESENDS):
            with suppress(CancelledError):
                return work()
            self._sent, self._not_succeeded, self._rows = {}, {}, RowCount("Summing")
        return work()

    def raise_first_failure(self) -> None:
        """A stage comes after all that it needs, so the first to fail did so by itself."""
        for _, outcome in sorted(self._not_succeeded.copy().items()):
            outcome.result()

    def _sent_once(self, rows: object) -> object:
        if id(rows) not in self._sent:
            # The rows are kept so that their id is not used again.
            self._sent[id(rows)] = rows, self._channel.send(rows)
        return self._sent[id(rows)][1]

    def _submit(
        self,
        named: Task[..., Any],
        stage: Callable[..., T],
        arguments: list[Any],
        step: Step,
        keep: Callable[[Any], None] | None = None,
    ) -> Submitted[T]:
        needs: list[Any] = []

        def slot(earlier: Submitted[Any] | OnWorkers) -> _Slot:
            needs.append(earlier.future)
            return _Slot(len(needs) - 1)

        call = Sealed((stage, _replaced(arguments, (Submitted, OnWorkers), slot)))
        submitted = Submitted[T](self._tasks.submit(named, {"call": call, "needs": needs}))
        self._submitted += 1
        self._rows.total += step.rows
        outcome = self._not_succeeded[self._submitted] = self._channel.outcome_of(submitted.future)
        to_keep = (lambda: keep(submitted.result())) if keep else None
        outcome.add_done_callback(partial(self._on_done, self._submitted, step, to_keep))
        return submitted

    def _on_done(
        self, number: int, step: Step, keep: Callable[[], None] | None, outcome: Any
    ) -> None:
        # A failure reaches whoever asks for the result.
        with suppress(Exception):
            outcome.result()
            del self._not_succeeded[number]
            if keep:
                keep()
        with self._lock:
            self._finished += 1
            if self._on_progress:
                self._on_progress(self._finished, self._submitted)
        self._rows.advance(step.rows)


@contextmanager
def prefect_runner(
    tasks: TaskRunner[Any],
    on_progress: Callable[[int, int], None] | None = None,
    scratch: Scratch | None = None,
) -> Iterator[PrefectRunner]:
    """A runner on `tasks`. If a stage fails, the block raises that stage's own error.

    `scratch` is the run's, if a cluster's workers may be able to reach it.
    """
    with tasks:
        client = getattr(tasks, "client", None)
        runner = PrefectRunner(
            tasks, Cluster(client, scratch) if client else Threads(), on_progress
        )
        try:
            yield runner
        except UnfinishedRun:
            # All that Prefect says of a later stage is that it never started.
            runner.raise_first_failure()
            raise
