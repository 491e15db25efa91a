"""The columns that have no role, at a bounded sample of whole episodes."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from d2ope.core.audit import Groupings
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.tables import cells, names, spare, values
from d2ope.util.arrays import Ints

LEAST_GROUPS = 30
# A value that so many of the episodes share is no one's id.
LARGEST_GROUP = 0.2
MOST_GROUPINGS = 20


@dataclass(frozen=True)
class Unused:
    """Attributes:
    places: The sample's rows, as places in the arranged log.
    columns: Each at those rows, with one plain value in each.
    """

    places: Ints
    columns: list[pl.Series]


def sample_unused(
    frame: pl.DataFrame, packed: pl.Series | None, taken: Collection[str], arranged: Arranged
) -> Unused:
    """`packed` holds what a database handed over of the columns that `frame` lacks."""
    episodes = arranged.episodes
    places = np.arange(len(episodes))
    if packed is not None:
        places = np.flatnonzero(packed.is_not_null().to_numpy()[episodes.row])
    # Units are numbered in a random order.
    unit = arranged.episode_unit[episodes.episode[places]]
    places = places[unit <= np.searchsorted(np.cumsum(np.bincount(unit)), spare.SAMPLE_ROWS)]
    columns = spare_columns(frame, packed, episodes.row[places], taken)
    return Unused(places, [plain for one in columns if (plain := plain_values(one)) is not None])


def spare_columns(
    frame: pl.DataFrame,
    packed: pl.Series | None,
    rows: Ints,
    taken: Collection[str] = (),
    only: str | None = None,
) -> list[pl.Series]:
    """The columns that are not `taken`, or the `only` one, at some rows that have them."""
    free = [c for c in frame.columns if c not in taken and not names.is_next(c, frame.columns)]
    free = [name for name in free if only in (None, name)][: spare.MOST_COLUMNS]
    columns = [frame[name].gather(rows) for name in free]
    if packed is not None and only not in free:
        columns += spare.unpacked(packed.gather(rows), only)
    return columns


def as_times(column: pl.Series) -> pl.Series | None:
    """The column as times, which may be written as text. None if it holds none."""
    plain = plain_values(column)
    if plain is not None and plain.dtype == pl.String and _reads_as_times(plain):
        plain = plain_values(cells.typed(plain))
    return plain if plain is not None and isinstance(plain.dtype, pl.Date | pl.Datetime) else None


def _reads_as_times(text: pl.Series) -> bool:
    first = text.drop_nulls().head(200)
    return first.str.contains(r"\d").all() and cells.typed(first).dtype.is_temporal()


def plain_values(column: pl.Series) -> pl.Series | None:
    """The values to check. None for lists, bytes or impossible times, which are passed over."""
    if values.is_text(column):
        return cells.without(column.cast(pl.String).str.strip_chars(), cells.MISSING)
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype.is_temporal() and values.impossible_times(column).any():
        return None
    is_plain = column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == pl.Boolean
    return column if is_plain else None


def dense_codes(column: pl.Series) -> Ints:
    """A number from 0 for each value in sorted order, and -1 for a blank."""
    return (column.rank("dense").cast(pl.Int64).fill_null(0) - 1).to_numpy()


def find_groupings(unused: Unused, arranged: Arranged, option: str) -> Groupings:
    """The columns that keep one value through an episode, and share it among several."""
    episode = arranged.episodes.episode[unused.places]
    episodes, first, owner = np.unique(episode, return_index=True, return_inverse=True)
    codes: dict[str, Ints] = {}
    sizes = {}
    for column in filter(could_be_an_id, unused.columns):
        of_rows = dense_codes(column)
        own = of_rows[first]
        members = np.bincount(own[own >= 0], minlength=1)
        if (
            np.mean(own[owner] == of_rows) >= 0.9
            and np.sum(members > 1) >= LEAST_GROUPS
            and members.max() <= LARGEST_GROUP * len(episodes)
            and len(codes) < MOST_GROUPINGS
        ):
            codes[column.name] = own
            if column.dtype.is_numeric():
                sizes[column.name] = column.drop_nulls().unique().sort().cast(float).to_numpy()
    if not codes:
        return Groupings()
    units = arranged.episode_unit
    return Groupings(episodes, units[episodes], codes, sizes, len(episodes) / len(units), option)


def could_be_an_id(column: pl.Series) -> bool:
    if column.dtype.is_float():
        return bool((column % 1 == 0).all())
    if column.dtype == pl.String:
        return not _reads_as_times(column)
    return column.dtype.is_numeric()
