"""A column that marks where episodes end, and was not named as doing so.

Without it every ending is read as a cut in the log, and the value is that of episodes that never
end. It is found by its values: one of them occurs only on last rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.reading.loading.unused import dense_codes
from d2ope.reading.tables import cells, expressions
from d2ope.util.arrays import Flags, Floats, Ints, sum_by
from d2ope.util.text import quoted

BY_CHANCE = 1e-4
MOST_VALUES = 1000


class EndFlag(NamedTuple):
    """`option` is what to give `terminated` or `truncated`."""

    column: str
    marking: str
    option: str
    rows: int


def find_end_flag(
    columns: Iterable[pl.Series],
    is_open: Flags,
    is_last: Flags,
    step: Ints,
    by_chance: float = BY_CHANCE,
) -> EndFlag | None:
    """The one that marks the most rows. Only rows that are `is_open` are evidence."""
    if not is_last[is_open].any():
        return None
    last, steps = is_last[is_open], np.unique(step[is_open], return_inverse=True)[1]
    anywhere = np.full(len(last), math.log(last.mean()))
    # Where logging stops at one step, all that goes with that step occurs only on last rows.
    at_its_step = np.log(np.maximum(np.bincount(steps, last) / np.bincount(steps), last.mean()))
    found = [
        _end_flag(column.filter(is_open), last, anywhere, at_its_step[steps], by_chance)
        for column in columns
        if not _is_a_clock(column, is_last)
    ]
    return max(filter(None, found), key=lambda flag: flag.rows, default=None)


def warn_of_end_flag(flag: EndFlag, has_terminated: bool, notes: Notes) -> None:
    notes.warn(
        "unnamed_end_flag",
        f"Column {flag.column!r} is {flag.marking} in {flag.rows:,} rows, and each is the last of "
        "its episode, yet they are read as if only the logging stopped there. If the episode "
        f"really ended and no reward can follow, set `terminated` to {quoted(flag.option)}"
        f"{', joined by `or` to the present flag' * has_terminated}. If it did go on, set "
        "`truncated` to that.",
        "caution" if has_terminated else "unreliable",
    )


def _end_flag(
    column: pl.Series, last: Flags, anywhere: Floats, by_step: Floats, by_chance: float
) -> EndFlag | None:
    """`anywhere` and `by_step` are the log chance that each row is a last one."""
    name, is_filled = expressions.column(column.name), column.is_not_null().to_numpy()
    count = column.drop_nulls().n_unique()
    if count > 2 and last[is_filled].all() and by_step[is_filled].sum() < math.log(by_chance):
        return EndFlag(column.name, "filled in", f"sql:{name} is not null", int(is_filled.sum()))
    if not 0 < count <= MOST_VALUES:
        return None
    codes = dense_codes(column)[is_filled]
    rows, goes_on = np.bincount(codes), np.bincount(codes, ~last[is_filled])
    chance = sum_by(codes, (anywhere if count <= 2 else by_step)[is_filled], count)
    marks = np.flatnonzero((goes_on == 0) & (chance < math.log(by_chance / count)))
    if not len(marks):
        return None
    value = column.drop_nulls()[int(np.argmax(codes == marks[-1]))]
    is_flag = count <= 2 and str(value).lower() in cells.TRUE_WORDS
    option = (
        column.name if is_flag else f"sql:{name} is not distinct from {expressions.literal(value)}"
    )
    if is_filled.all() and not is_flag:
        option = f"sql:{name} = {expressions.literal(value)}"
    return EndFlag(column.name, repr(value), option, int(rows[marks[-1]]))


def _is_a_clock(column: pl.Series, is_last: Flags) -> bool:
    """A date or a counter has its last value only on last rows, where the calendar cut the log."""
    if column.dtype == pl.Boolean or column.null_count() > len(column) / 2 or column.n_unique() < 3:
        return False
    moves = np.sign(np.diff(dense_codes(column)))[~is_last[:-1]]
    if column.dtype == pl.String and not column.drop_nulls().str.contains(r"\d").all():
        return False
    return bool(len(moves) and (abs(moves.sum()) > 0.5 * len(moves) or column.dtype.is_temporal()))
