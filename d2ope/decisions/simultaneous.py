"""The critical value at which several intervals all hold at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2, norm

from d2ope.core.settings import Settings
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import critical_value
from d2ope.util.arrays import Floats

DRAWS = 40_000
# Past this level the draws are too few, and Bonferroni's value stands in.
HIGHEST_SIMULATED = 0.995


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
    largest = np.abs(_errors_like(distinct)).max(axis=1)
    shares = (np.arange(2000) + 0.5) / 2000
    quantiles = np.quantile(largest, shares)

    def excess(critical: float) -> float:
        return float(
            chi2.sf(degrees_of_freedom * (quantiles / critical) ** 2, degrees_of_freedom).mean()
            - level
        )

    # One interval and Bonferroni's bracket the answer, and stand in where the draws are too few.
    bonferroni = critical_value(1 - (1 - level) / len(distinct), degrees_of_freedom)
    if level > HIGHEST_SIMULATED or excess(bonferroni) <= 0:
        return bonferroni
    return alone if excess(alone) >= 0 else float(brentq(excess, alone, bonferroni, xtol=1e-4))


def critical_values_for_pairs(
    scores: Mapping[str, Floats], settings: Settings, transitions: float, degrees_of_freedom: float
) -> tuple[float, dict[str, float]]:
    """Tukey's for all pairs at once, and for each policy the one-sided one for its own pairs."""
    names, level = sorted(scores), settings.level
    others, pairs = len(names) - 1, len(names) * (len(names) - 1) // 2
    if settings.planned_transitions is not None or level > HIGHEST_SIMULATED:
        for_all, for_each = (
            critical_value_for(settings, transitions, degrees_of_freedom, count)
            for count in (pairs, others)
        )
        return for_all, dict.fromkeys(names, for_each)

    def quantile(largest: Floats, sides: int, count: int) -> float:
        """The critical value, on Student's scale. It lies between one lift's and Bonferroni's."""
        tail = np.clip(sides * norm.sf(np.quantile(largest, level)), (1 - level) / count, 1 - level)
        return max(0.0, critical_value(1 - 2 * float(tail) / sides, degrees_of_freedom))

    centred = np.array([scores[name] for name in names])
    centred -= centred.mean(axis=0)
    # Single precision is quicker, and must not depend on the reward's units.
    centred /= np.abs(centred).max() or 1.0
    errors, ahead = _errors_like(centred).T.astype(np.float32), {}
    for name, own, error in zip(names, centred, errors, strict=True):
        apart = np.linalg.norm(centred - own, axis=1).astype(np.float32)
        differ = apart > 1e-4 * apart.max()
        ahead[name] = ((errors[differ] - error) / apart[differ, None]).max(axis=0, initial=0)
    for_all = quantile(np.max([*ahead.values()], axis=0), 2, pairs)
    return for_all, {name: quantile(own, 1, others) for name, own in ahead.items()}


def _errors_like(scores: Floats) -> Floats:
    """Normal draws, with a column for each row of `scores` and their products as covariances."""
    sizes, axes = np.linalg.eigh(np.inner(scores, scores))
    root = (axes * np.sqrt(sizes.clip(min=0))) @ axes.T
    errors: Floats = np.random.default_rng(0).normal(size=(DRAWS, len(root))) @ root
    return errors
