"""Intervals that hold at every look at a growing log: an asymptotic confidence sequence.

The boundary is that of Waudby-Smith et al., "Time-uniform central limit theory and asymptotic
confidence sequences".
"""

from __future__ import annotations

import math

from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr
from scipy.stats import t as t_distribution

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
    """The critical value for one look or for all. Several intervals share the chance to miss."""
    level = 1 - (1 - settings.level) / intervals if intervals > 1 else settings.level
    if settings.planned_transitions is None:
        return critical_value(level, degrees_of_freedom)
    share = transitions / settings.planned_transitions
    return sequential_critical_value(level, degrees_of_freedom, share)


def line_crossing(intercept: float, slope: float) -> float:
    """The chance that a Brownian motion on [0, 1] passes the line a + b t."""
    reflected = math.exp(-2 * intercept * slope) * ndtr(slope - intercept)
    return float(ndtr(-intercept - slope) + reflected)


def critical_value_against_fixed(
    level: float, degrees_of_freedom: float, share_of_fixed: float
) -> float:
    """The critical value for all looks at a growing log's estimate less a fixed one.

    The fixed one's error is the same at every look. With t its share of the difference's variance,
    t times the difference is a Brownian motion in t, which ends at 1 however long the log grows. So
    a straight boundary serves, and it is narrower than a mixture's. It is least where the two
    errors are equal. Near t = 0 it gives way to a constant, which takes a tenth of α.
    """
    alpha, share = 1 - level, max(share_of_fixed, 1e-12)
    intercept = brentq(lambda a: 2 * line_crossing(a, 2 * a) - 0.9 * alpha, 0, 10)
    line = intercept * (1 + 2 * share) / math.sqrt(share)
    bound = min(line, critical_value(1 - alpha / 1000, math.inf))
    return float(t_distribution.isf(ndtr(-bound), degrees_of_freedom))
