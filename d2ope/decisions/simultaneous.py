"""The critical value at which several intervals all hold at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

from d2ope.core.settings import Settings
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import critical_value
from d2ope.util.arrays import Floats

DRAWS = 40_000


def critical_value_for_all(
    scores: Sequence[Floats],
    settings: Settings,
    transitions: float,
    degrees_of_freedom: float,
) -> float:
    """The correlations are those of one look, so over many looks the level is simply divided."""
    if settings.planned_transitions is None:
        return joint_critical_value(scores, settings.level, degrees_of_freedom)
    return critical_value_for(settings, transitions, degrees_of_freedom, len(scores))


def joint_critical_value(
    scores: Sequence[Floats], level: float, degrees_of_freedom: float
) -> float:
    """The quantile of the largest |t|, with the correlations of the scores.

    Those with no variance do not count, and neither does the order that they come in.
    """
    directions = [own / np.linalg.norm(own) for own in scores if own.any()]
    alone = critical_value(level, degrees_of_freedom)
    distinct = np.unique(np.array(directions), axis=0)
    if len(distinct) < 2:
        return alone
    sizes, axes = np.linalg.eigh(np.inner(distinct, distinct))
    root = (axes * np.sqrt(sizes.clip(min=0))) @ axes.T
    largest = np.abs(np.random.default_rng(0).normal(size=(DRAWS, len(root))) @ root).max(axis=1)
    shares = (np.arange(2000) + 0.5) / 2000
    quantiles = np.quantile(largest, shares)

    def excess(critical: float) -> float:
        return float(
            chi2.sf(degrees_of_freedom * (quantiles / critical) ** 2, degrees_of_freedom).mean()
            - level
        )

    # One interval and Bonferroni's bracket the answer, and stand in where the draws are too few.
    bonferroni = critical_value(1 - (1 - level) / len(root), degrees_of_freedom)
    if level > 0.995 or excess(bonferroni) <= 0:
        return bonferroni
    return alone if excess(alone) >= 0 else float(brentq(excess, alone, bonferroni, xtol=1e-4))
