"""From a variance to the transitions that find a true lift four times in five."""

from __future__ import annotations

import math

from scipy.optimize import brentq

from d2ope.core.settings import Settings
from d2ope.decisions.more_data import POWER, Narrowing
from d2ope.errors import InputError
from d2ope.estimator.folds import MAX_CLUSTERS
from d2ope.estimator.looks import critical_value_for

MOST_TRANSITIONS = 10**15
LEAST_CLUSTERS = 20
# Twice the effective sample below which a result is warned of, for each policy.
LEAST_EFFECTIVE = 200
# For the rarer side of the coin. With fewer, the lift's error is far from normal.
LEAST_FLIPS = 30


def transitions_to_find(
    lift: float, variance: float, per_cluster: float, settings: Settings, least: float
) -> int:
    """The n at which lift = (t + `POWER`) √(variance / n), with the t of n's clusters.

    Intervals that hold at every look are taken to be planned for that same n.
    """
    tightest = settings.planned_transitions or 1

    def needed(clusters: float) -> float:
        freedom = min(max(clusters, LEAST_CLUSTERS), MAX_CLUSTERS) - 1
        ratio = (critical_value_for(settings, tightest, freedom) + POWER) / lift
        return variance * ratio * ratio

    transitions = max(needed(needed(MAX_CLUSTERS) / per_cluster), least)
    if not transitions <= MOST_TRANSITIONS:
        raise InputError(
            f"`lift` is {lift:g}, which no log could find: one transition has a noise of "
            f"{math.sqrt(variance):.3g}. Give it in the units of the value."
        )
    return math.ceil(transitions)


def least_for_a_coin(chance: float, changed: float) -> float:
    """A smaller log would be warned of, however large the lift."""
    return max(LEAST_EFFECTIVE, LEAST_FLIPS / changed) / min(chance, 1 - chance)


def more_as_now(lift: float, narrowing: Narrowing) -> int | None:
    """The transitions to add to this log. None if its bias would hide the lift at any size."""

    def shortfall(log_times: float) -> float:
        times = math.exp(log_times)
        return narrowing.half_width(times) + POWER * narrowing.std_error(times) - lift

    most = math.log(MOST_TRANSITIONS / narrowing.transitions)
    if shortfall(0.0) <= 0:
        return 0
    if shortfall(most) > 0:
        return None
    return math.ceil(narrowing.transitions * math.expm1(brentq(shortfall, 0.0, most)))
