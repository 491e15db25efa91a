"""An action that is a number, such as a dose or a price.

The models see its range as bins. Q is flat within a bin, so its mean under the policy with noise is
exact. The ratio π / b is taken at the logged number itself, which corrects for that flatness.
"""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from d2ope.core.action_range import ActionRange
from d2ope.errors import InputError
from d2ope.reading.tables import values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Floats

LEAST_VALUES = 10
# For 4,000 rows. Q is flat within a bin, which adds a little noise, so larger logs get more.
BINS = 20
MAX_BINS = 32
MAX_POINT_MASSES = 10
NEIGHBOURS = 5


def read_numbers(rows: Rows, name: str) -> pl.Series:
    column = values.as_floats(rows, rows.column(name))
    rows.refuse(column, column.is_infinite(), "With `bandwidth`, an action is a finite number.")
    return column


def find_range(numbers: pl.Series, extremes: pl.Series | None) -> ActionRange:
    """`extremes` are those of a large log, of which `numbers` is a sample."""
    distinct, counts = np.unique(numbers.drop_nulls().to_numpy(), return_counts=True)
    if len(distinct) < LEAST_VALUES:
        raise InputError(
            f"The action column {numbers.name!r} has only {len(distinct)} different values, so "
            "they are discrete actions. Leave out `bandwidth`."
        )
    ends = distinct if extremes is None else extremes.to_numpy()
    low, high = float(ends.min()), float(ends.max())
    if not math.isfinite(high - low):
        raise InputError(f"The actions in {numbers.name!r} are too large. Use a larger unit.")
    position, is_mass = (distinct - low) / (high - low), np.zeros(len(distinct), dtype=bool)
    is_mass[_point_masses(counts)] = True
    spread = position[~is_mass] if (~is_mass).sum() > 1 else position
    bins = min(MAX_BINS, round(BINS * max(1, counts.sum() / 4000) ** 0.15))
    edges = _edges(position, counts * ~is_mass, bins)
    return ActionRange(low, high, edges, position[is_mass], float(np.median(np.diff(spread))))


def _point_masses(counts: np.ndarray) -> list[int]:
    """The values that are far more common than their neighbours. At an end, less is enough."""

    def usual_near(at: int) -> float:
        before, after = counts[max(0, at - NEIGHBOURS) : at], counts[at + 1 : at + 1 + NEIGHBOURS]
        return float(np.median(np.append(before, after)))

    common = np.flatnonzero(counts[1:-1] >= max(5, 0.002 * counts.sum())) + 1
    inside = [at for at in common.tolist() if counts[at] > 5 * usual_near(at)]
    ends = [at for at in (0, len(counts) - 1) if counts[at] > 2 * usual_near(at)]
    return sorted([*ends, *inside], key=lambda at: -counts[at])[:MAX_POINT_MASSES]


def _edges(position: Floats, counts: np.ndarray, bins: int) -> Floats:
    """Halfway between bins of equal width, which show a gap, and of equal count, which are fine
    where the rows are.
    """
    below = (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1)
    measure = (np.r_[0, position, 1] + np.r_[0, below, 1]) / 2
    edges = np.interp(np.arange(1, bins) / bins, measure, np.r_[0, position, 1])
    # Where the numbers are rounded, a bin should hold whole steps of their grid.
    after = np.searchsorted(position, edges).clip(1, len(position) - 1)
    left, right = position[after - 1], position[after]
    is_step = right - left <= max(1 / bins, 1.5 * float(np.median(np.diff(position))))
    return np.unique(np.r_[0, np.where(is_step, (left + right) / 2, edges), 1])
