"""A large table as pieces of whole episodes, in memory or in the scratch folder."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import polars as pl

from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.keys import Keying, Together
from d2ope.reading.partitions.shuffle import KEY, KeyRange, Run, distinct_keys, write_runs
from d2ope.reading.partitions.streams import Stream, Stretch
from d2ope.reading.tables.spare import PACKED
from d2ope.util.arrays import Flags, Ints
from d2ope.util.progress import RowCount
from d2ope.util.scratch import Scratch
from d2ope.util.workers import THIS_PROCESS, Workers

T = TypeVar("T")
NUMBER, DECIDED = "d2ope row number", "d2ope decided"


@dataclass(frozen=True)
class Piece:
    """Some of the log's rows, in its own order. A small log is one, with no numbers or keys.

    Attributes:
        table: The user's columns, and those that travel with them.
    """

    table: pl.DataFrame

    def __len__(self) -> int:
        return self.table.height

    @classmethod
    def of(cls, frame: pl.DataFrame, decided: Flags | None) -> Piece:
        return cls(frame if decided is None else frame.with_columns(pl.Series(DECIDED, decided)))

    @classmethod
    def joined(cls, pieces: Iterable[Piece]) -> Piece:
        filled = [piece.table for piece in pieces]
        filled = [table for table in filled if table.height] or filled[:1]
        return cls(filled[0] if len(filled) == 1 else pl.concat(filled).sort(NUMBER))

    def filter(self, rows: Flags) -> Piece:
        return Piece(self.table.filter(rows))

    @cached_property
    def frame(self) -> pl.DataFrame:
        return self.table.drop(NUMBER, KEY, DECIDED, PACKED, strict=False)

    @property
    def numbers(self) -> Ints | None:
        return self.table[NUMBER].to_numpy() if NUMBER in self.table else None

    @property
    def keys(self) -> Ints | None:
        return self.table[KEY].to_numpy() if KEY in self.table else None

    @property
    def decided(self) -> Flags | None:
        """The rows of a window. The others serve only as their past and next states."""
        return self.table[DECIDED].to_numpy() if DECIDED in self.table else None

    @property
    def packed(self) -> pl.Series | None:
        return self.table[PACKED] if PACKED in self.table.columns else None


@dataclass(frozen=True)
class StoredPiece:
    rows: int
    table: Callable[[], pl.DataFrame]
    is_first: bool = False

    def __len__(self) -> int:
        return self.rows

    @classmethod
    def written(cls, table: pl.DataFrame, scratch: Scratch) -> StoredPiece:
        table.write_ipc(file := scratch.new_file("rows"))
        return cls(table.height, partial(pl.read_ipc, file))

    def read(self) -> Piece:
        return Piece(self.table())


@dataclass(frozen=True)
class Pieces:
    """`can_be_cut` is False where the rows make sense only all together."""

    stored: Sequence[StoredPiece]
    workers: Workers = THIS_PROCESS
    can_be_cut: bool = True

    @property
    def rows(self) -> int:
        return sum(map(len, self.stored))

    def __iter__(self) -> Iterator[Piece]:
        return (one.read() for one in self.stored)

    def map(self, doing: str, function: Callable[[StoredPiece], T]) -> Iterator[T]:
        marked = [replace(one, is_first=at == 0) for at, one in enumerate(self.stored)]
        return self.workers.map(doing, function, marked)

    @classmethod
    def in_memory(cls, whole: Piece, keying: Keying, *, in_one: bool) -> Pieces:
        keys = keying(whole.frame)
        if keying.together is Together.NOTHING:
            keys = distinct_keys(keys)
        table = whole.table.with_columns(
            pl.Series(NUMBER, np.arange(len(keys))), pl.Series(KEY, keys)
        )
        can_be_cut = keying.together is not Together.EVERYTHING
        if in_one or not can_be_cut:
            return cls([StoredPiece(len(keys), table.clone)], can_be_cut=can_be_cut)
        piece = keys % -(-len(keys) // sizes.piece_rows(sizes.width_of(table)))
        places = [np.flatnonzero(piece == one) for one in np.unique(piece)]
        return cls([StoredPiece(len(rows), partial(table.__getitem__, rows)) for rows in places])


@dataclass(frozen=True)
class Partitioner:
    """Cuts a stream into pieces in the scratch folder. `derive` adds the derived columns."""

    derive: Callable[[pl.DataFrame], pl.DataFrame]
    keying: Keying
    piece_rows: int
    scratch: Scratch

    def pieces(self, stream: Stream, begun: Iterable[pl.DataFrame], workers: Workers) -> Pieces:
        """`begun` is a reading of the stream, which serves unless workers can read its files."""
        ranges = KeyRange.all_of(self._runs(stream, begun, workers))
        stored = [one for some in workers.map("Partitioning", self._gather, ranges) for one in some]
        for file in ranges[0].files:
            file.unlink()
        return Pieces(stored, workers)

    def _runs(
        self, stream: Stream, begun: Iterable[pl.DataFrame], workers: Workers
    ) -> Iterator[Run]:
        ranges = -(-stream.rows // self.piece_rows)
        if stream.files and workers.can_read(stream.files):
            for runs in workers.map("Reading", partial(self._scatter, ranges), stream.stretches):
                yield from runs
            return
        progress = RowCount("Reading", stream.rows)
        for run in write_runs(self._keyed(begun, 0), ranges, self.scratch):
            progress.advance(int(run.rows.sum()))
            yield run

    def _scatter(self, ranges: int, stretch: Stretch) -> list[Run]:
        return list(write_runs(self._keyed(stretch.batches(), stretch.first), ranges, self.scratch))

    def _keyed(self, batches: Iterable[pl.DataFrame], first: int) -> Iterator[pl.DataFrame]:
        for batch in map(self.derive, batches):
            numbers = np.arange(first, first := first + batch.height)
            yield batch.with_columns(pl.Series(NUMBER, numbers), pl.Series(KEY, self.keying(batch)))

    def _gather(self, keys: KeyRange) -> list[StoredPiece]:
        stand_alone = self.keying.together is Together.NOTHING
        tables = (keys.told_apart if stand_alone else keys.in_whole_episodes)(self.piece_rows)
        return [StoredPiece.written(table.rechunk(), self.scratch) for table in tables]
