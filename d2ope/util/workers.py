"""Who works through the parts of a large log while it is read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence, Sized
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

from d2ope.util.progress import RowCount

Part = TypeVar("Part", bound=Sized)
T = TypeVar("T")


class RemoteFile(Protocol):
    def size_from_here(self) -> int | None:
        """The file's size, or None if this process cannot read it."""


Files: TypeAlias = Sequence[Path | RemoteFile]


class Workers(Protocol):
    def map(self, doing: str, function: Callable[[Part], T], parts: Sequence[Part]) -> Iterator[T]:
        """The results, in order. A part's length is its rows, and `doing` is such as "Checking".

        A call may be repeated, or cut off halfway, so `function` writes only to new files.
        """
        ...

    def can_read(self, files: Files) -> bool: ...


class ThisProcess:
    """One part at a time, and only when its result is asked for."""

    def map(self, doing: str, function: Callable[[Part], T], parts: Sequence[Part]) -> Iterator[T]:
        progress = RowCount(doing, sum(map(len, parts)))
        for part in parts:
            result = function(part)
            progress.advance(len(part))
            yield result

    def can_read(self, files: Files) -> bool:
        return True


THIS_PROCESS = ThisProcess()
