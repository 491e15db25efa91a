"""A first look at a large log: a random sample of whole episodes, and every label in it.

The pilot settles what has to be the same in all partitions, such as the scale of each column. The
checks on the log's meaning read it too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.core.notes import Notes
from d2ope.reading.loading.reader import Reader
from d2ope.reading.logs.columns.availability import Availability
from d2ope.reading.logs.columns.continuous import read_numbers
from d2ope.reading.logs.decisions import Vocabulary
from d2ope.reading.logs.roles import find_roles
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.pieces import Piece, Pieces
from d2ope.reading.tables import limits, spare, values
from d2ope.reading.tables.rows import Rows

# Past the limits on categories and actions, with room for spellings that will be merged.
MOST_DISTINCT = 5 * limits.CATEGORIES.most


class Pilot(NamedTuple):
    """`with_spare` has the episodes for which a database handed over its unused columns."""

    piece: Piece
    with_spare: Piece | None
    vocabulary: Vocabulary


def survey(pieces: Pieces, reader: Reader) -> Pilot:
    pilot: list[Piece] = []
    with_spare: list[Piece] = []
    distinct: dict[str, pl.Series] = {}
    offered: set[Label] = set()
    roles = None
    for piece in pieces.watched("Surveying"):
        rows = Rows(piece.frame, "the log", numbers=piece.numbers)
        roles = roles or find_roles(rows, reader.spec, Notes())
        columns = piece.frame
        if reader.spec.bandwidth is not None:
            so_far = distinct.get(roles.action, pl.Series(dtype=pl.Float64))
            numbers = pl.concat([read_numbers(rows, roles.action), so_far])
            distinct[roles.action] = pl.concat([numbers.bottom_k(1), numbers.top_k(1)]).drop_nulls()
            columns = columns.drop(roles.action)
        for column in columns:
            is_text = values.is_text(column) or column.dtype == pl.Binary
            is_needed = column.name == roles.action or (is_text and column.name != roles.episode)
            if is_needed and len(so_far := distinct.get(column.name, column[:0])) <= MOST_DISTINCT:
                distinct[column.name] = pl.concat([so_far, column.unique()]).unique()
        if reader.spec.available:
            offered.update(Availability.of(reader.spec.available, roles.available).labels(rows))
        pilot = [_lowest_keys([*pilot, piece], sizes.PILOT_ROWS) if pieces.can_be_cut else piece]
        if piece.packed is not None:
            sampled = piece.filter(piece.packed.is_not_null().to_numpy())
            with_spare = [_lowest_keys([*with_spare, sampled], spare.SAMPLE_ROWS)]
    assert roles is not None
    if (taken := distinct[roles.action]).dtype.is_float():
        # An infinite action is refused later, at its row.
        distinct[roles.action] = taken.filter(taken.is_finite())
    in_order = {
        name: one if one.dtype.is_nested() else one.sort() for name, one in distinct.items()
    }
    has_spare = with_spare and len(with_spare[0]) and pieces.can_be_cut
    return Pilot(pilot[0], with_spare[0] if has_spare else None, Vocabulary(in_order, [*offered]))


def _lowest_keys(pieces: list[Piece], rows: int) -> Piece:
    """Whole episodes with at least so many rows, if there are as many."""
    keys = [np.asarray(piece.keys) for piece in pieces]
    if len(every := np.concatenate(keys)) > rows:
        last = np.partition(every, rows)[rows]
        pieces = [piece.filter(own <= last) for piece, own in zip(pieces, keys, strict=True)]
    return Piece.joined(pieces)
