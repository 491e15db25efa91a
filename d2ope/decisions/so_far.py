"""What episodes have earned in their first steps, with no discount and no model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from d2ope.core.transitions import Transitions
from d2ope.util.arrays import Ints, sum_by

# A step counts as seen once so many episodes have made it, or all if there are fewer.
ENOUGH_EPISODES = 20


class Total(NamedTuple):
    """`std_error` is None for a single unit."""

    mean: float
    std_error: float | None


def steps_seen(step: Ints) -> int:
    """How many in a row, from the first, given the step of each decision."""
    enough = min(ENOUGH_EPISODES, max(1, int(np.sum(step == 0))))
    return int(np.argmin(np.append(np.bincount(step), 0) >= enough))


def total_so_far(log: Transitions, steps: int) -> Total:
    """Σₖ Sₖ r̄ₖ, where Sₖ is the share of episodes that last to step k, as Kaplan and Meier give it.

    If no episode was cut short before then, that is the plain mean of the episodes' totals.
    """
    rows = np.flatnonzero(log.step < steps)
    step, weight, reward = log.step[rows], log.row_weights[rows], log.reward[rows]
    goes_on, size = log.discount[rows] > 0, sum_by(step, weight, steps)
    earned, lasting = (sum_by(step, weight * one, steps) / size for one in (reward, goes_on))
    ahead = np.zeros(steps + 1)
    for at in reversed(range(steps)):
        ahead[at] = earned[at] + lasting[at] * ahead[at + 1]
    reach = np.cumprod(np.append(1, lasting[:-1])) / size
    surprise = reward + goes_on * ahead[step + 1] - ahead[step]
    unit = np.unique(log.episode_unit[log.episode[rows]], return_inverse=True)[1]
    scores = np.bincount(unit, weight * reach[step] * surprise)
    units = len(scores)
    error = float(np.sqrt(scores @ scores * units / (units - 1))) if units > 1 else None
    return Total(float(ahead[0]), error)
