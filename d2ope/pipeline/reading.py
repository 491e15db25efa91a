"""Reading a large log as tasks of a `Runner`."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from d2ope.pipeline.runner import MOST_TASKS, Runner, Step, ThreadRunner, thread_pool
from d2ope.util.progress import RowCount
from d2ope.util.workers import Files, Part

T = TypeVar("T")


@dataclass(frozen=True)
class TaskWorkers:
    runner: Runner

    def map(self, doing: str, function: Callable[[Part], T], parts: Sequence[Part]) -> Iterator[T]:
        progress, count = RowCount(doing, sum(map(len, parts))), min(MOST_TASKS, len(parts))
        edges = [len(parts) * task // max(count, 1) for task in range(count + 1)]
        shares = [tuple(parts[first:last]) for first, last in pairwise(edges)]
        waiting = deque(
            self.runner.submit(_each, Step(part=number, name=doing.lower()), function, share)
            for number, share in enumerate(shares, 1)
        )
        for share in shares:
            results = waiting.popleft().result()
            progress.advance(sum(map(len, share)))
            yield from results

    def can_read(self, files: Files) -> bool:
        return self.runner.can_read(files)


def _each(function: Callable[[Part], T], parts: Sequence[Part]) -> tuple[T, ...]:
    return tuple(map(function, parts))


@contextmanager
def reading_threads(count: int | None) -> Iterator[TaskWorkers]:
    with thread_pool(count) as pool:
        yield TaskWorkers(ThreadRunner(pool))
