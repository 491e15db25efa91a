"""Queries under way. After a signal DuckDB may wait for one to finish, unless it is told not to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_under_way: list[Callable[[], object]] = []


@contextmanager
def stopped_by(interrupt: Callable[[], object]) -> Iterator[None]:
    _under_way.append(interrupt)
    try:
        yield
    finally:
        _under_way.remove(interrupt)


def interrupt_all() -> None:
    for interrupt in _under_way.copy():
        interrupt()
