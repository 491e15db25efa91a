"""Bringing together the rows that share a key, for more rows than fit in memory.

Keys are hashes, so equal ranges of them hold about equally many rows. Each run of the log is
written as one slice for each range. A range's slices are then gathered from every run. Runs, and
then ranges, owe nothing to each other, so workers can take them in any order.
"""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from d2ope.reading.partitions import sizes
from d2ope.util.arrays import Ints
from d2ope.util.keys import mixed, places_among_equals
from d2ope.util.scratch import Scratch

KEY = "d2ope key"
# A range is cut up if long episodes have filled it to so many times the size of a piece.
OVERFULL = 1.5
_OFFSET = np.dtype("<i8")


class Run(NamedTuple):
    """A file that begins with where each slice ends. `rows` has each slice's."""

    file: Path
    rows: Ints


@dataclass(frozen=True)
class KeyRange:
    """The slices of one range, in the log's order."""

    number: int
    rows: int
    files: Sequence[Path]

    def __len__(self) -> int:
        return self.rows

    @classmethod
    def all_of(cls, runs: Iterable[Run]) -> list[KeyRange]:
        files, rows = [], np.array(0)
        for run in runs:
            files.append(run.file)
            rows = rows + run.rows
        return [cls(at, int(rows[at]), files) for at in np.flatnonzero(rows).tolist()]

    def slices(self, columns: list[str] | None = None) -> Iterator[pl.DataFrame]:
        for path in self.files:
            with path.open("rb") as file:
                file.seek(self.number * _OFFSET.itemsize)
                first, last = np.frombuffer(file.read(2 * _OFFSET.itemsize), _OFFSET).tolist()
                file.seek(first)
                if first < last:
                    yield pl.read_ipc(io.BytesIO(file.read(last - first)), columns=columns)

    def in_whole_episodes(self, piece_rows: int) -> Iterator[pl.DataFrame]:
        if self.rows <= OVERFULL * piece_rows:
            yield pl.concat(self.slices())
            return
        counts = pl.concat(one[KEY].value_counts() for one in self.slices([KEY]))
        keys, rows = counts.group_by(KEY).sum().sort(KEY).get_columns()
        piece = (rows.cum_sum() - rows).to_numpy() // piece_rows
        for own in np.split(keys.to_numpy(), np.flatnonzero(np.diff(piece)) + 1):
            is_own = pl.col(KEY).is_between(own[0], own[-1])
            yield pl.concat(one.filter(is_own) for one in self.slices())

    def told_apart(self, piece_rows: int) -> Iterator[pl.DataFrame]:
        """Pieces of rows that stand alone. Equal ones get keys of their own, in the log's order."""
        seen, counts = np.zeros((2, 0), dtype=np.int64)
        for table in in_runs(self.slices(), int(OVERFULL * piece_rows)):
            keys = table[KEY].to_numpy()
            seen, place = np.unique(np.append(seen, keys), return_inverse=True)
            earlier = np.bincount(place[: len(counts)], counts, len(seen)).astype(np.int64)
            place = place[len(counts) :]
            counts = earlier + np.bincount(place, minlength=len(seen))
            yield table.with_columns(pl.Series(KEY, distinct_keys(keys, earlier[place])))


def distinct_keys(keys: Ints, seen_before: Ints | int = 0) -> Ints:
    order, places = np.argsort(keys, kind="stable"), np.empty_like(keys)
    places[order] = places_among_equals(keys[order])
    return mixed(keys, places + seen_before)


def write_runs(batches: Iterable[pl.DataFrame], ranges: int, scratch: Scratch) -> Iterator[Run]:
    for table in in_runs(batches):
        of_rows = (table[KEY].to_numpy() >> 32) * ranges >> 31
        rows, order = np.bincount(of_rows, minlength=ranges), np.argsort(of_rows, kind="stable")
        in_order = table[order]
        with (path := scratch.new_file("run")).open("wb") as file:
            ends = [file.seek((ranges + 1) * _OFFSET.itemsize)]
            for first, last in pairwise([0, *rows.cumsum().tolist()]):
                ends.append(ends[-1] + file.write(_as_bytes(in_order[first:last])))
            file.seek(0)
            file.write(np.array(ends, _OFFSET).tobytes())
        yield Run(path, rows)


def _as_bytes(table: pl.DataFrame) -> bytes:
    if not table.height:
        return b""
    # In the newer layout of text, each slice would carry all the text of its run.
    return table.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()


def in_runs(tables: Iterable[pl.DataFrame], rows: int | None = None) -> Iterator[pl.DataFrame]:
    """Joined up until each has so many rows, or by default those of a piece."""
    waiting: list[pl.DataFrame] = []
    held = 0
    for table in tables:
        waiting.append(table)
        if (held := held + table.height) >= (rows or sizes.piece_rows(sizes.width_of(table))):
            yield pl.concat(waiting)
            waiting, held = [], 0
    if waiting:
        yield pl.concat(waiting)
