"""Arms that were drawn for whole groups, such as stores. The groups are the sample, however few.

They are never cut up. Every fold gets its share of each arm, and the degrees of freedom are
Welch's, from the groups that carry the weight.
"""

from __future__ import annotations

import numpy as np

from d2ope.util.arrays import Floats, Ints
from d2ope.util.contingency import is_fixed_within


def arms_of_groups(group: Ints, action: Ints, count: int) -> Ints | None:
    """The action of each of `count` groups, or None unless each keeps one."""
    if not is_fixed_within(group, action):
        return None
    arms = np.zeros(count, dtype=np.int64)
    arms[group] = action
    return arms


def group_degrees_of_freedom(loads: Floats) -> float:
    """Welch's, from each group's signed part in the estimate, were all groups equally noisy.

    A value rests on its own arm's groups alone, and a lift on those of two arms. As Bell and
    McCaffrey show, a few large groups count for fewer than their number.
    """
    sides = [side**2 for side in (loads[loads > 0], loads[loads < 0]) if len(side)]
    variances = np.array([side.sum() for side in sides])
    groups = variances**2 / [side @ side for side in sides]
    return float(variances.sum() ** 2 / np.sum(variances**2 / np.maximum(groups - 1, 1)))
