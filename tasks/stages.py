"""The pipeline's stages as Prefect tasks."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import UnfinishedRun
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from d2ope.core.partition import Partition
from d2ope.core.whole import Address
from d2ope.pipeline.fit_cache import FitCache
from d2ope.pipeline.runner import Step
from d2ope.pipeline.shared_rows import SharedRows
from d2ope.pipeline.stages import FITS, STAGES
from d2ope.util.progress import RowCount

T = TypeVar("T")


class Sealed(Generic[T]):
    """Holds a value where Prefect and Dask will neither walk nor hash it."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex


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
    return Sealed(stage(*_replaced(arguments, _Slot, lambda slot: needs[slot.position].value)))


def _replaced(argument: Any, kind: type, stand_in: Callable[[Any], Any]) -> Any:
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
    """A `Runner` that makes each stage a task, and tells `on_progress` (finished, submitted)."""

    def __init__(
        self,
        tasks: TaskRunner[Any],
        on_progress: Callable[[int, int], None] | None,
        fits: FitCache | None,
        sends_partitions: bool,
    ) -> None:
        self._sends_partitions, self._rows = sends_partitions, RowCount("Summing")
        self._tasks, self._on_progress, self._fits = tasks, on_progress, fits
        self._submitted: list[Submitted[Any]] = []
        self._sent: dict[int, tuple[object, Submitted[Any]]] = {}
        self._finished, self._lock = 0, threading.Lock()

    def submit(self, stage: Callable[..., T], step: Step, *arguments: Any) -> Submitted[T]:
        name = STAGES.get(stage, stage.__name__.replace("_", " "))
        fits = self._fits if stage in FITS else None
        kept = fits.get(name, step) if fits else None
        if kept is not None:
            stage, arguments = _as_is, (kept,)
        elif not isinstance(self._tasks, ThreadPoolTaskRunner):
            arguments = tuple(self._sent_once(argument, step) for argument in arguments)
        keep = partial(fits.put, name, step) if fits and kept is None else None
        named = _named_task(name, step, "" if kept is None else " (reused)")
        self._rows.total += step.rows
        submitted = self._submit(named, stage, arguments, keep)
        submitted.future.add_done_callback(lambda _: self._rows.advance(step.rows))
        return submitted

    def _sent_once(self, argument: Any, step: Step) -> Any:
        """A log goes to a cluster as a task's result, and not again with every stage."""
        if isinstance(argument, list):
            return [self._sent_once(item, step) for item in argument]
        is_sent = isinstance(argument, Address) and (
            self._sends_partitions or isinstance(argument.place, Partition)
        )
        if not (is_sent or isinstance(argument, SharedRows)):
            return argument
        if id(argument) not in self._sent:
            named = _named_task("send log", replace(step, fold=None, part=None), "")
            sent = replace(argument, place=argument.read()) if is_sent else argument
            # The argument is kept so that its id is not used again.
            self._sent[id(argument)] = argument, self._submit(named, _as_is, (sent,), None)
        return self._sent[id(argument)][1]

    def _submit(
        self,
        named: Task[..., Any],
        stage: Callable[..., T],
        arguments: tuple[Any, ...],
        keep: Callable[[Any], None] | None,
    ) -> Submitted[T]:
        needs: list[PrefectFuture[Any]] = []

        def slot(earlier: Submitted[Any]) -> _Slot:
            needs.append(earlier.future)
            return _Slot(len(needs) - 1)

        call = Sealed((stage, _replaced(list(arguments), Submitted, slot)))
        submitted = Submitted[T](self._tasks.submit(named, {"call": call, "needs": needs}))
        self._submitted.append(submitted)
        submitted.future.add_done_callback(lambda _: self._on_done(submitted, keep))
        return submitted

    def raise_first_failure(self) -> None:
        """A stage comes after all that it needs, so the first to fail did so by itself."""
        for submitted in self._submitted:
            submitted.result()

    def _on_done(self, submitted: Submitted[Any], keep: Callable[[Any], None] | None) -> None:
        if keep:
            # A failure reaches whoever asks for the result.
            with suppress(Exception):
                keep(submitted.result())
        with self._lock:
            self._finished += 1
            if self._on_progress:
                self._on_progress(self._finished, len(self._submitted))


@contextmanager
def prefect_runner(
    tasks: TaskRunner[Any],
    on_progress: Callable[[int, int], None] | None = None,
    fits: FitCache | None = None,
    *,
    sends_partitions: bool = False,
) -> Iterator[PrefectRunner]:
    """A runner on `tasks`. If a stage fails, the block raises that stage's own error.

    `sends_partitions` is for workers that cannot read the scratch folder.
    """
    with tasks:
        runner = PrefectRunner(tasks, on_progress, fits, sends_partitions)
        try:
            yield runner
        except UnfinishedRun:
            # All that Prefect says of a later stage is that it never started.
            runner.raise_first_failure()
            raise
