"""Sampling weights: one over the chance that a row was kept."""

from __future__ import annotations

import numpy as np

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.tables import values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats, Ints

_ROUNDING = 1e-9


def read_weights(log: Rows, name: str, has_action: Flags, notes: Notes) -> Floats:
    """NaN only in a row that holds no decision."""
    column = values.as_floats(log, log.column(name))
    log.refuse(
        column,
        (column < 0) | column.is_infinite(),
        "A weight is one over the chance that the row was kept, so it is finite and not negative. "
        "Correct it, or give 0 to leave the row out.",
    )
    log.refuse(
        column,
        column.is_null().to_numpy() & has_action,
        "Every decision needs its weight. Give 1 to a row that was sure to be kept.",
    )
    notes.tally(_refuse_all_zero, name, positive=(column > 0).sum())
    return column.to_numpy()


def _refuse_all_zero(notes: Notes, name: str, positive: int) -> None:
    if not positive:
        raise InputError(
            f"Every weight in {name!r} is 0, which leaves no rows. Correct the column."
        )


def changes_within_episodes(weight: Floats, row: Ints, is_first: Flags) -> Flags:
    """The rows, in the user's order, whose weight differs from the previous in their episode."""
    ordered, changes = weight[row], np.zeros(len(weight), dtype=bool)
    changes[row[1:]] = (np.abs(np.diff(ordered)) > _ROUNDING * ordered[1:]) & ~is_first[1:]
    return changes
