"""Which orders to use: Lepski's rule finds the lowest, and those after it are blended in."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import t as t_distribution

from d2ope.estimator.crossfit import EstimatesByOrder
from d2ope.estimator.influence import Influence
from d2ope.util.arrays import Floats

# A change counts when it is this many of its own standard errors, and this share of the estimate's.
# The first is the usual 5% test. A bias under the second costs under one point of coverage.
DIFFERENCE_ERRORS = 2.0
SHARE_OF_ERROR = 0.25
LOOK_AHEAD = 2
# Chosen by simulation: with two, more of the bias stayed.
BLENDED_ORDERS = 4
# The bias left is a geometric series, and this caps it at ten times the next move.
MAX_RATIO = 0.9
ROUNDING = 1e-9
# Above this, h is more than sampling noise, and order 1's standard error misses the noise in Q.
IMBALANCE_FOR_ORDER_ONE = 4.0


class Choice(NamedTuple):
    """The lowest order whose bias does not show.

    Attributes:
        bias_left: What higher orders would still change. It widens the interval.
        contracts: False where the terms that stand above their noise do not shrink.
    """

    order: int
    bias_left: float
    contracts: bool


class Blend(NamedTuple):
    """A weighted mean of the orders from `choice.order` to `order`."""

    estimate: float
    influence: Influence
    order: int
    choice: Choice

    @property
    def std_error(self) -> float:
        return self.influence.std_error


def blend(by_order: EstimatesByOrder, lowest: int, asked: int | Literal["auto"]) -> Blend:
    """A number for `asked` gives that order alone.

    A bias too small for Lepski's rule to see can still spoil the coverage, and each further order
    takes out more of it. Inverse variances give an order a say only as far as it is not noisy.
    """
    if asked != "auto":
        choice, count = Choice(asked, 0.0, contracts=True), 1
    else:
        choice = lepski_order(by_order, lowest)
        count = BLENDED_ORDERS if choice.contracts else 1
    used = slice(choice.order - 1, choice.order - 1 + count)
    weights = np.zeros(len(by_order.estimates))
    weights[used] = inverse_variance_weights(by_order.influence.seen_variance[used])
    # Each order in the mean has only the tail of the series left that follows it.
    tails = choice.bias_left * _decay(by_order, choice.order) ** np.arange(len(weights[used]))
    return Blend(
        estimate=float(weights[used] @ by_order.estimates[used]),
        influence=by_order.influence.mixed(weights),
        order=int(np.flatnonzero(weights)[-1]) + 1,
        choice=choice._replace(bias_left=float(weights[used] @ tails)),
    )


def inverse_variance_weights(variances: Floats) -> Floats:
    """An order with no variance is exact, so the first such takes all the weight."""
    if not variances.all():
        return np.asarray(np.eye(len(variances))[np.argmin(variances)])
    precisions = variances.min() / variances
    return np.asarray(precisions / precisions.sum())


def lowest_order(by_order: EstimatesByOrder, imbalance_over_noise: float) -> int:
    """2 where h is more than noise. The noisier order 2 is, the more evidence that takes."""
    first, second = np.sum(by_order.influence.scores[:2] ** 2, axis=1)
    return (
        2 if imbalance_over_noise * first >= IMBALANCE_FOR_ORDER_ONE * max(first, second) > 0 else 1
    )


def lepski_order(by_order: EstimatesByOrder, lowest: int = 1) -> Choice:
    """Lepski's rule: the first m from `lowest` at which neither k = m + 1 nor m + 2 has

        |η(k) - η(m)| > max(DIFFERENCE_ERRORS * its s.e., SHARE_OF_ERROR * the s.e. of η(m))

    From m = 2 it also stops if the next two terms stand above their noise and do not shrink.
    """
    last = len(by_order.estimates)
    for order in range(min(lowest, last), last):
        ahead = range(order + 1, min(order + LOOK_AHEAD, last) + 1)
        if not any(_differs(by_order, order, higher) for higher in ahead):
            # Where no term has stood above its noise, there is no series to extend.
            return Choice(order, bias_left(by_order, order) * (order > 1), contracts=True)
        # One larger term can follow a term that happened to be small. Two in a row do not.
        if order >= 2 and all(_term_ratio(by_order, higher) >= 1 for higher in ahead):
            return Choice(order, bias_left(by_order, order), contracts=False)
    return Choice(last, bias_left(by_order, last), contracts=True)


def bias_left(by_order: EstimatesByOrder, order: int) -> float:
    """The geometric sum of the remaining terms, counting only what stands above their noise."""
    last = len(by_order.estimates)
    if last == 1:
        return 0.0
    ratio = _decay(by_order, order)
    if order == last:
        return _signal(by_order, last - 1, last) * ratio / (1 - ratio)
    return _signal(by_order, order, order + 1) / (1 - ratio)


def critical_value(level: float, degrees_of_freedom: float) -> float:
    return float(t_distribution.ppf((1 + level) / 2, degrees_of_freedom))


def _decay(by_order: EstimatesByOrder, order: int) -> float:
    """The ratio of one term of the series to the last, from those up to two past `order`."""
    seen = range(3, min(order + 2, len(by_order.estimates)) + 1)
    return min(MAX_RATIO, max((_term_ratio(by_order, m) for m in seen), default=0.0))


def _change(by_order: EstimatesByOrder, low: int, high: int) -> tuple[float, float]:
    """The size of the change between two orders, and its standard error."""
    size = abs(by_order.estimates[high - 1] - by_order.estimates[low - 1])
    scores = by_order.influence.scores
    return float(size), float(np.linalg.norm(scores[high - 1] - scores[low - 1]))


def _differs(by_order: EstimatesByOrder, low: int, high: int) -> bool:
    size, noise = _change(by_order, low, high)
    rounding = ROUNDING * abs(by_order.estimates[low - 1])
    return bool(
        size
        > max(DIFFERENCE_ERRORS * noise, SHARE_OF_ERROR * by_order.std_errors[low - 1], rounding)
    )


def _signal(by_order: EstimatesByOrder, low: int, high: int) -> float:
    size, noise = _change(by_order, low, high)
    return float(np.sqrt(max(0.0, size**2 - noise**2)))


def _term_ratio(by_order: EstimatesByOrder, order: int) -> float:
    """This order's term over the one before, or 0 unless both stand above their noise."""
    if not (_differs(by_order, order - 1, order) and _differs(by_order, order - 2, order - 1)):
        return 0.0
    return _change(by_order, order - 1, order)[0] / _change(by_order, order - 2, order - 1)[0]
