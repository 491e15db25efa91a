"""A finite-sample bound on the sampling error of order 1, given the fitted models.

The models are clipped to the range that they took on their training rows, so with the rewards'
stated range every term is bounded in advance. For terms ξ ≥ -1 with conditional means μ, and
λ in [0, 1), exp(λ Σ(ξ - μ) + (log(1 - λ) + λ) Σξ²) is a supermartingale (Fan, Grama and Liu,
2015). So the rows of an episode need not be independent. That is exact where episodes are held out
whole. Where they are cut into stretches, the models have seen a stretch's neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d2ope.core.results import FINITE_SAMPLE, Estimate
from d2ope.core.totals import LogSummary
from d2ope.core.transitions import Sample, Transitions
from d2ope.errors import InputError
from d2ope.estimator.sums import Terms
from d2ope.util.arrays import Floats

# Each λ tried costs a share of the error probability.
LAMBDAS = np.array([0.95, 0.8, 0.5, 0.2, 0.07, 0.025, 0.008, 0.0025])


class ClippingBounds(NamedTuple):
    """The rewards' stated range, and how far the models range over their training rows."""

    reward: tuple[float, float]
    q: tuple[float, float]
    ahead: tuple[float, float]
    start: tuple[float, float]
    heaviest: float


def check_rewards(log: LogSummary, reward_range: tuple[float, float] | None) -> None:
    least, most = log.rewards.least, log.rewards.most
    if reward_range and (least < reward_range[0] or most > reward_range[1]):
        raise InputError(
            f"`reward_range` is {reward_range[0]:g} to {reward_range[1]:g}, but the log's rewards "
            f"run from {least:.10g} to {most:.10g}. Widen the range, or clip the rewards to it."
        )


def bound_cannot_honour(log: LogSummary) -> str | None:
    """The option under which a row's term has no bound that is known in advance."""
    if log.is_weighted:
        return "weight"
    return "missing_rewards" if log.lacks_rewards else None


def possible_values(log: Transitions, least: float, most: float) -> tuple[float, float]:
    """What rewards in that range could add up to."""
    length = log.horizon or float("inf")
    longest = log.gamma if log.elapsed is None else float(log.discount.max())
    counts = [
        (1 - discount**length) / (1 - discount) if discount < 1 else length
        for discount in (float(log.discount.min()), longest)
    ]
    totals = [reward * count if reward else 0.0 for reward in (least, most) for count in counts]
    return min(totals), max(totals)


def clipping_bounds(
    found: Terms, reward_range: tuple[float, float], can_end: bool
) -> ClippingBounds:
    """`found` is on training rows."""

    def span(values: Floats) -> tuple[float, float]:
        return float(values.min()), float(values.max())

    return ClippingBounds(
        reward=reward_range,
        q=span(found.q[found.w != 0] if found.w.any() else found.q),
        ahead=span(np.append(found.ahead, 0.0) if can_end else found.ahead),
        start=span(found.start_value),
        heaviest=float(np.abs(found.w).max()),
    )


def sum_clipped(found: Terms, sample: Sample, bounds: ClippingBounds | None) -> Floats:
    """The count, sum and sum of squares of the rows' terms, and then of the starts'."""
    if bounds is None:
        return np.zeros((2, 3))
    delta = sample.reward + found.ahead.clip(*bounds.ahead) - found.q.clip(*bounds.q)
    of_rows = found.w.clip(-bounds.heaviest, bounds.heaviest) * delta
    of_starts = found.start_value.clip(*bounds.start) - np.mean(bounds.start)
    return np.array([[len(x), x.sum(), x @ x] for x in (of_rows, of_starts)])


def finite_sample_bound(
    log: Transitions,
    folds: Sequence[tuple[Floats, ClippingBounds]],
    starts_are_fixed: bool,
    level: float,
) -> Estimate:
    """`folds` are those of one split. Every fold's own bound holds at once, and so their mean."""
    risk = (1 - level) / len(folds) / (1 if starts_are_fixed else 2)
    centres, margins = [], []
    for (of_rows, of_starts), bounds in folds:
        ends = np.add(bounds.reward, bounds.ahead) - bounds.q[::-1]
        margin = _margin(of_rows, bounds.heaviest * np.abs(ends).max(), risk)
        if not starts_are_fixed:
            margin += _margin(of_starts, float(np.ptp(bounds.start)) / 2, risk)
        centres.append(
            np.mean(bounds.start) + of_starts[1] / of_starts[0] + of_rows[1] / of_rows[0]
        )
        margins.append(margin)
    figures = np.mean(centres) + np.mean(margins) * np.array([0, -1, 1])
    centre, lower, upper = figures.clip(*possible_values(log, *folds[0][1].reward)).tolist()
    return Estimate(FINITE_SAMPLE, centre, None, lower, upper)


def _margin(sums: Floats, largest: float, risk: float) -> float:
    """How far a mean can lie from the mean of its terms' conditional means, on either side."""
    count, _, squares = sums
    if largest == 0:
        return 0.0
    curvature = -np.log1p(-LAMBDAS) - LAMBDAS
    log_odds = np.log(2 * len(LAMBDAS) / risk)
    return float(np.min((largest * log_odds + curvature * squares / largest) / LAMBDAS) / count)
