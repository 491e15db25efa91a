"""How heavy the rewards' tail is.

A log that happens to lack the rare huge rewards has a low estimate and small scores alike, so the
scores cannot show the danger. The shape of the tail below them can.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import genpareto

from d2ope.util.arrays import Floats

LEAST_DISTINCT = 20
USUAL_TAIL = 150


def reward_tail_shape(rewards: Floats) -> float:
    """The generalised Pareto shape of the rewards' distances from their median, or else NaN.

    The tail is the upper half of the distances that are not 0, or 3 √(their number) on a large log.
    Rewards with few distinct values, such as clicks or a list of prices, have none.
    """
    sizes = np.abs(rewards - np.median(rewards))
    sizes = sizes[sizes > 0]
    count = min(len(sizes) // 2, max(USUAL_TAIL, int(3 * math.sqrt(len(sizes)))))
    if count < LEAST_DISTINCT:
        return math.nan
    tail = np.sort(np.partition(sizes, -count - 1)[-count - 1 :])
    excess = tail[tail > tail[0]] - tail[0]
    if len(np.unique(excess)) < LEAST_DISTINCT:
        return math.nan
    return float(genpareto.fit(excess / np.median(excess), 0.3, floc=0, scale=1)[0])
