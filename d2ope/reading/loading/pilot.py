"""A first look at a large log: a random sample of whole episodes, and every label in it.

The pilot settles what has to be the same in all partitions, such as the scale of each column. The
checks on the log's meaning read it too.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.core.notes import Notes
from d2ope.reading.loading.reader import Reader
from d2ope.reading.logs.columns.availability import Availability
from d2ope.reading.logs.columns.continuous import read_numbers
from d2ope.reading.logs.decisions import Vocabulary
from d2ope.reading.logs.lag import last_time
from d2ope.reading.logs.roles import Roles, find_roles
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.pieces import Piece, Pieces, StoredPiece
from d2ope.reading.tables import limits, spare, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Ints
from d2ope.util.keys import KEY_RANGE

# Past the limits on categories and actions, with room for spellings that will be merged.
MOST_DISTINCT = 5 * limits.CATEGORIES.most


class Pilot(NamedTuple):
    """`with_spare` has the episodes for which a database handed over its unused columns."""

    piece: Piece
    with_spare: Piece | None
    vocabulary: Vocabulary


class _Seen(NamedTuple):
    """`keys` has the lowest of the piece's rows, and of those with spare columns."""

    distinct: dict[str, pl.Series]
    offered: list[Label]
    keys: tuple[Ints, Ints]
    last_times: list[float]


def survey(pieces: Pieces, reader: Reader) -> Pilot:
    first = pieces.stored[0].read()
    roles = find_roles(Rows(first.frame, "the log", numbers=first.numbers), reader.spec, Notes())
    distinct: dict[str, pl.Series] = {}
    offered: set[Label] = set()
    last_times: list[float] = []
    pilot, with_spare = _Lowest(sizes.PILOT_ROWS), _Lowest(spare.SAMPLE_ROWS)
    look = partial(_look_at, reader.spec, roles, (pilot.rows, with_spare.rows))
    for seen in pieces.map("Surveying", look):
        for name, own in seen.distinct.items():
            distinct[name] = _distinct(
                pl.concat([distinct.get(name, own[:0]), own]), reader.spec, roles
            )
        offered.update(seen.offered)
        last_times += seen.last_times
        pilot.add(seen.keys[0])
        with_spare.add(seen.keys[1])
    if (taken := distinct[roles.action]).dtype.is_float():
        # An infinite action is refused later, at its row.
        distinct[roles.action] = taken.filter(taken.is_finite())
    in_order = {
        name: one if one.dtype.is_nested() else one.sort() for name, one in distinct.items()
    }
    vocabulary = Vocabulary(in_order, [*offered], max(last_times, default=None))
    if not pieces.can_be_cut:
        return Pilot(first, None, vocabulary)
    spared = with_spare.taken(pieces, only_with_spare=True) if len(with_spare.keys) else None
    return Pilot(pilot.taken(pieces, only_with_spare=False), spared, vocabulary)


def _look_at(spec: LogSpec, roles: Roles, wanted: tuple[int, int], stored: StoredPiece) -> _Seen:
    piece = stored.read()
    rows, distinct = Rows(piece.frame, "the log", numbers=piece.numbers), {}
    for column in piece.frame:
        is_text = values.is_text(column) or column.dtype == pl.Binary
        if column.name == roles.action and spec.bandwidth is not None:
            numbers = read_numbers(rows, roles.action).alias(roles.action)
            distinct[column.name] = _distinct(numbers, spec, roles)
        elif column.name == roles.action or (is_text and column.name != roles.episode):
            distinct[column.name] = _distinct(column, spec, roles)
    offered = (
        Availability.of(spec.available, roles.available).labels(rows) if spec.available else ()
    )
    keys, spared = np.asarray(piece.keys), np.asarray(piece.keys)[_has_spare(piece)]
    lowest = _least(keys, wanted[0]), _least(spared, wanted[1])
    return _Seen(distinct, [*offered], lowest, [last_time(rows, roles)] if spec.lag else [])


def _distinct(column: pl.Series, spec: LogSpec, roles: Roles) -> pl.Series:
    """A column's distinct values. For an action that is a number, only the extremes."""
    if column.name == roles.action and spec.bandwidth is not None:
        return pl.concat([column.bottom_k(1), column.top_k(1)]).drop_nulls()
    return column.unique(maintain_order=True).head(MOST_DISTINCT + 1)


def _has_spare(piece: Piece) -> Flags:
    if piece.packed is None:
        return np.zeros(len(piece), dtype=bool)
    return piece.packed.is_not_null().to_numpy()


def _least(keys: Ints, rows: int) -> Ints:
    """One more than `rows` of them."""
    return np.partition(keys, rows)[: rows + 1].copy() if len(keys) > rows else keys


class _Lowest:
    """Finds the whole episodes with the lowest keys, with at least `rows` if there are as many."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.keys: Ints = np.zeros(0, dtype=np.int64)
        self._of_pieces: list[int] = []

    def add(self, keys: Ints) -> None:
        self.keys = _least(np.append(self.keys, keys), self.rows)
        self._of_pieces.append(int(keys.min()) if len(keys) else KEY_RANGE)

    def taken(self, pieces: Pieces, *, only_with_spare: bool) -> Piece:
        last = int(self.keys.max())
        stored = [
            one for one, key in zip(pieces.stored, self._of_pieces, strict=True) if key <= last
        ]
        take = partial(_up_to, last, only_with_spare)
        return Piece.joined(replace(pieces, stored=stored).map("Drawing the pilot", take))


def _up_to(last: int, only_with_spare: bool, stored: StoredPiece) -> Piece:
    piece = stored.read()
    is_low = np.asarray(piece.keys) <= last
    return piece.filter(is_low & _has_spare(piece) if only_with_spare else is_low)
