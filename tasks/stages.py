"""The pipeline's stages as Prefect tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import UnfinishedRun
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner
from prefect.utilities.annotations import opaque, quote

from d2ope.runner import Pending, Step
from d2ope.stages import STAGES

T = TypeVar("T")


# The default cache policy would hash every array that a stage is given.
@task(cache_policy=NO_CACHE, persist_result=False)
def run_stage(stage: Callable[..., Any], arguments: list[Any]) -> Any:
    return stage(*arguments)


def _named_task(stage: Callable[..., Any], step: Step) -> Task[..., Any]:
    """The task for one call, with a run name such as "fit Q: candidate, fold 2"."""
    name = STAGES.get(stage, stage.__name__.replace("_", " "))
    numbers = [f"{word} {n}" for word, n in [("fold", step.fold), ("part", step.part)] if n]
    which = ", ".join([step.policy, *numbers] if step.policy else numbers)
    run_name = f"{name}: {which}" if which else name
    # Prefect would read a plain string as a template, and a policy's name may hold braces.
    return run_stage.with_options(name=name, task_run_name=lambda: run_name)


def _shielded(argument: Any) -> Any:
    """`argument`, marked so that Prefect awaits the futures in it and walks nothing else."""
    if isinstance(argument, list):
        return [_shielded(item) for item in argument]
    return opaque(argument) if isinstance(argument, PrefectFuture) else quote(argument)


class PrefectRunner:
    """A `Runner` that makes each stage a task, and tells `on_progress` (finished, submitted)."""

    def __init__(
        self, tasks: TaskRunner[Any], on_progress: Callable[[int, int], None] | None
    ) -> None:
        self._tasks = tasks
        self._on_progress = on_progress
        self._submitted: list[PrefectFuture[Any]] = []
        self._finished: list[PrefectFuture[Any]] = []

    def submit(self, stage: Callable[..., T], step: Step, *arguments: Any) -> Pending[T]:
        parameters = {"stage": quote(stage), "arguments": _shielded(list(arguments))}
        future: PrefectFuture[T] = self._tasks.submit(_named_task(stage, step), parameters)
        self._submitted.append(future)
        future.add_done_callback(self._report)
        return future

    def raise_first_failure(self) -> None:
        """A stage comes after all that it needs, so the first to fail did so by itself."""
        for future in self._submitted:
            future.result()

    def _report(self, future: PrefectFuture[Any]) -> None:
        self._finished.append(future)
        if self._on_progress:
            self._on_progress(len(self._finished), len(self._submitted))


@contextmanager
def prefect_runner(
    tasks: TaskRunner[Any], on_progress: Callable[[int, int], None] | None = None
) -> Iterator[PrefectRunner]:
    """A runner on `tasks`. If a stage fails, the block raises that stage's own error."""
    with tasks:
        runner = PrefectRunner(tasks, on_progress)
        try:
            yield runner
        except UnfinishedRun:
            # All that Prefect says of a later stage is that it never started.
            runner.raise_first_failure()
            raise
