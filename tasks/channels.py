"""How the flow's process reaches its workers: threads of its own, or a Dask cluster."""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from prefect import State
from prefect.futures import PrefectFuture

from d2ope.core.whole import Address
from d2ope.util.scratch import Scratch
from d2ope.util.workers import Files

T = TypeVar("T")


class Sealed(Generic[T]):
    """Holds a value where Prefect and Dask will neither walk nor hash it."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex


class KeptHere(Sealed[T]):
    """A task's arguments travel with each task that it submits. This one travels empty."""

    def __reduce__(self) -> tuple[type, tuple[None]]:
        return Sealed, (None,)


@dataclass(frozen=True)
class InScratch:
    file: Path


@dataclass(frozen=True)
class OnWorkers:
    """A Dask future of a sealed value. It is lost if all the workers that hold it are."""

    future: Any


class Channel(Protocol):
    def send(self, rows: object) -> object:
        """What stands for them in a task's arguments."""
        ...

    def can_read(self, files: Files) -> bool: ...

    def outcome_of(self, task: PrefectFuture[Any]) -> Any:
        """A future that fails if the task does, and whose result is cheap to ask for."""
        ...


class Threads:
    def send(self, rows: object) -> object:
        return rows

    def can_read(self, files: Files) -> bool:
        return True

    def outcome_of(self, task: PrefectFuture[Any]) -> Any:
        return task


@dataclass(frozen=True)
class Cluster:
    """Rows never go in a task's arguments, since the scheduler keeps those.

    Attributes:
        client: Dask's.
        scratch: None if the workers are not expected to reach it.
    """

    client: Any
    scratch: Scratch | None

    def send(self, rows: object) -> object:
        is_in_a_file = isinstance(rows, Address) and isinstance(rows.place, Path)
        if self._shared_scratch:
            return rows if is_in_a_file else InScratch(self._shared_scratch.pickled(rows, "sent"))
        if isinstance(rows, Address):
            rows = replace(rows, place=rows.read())
        self._await_a_worker()
        to_all = not isinstance(rows, Address)
        return OnWorkers(self.client.scatter(Sealed(rows), broadcast=to_all, hash=False))

    def can_read(self, files: Files) -> bool:
        return self._shared_scratch is not None and self._finds(files)

    def outcome_of(self, task: Any) -> Any:
        return self.client.submit(_raise_if_failed, task.wrapped_future, pure=False, priority=1)

    @cached_property
    def _shared_scratch(self) -> Scratch | None:
        return self.scratch if self.scratch and self._finds([self.scratch.folder]) else None

    def _finds(self, files: Files) -> bool:
        self._await_a_worker()
        here = _sizes(files)
        return all(there == here for there in self.client.run(_sizes, files).values())

    def _await_a_worker(self) -> None:
        """Wait with a task, since a cluster that scales starts its workers only for one."""
        if not self.client.nthreads():
            self.client.submit(int, pure=False).result()


def _sizes(files: Files) -> list[int | None]:
    """Each file's size: None for what cannot be read, and 0 for a folder."""

    def size(file: Path) -> int | None:
        return file.is_file() * file.stat().st_size if os.access(file, os.R_OK) else None

    return [size(file) if isinstance(file, Path) else file.size_from_here() for file in files]


def _raise_if_failed(state: State[Any]) -> None:
    if not state.is_completed():
        state.result(_sync=True)  # type: ignore[call-overload]
