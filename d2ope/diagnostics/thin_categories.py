"""A category that drove the logged actions, with too few rows in each level to adjust for it.

Each level's own propensity and reward are then shrunk towards the rest, and the two errors multiply
into a bias that no held-out row shows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.stats.contingency import crosstab, expected_freq

from d2ope.core.results import Finding
from d2ope.core.transitions import Transitions
from d2ope.util.arrays import Ints

ENOUGH_ROWS = 10
# In standard deviations of χ², where the level has no bearing on the action.
CLEAR = 5.0


def thin_category_findings(log: Transitions) -> Iterator[Finding]:
    if log.propensity is not None or not len(log):
        return
    for place, column in enumerate(log.states.columns):
        if len(column.levels) * ENOUGH_ROWS < len(log) / 2:
            continue
        level = np.nan_to_num(log.states.values[log.state, place], nan=-1).astype(np.int64) + 1
        rows = np.bincount(level)[level]
        is_thin = rows < ENOUGH_ROWS
        if is_thin.mean() > 0.5 and _goes_with(level[is_thin], log.action[is_thin]):
            yield Finding(
                "thin_categories",
                "caution",
                f"The logged actions depend on {column.name!r}, and a typical one of its "
                f"{len(column.levels):,} categories has only {np.median(rows):.0f} rows. That is "
                "too few to adjust for it fully, so some of its effect may pass for the policy's. "
                "Log the propensities, or replace it with what is known about each category.",
            )


def _goes_with(level: Ints, action: Ints) -> bool:
    counts = crosstab(level, action).count
    expected, freedom = expected_freq(counts), np.prod(np.subtract(counts.shape, 1))
    statistic = np.sum((counts - expected) ** 2 / expected)
    return bool(freedom and statistic - freedom > CLEAR * np.sqrt(2 * freedom))
