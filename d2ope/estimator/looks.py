"""Intervals that hold at every look at a growing log: an asymptotic confidence sequence.

The boundary is that of Waudby-Smith et al., "Time-uniform central limit theory and asymptotic
confidence sequences".
"""

from __future__ import annotations

import math

from scipy.optimize import minimize_scalar

from d2ope.core.settings import Settings
from d2ope.estimator.order import critical_value


def normal_mixture_boundary(information: float, alpha: float) -> float:
    """√((1 + 1/x) log((1 + x) / α²)) in standard errors, where x grows with the rows."""
    return math.sqrt((1 + 1 / information) * math.log((1 + information) / alpha**2))


def sequential_critical_value(
    level: float, degrees_of_freedom: float, share_of_planned: float
) -> float:
    """Least at the planned size. Few degrees of freedom widen it as they widen a single look's."""
    alpha = 1 - level
    best = minimize_scalar(normal_mixture_boundary, bounds=(1e-3, 1e3), args=(alpha,)).x
    allowance = critical_value(level, degrees_of_freedom) / critical_value(level, math.inf)
    return normal_mixture_boundary(float(best) * share_of_planned, alpha) * allowance


def critical_value_for(
    settings: Settings, transitions: float, degrees_of_freedom: float, intervals: int = 1
) -> float:
    """For one look or for all, as the settings ask. Several intervals share the chance to miss."""
    level = 1 - (1 - settings.level) / intervals if intervals > 1 else settings.level
    if settings.planned_transitions is None:
        return critical_value(level, degrees_of_freedom)
    share = transitions / settings.planned_transitions
    return sequential_critical_value(level, degrees_of_freedom, share)
