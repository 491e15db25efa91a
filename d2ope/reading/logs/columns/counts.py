"""Counts: how many identical decisions a row of a grouped export stands for."""

from __future__ import annotations

import numpy as np

from d2ope.core.notes import Notes
from d2ope.reading.logs.columns.weights import read_weights
from d2ope.reading.logs.roles import Roles
from d2ope.reading.tables import values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats
from d2ope.util.text import quoted

MOST_IN_A_ROW = 10**12
# Sampling weights are fractions, or a few round numbers in a long log.
FEW_ROWS, MOST_ROWS, MANY_VALUES = 100, 50_000, 6


def read_weights_and_counts(
    log: Rows, roles: Roles, has_action: Flags, gamma: float, notes: Notes
) -> tuple[Floats | None, Floats | None]:
    """The rows' sampling weights and counts, as `Decisions` holds them."""
    weight = None if roles.weight is None else read_weights(log, roles.weight, has_action, notes)
    if roles.count is None:
        if weight is not None and gamma == 0 and not (roles.episode or roles.unit):
            _ask_whether_counts(weight[has_action], roles.weight or "", notes)
        return weight, None
    count = _read_counts(log, roles.count)
    weight = count if weight is None else weight * count
    return weight, None if roles.episode or roles.unit else count


def _read_counts(log: Rows, name: str) -> Floats:
    column = values.as_floats(log, log.column(name))
    log.refuse(
        column,
        column.is_null() | (column < 0) | (column > MOST_IN_A_ROW) | (column % 1 != 0),
        "A count is the number of decisions that the row stands for: a whole number, from 0 to "
        f"{MOST_IN_A_ROW:,}. Correct it. If it is one over the chance that the row was kept, name "
        "it as `weight`.",
    )
    return column.to_numpy()


def _ask_whether_counts(weight: Floats, name: str, notes: Notes) -> None:
    if len(weight) > MOST_ROWS or (weight % 1).any():
        return
    if len(np.unique(weight)) >= (2 if len(weight) <= FEW_ROWS else MANY_VALUES):
        notes.note(
            "weights_like_counts",
            f"The weights in {name!r} are whole numbers, and add up to {weight.sum():,.0f} in "
            f"{len(weight):,} rows. Are they counts, as after a GROUP BY? Then set `count` to "
            f"{quoted(name)} in place of `weight`, and the interval rests on all those decisions. "
            "If the rows were sampled, or are averages, leave it as it is.",
        )
