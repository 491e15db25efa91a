"""A large table as pieces of whole episodes, in memory or in the scratch folder."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import polars as pl

from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.keys import Keying, Together
from d2ope.reading.partitions.sorting import sorted_by
from d2ope.reading.tables.spare import PACKED
from d2ope.util.arrays import Flags, Ints
from d2ope.util.keys import mixed, places_among_equals
from d2ope.util.progress import RowCount
from d2ope.util.scratch import Scratch

NUMBER, KEY, DECIDED = "d2ope row number", "d2ope key", "d2ope decided"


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


@dataclass
class Pieces:
    """`can_be_cut` is False where the rows make sense only all together."""

    can_be_cut: bool = True
    rows: int = 0
    _tables: list[Callable[[], pl.DataFrame]] = field(default_factory=list)

    @classmethod
    def in_memory(cls, whole: Piece, keying: Keying, *, in_one: bool) -> Pieces:
        keys = keying(whole.frame)
        order = np.argsort(keys, kind="stable")
        if keying.together is Together.NOTHING:
            keys[order] = mixed(keys[order], places_among_equals(keys[order]))
        table = whole.table.with_columns(
            pl.Series(NUMBER, np.arange(len(keys))), pl.Series(KEY, keys)
        )
        can_be_cut = keying.together is not Together.EVERYTHING
        if in_one or not can_be_cut:
            return cls(can_be_cut, len(keys), [table.clone])
        piece = keys % -(-len(keys) // sizes.piece_rows(table.width))
        places = [np.flatnonzero(piece == one) for one in np.unique(piece)]
        return cls(True, len(keys), [partial(table.__getitem__, rows) for rows in places])

    @classmethod
    def on_disk(cls, batches: Iterable[pl.DataFrame], keying: Keying, scratch: Scratch) -> Pieces:
        pieces, in_order = cls(), sorted_by([KEY, NUMBER], _keyed(batches, keying), scratch)
        if keying.together is Together.NOTHING:
            in_order = _told_apart(in_order)
        for table in _of_whole_episodes(in_order):
            pieces.write(Piece(table.sort(NUMBER)), scratch)
        return pieces

    def write(self, piece: Piece, scratch: Scratch) -> None:
        if len(piece):
            piece.table.write_ipc(file := scratch.new_file("rows"))
            self._tables.append(partial(pl.read_ipc, file))
            self.rows += len(piece)

    def __iter__(self) -> Iterator[Piece]:
        return (Piece(read()) for read in self._tables)

    def watched(self, doing: str) -> Iterator[Piece]:
        progress = RowCount(doing, self.rows)
        for read in self._tables:
            # No name holds the piece here, so that its reader can free it.
            held = [Piece(read())]
            rows = len(held[0])
            yield held.pop()
            progress.advance(rows)


def _keyed(batches: Iterable[pl.DataFrame], keying: Keying) -> Iterator[pl.DataFrame]:
    first = 0
    for batch in batches:
        numbers = np.arange(first, first := first + batch.height)
        yield batch.with_columns(pl.Series(NUMBER, numbers), pl.Series(KEY, keying(batch)))


def _told_apart(in_order: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Equal rows get keys of their own. Which of them gets which makes no difference."""
    last, seen = -1, 0
    for batch in in_order:
        keys = batch[KEY].to_numpy()
        place = places_among_equals(keys) + seen * (keys == last)
        last, seen = keys[-1], place[-1] + 1
        yield batch.with_columns(pl.Series(KEY, mixed(keys, place)))


def _of_whole_episodes(in_order: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    waiting: list[pl.DataFrame] = []
    for batch in in_order:
        if _rows(waiting) >= sizes.piece_rows(batch.width):
            goes_on = (batch[KEY] == waiting[-1][KEY][-1]).sum()
            if goes_on < batch.height:
                yield pl.concat([*waiting, batch[: int(goes_on)]])
                waiting, batch = [], batch[int(goes_on) :]  # noqa: PLW2901
        waiting.append(batch)
    if waiting:
        yield pl.concat(waiting)


def _rows(tables: Sequence[pl.DataFrame]) -> int:
    return sum(table.height for table in tables)
