"""From each fold's sums to the estimate and its interval. Nothing here judges them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from d2ope.core.results import DEBIASED, Estimate
from d2ope.core.settings import Settings
from d2ope.core.totals import LogSummary
from d2ope.estimator import chain
from d2ope.estimator.crossfit import EstimatesByOrder, cross_fit, order_count
from d2ope.estimator.folds import MAX_CLUSTERS, Split
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import Blend, blend, lowest_order
from d2ope.estimator.refits import over_folds
from d2ope.estimator.row_sums import RowSums
from d2ope.estimator.std_error import rare_reward_floor, ungrouping
from d2ope.estimator.sums import Sums
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class Debiased:
    """One policy's value from one set of starts.

    Attributes:
        intervals: One for each plain order.
        candidates: The orders to blend.
        fold_agreement: The p-value of the folds' agreement.
    """

    headline: Estimate
    blend: Blend
    intervals: tuple[Estimate, ...]
    candidates: EstimatesByOrder
    lowest_order: int
    fold_agreement: float
    imbalance_over_noise: float


def debias(
    sums: Sequence[Sums],
    row_sums: Sequence[RowSums],
    changes: Sequence[Floats],
    split: Split,
    log: LogSummary,
    settings: Settings,
    *,
    has_exact_weights: bool,
) -> Debiased:
    """`changes` are those of `OtherModels`, for a single split."""
    by_order, agreement = cross_fit(sums, split, order_count(split))
    refits = by_order.influence.refits
    if split.repeats == 1:
        refits = refits + over_folds(changes, sum(fold.weight.sum() for fold in sums))
    by_order = by_order.with_influence(
        floor=rare_reward_floor(row_sums, log, split.repeats),
        ungrouping=ungrouping(row_sums),
        # With exact weights, no error in the models has a mean that other clusters could move.
        refits=refits * (not has_exact_weights),
    )
    if row_sums[0].by_decision.size:
        # The variance then rests on the decisions, however few the clusters.
        by_order = by_order.with_influence(
            degrees_of_freedom=min(log.transitions, MAX_CLUSTERS) - 1
        )
    if split.by_arm:
        by_order = replace(
            by_order, influence=by_order.influence.resting_on(_loads(row_sums, split))
        )
    imbalance = chain.imbalance_over_noise(sums)
    candidates, lowest, asked = by_order, lowest_order(by_order, imbalance), settings.order
    if has_exact_weights and asked == "auto":
        candidates, lowest, asked = _first_for_all(by_order), 1, 1
    found = blend(candidates, lowest, asked)
    critical = critical_value_for(settings, log.transitions, found.influence.degrees_of_freedom)
    orders = range(1, len(by_order.estimates) + 1)
    return Debiased(
        headline=_interval(found, critical),
        blend=found,
        intervals=tuple(_interval(blend(by_order, 1, order), critical) for order in orders),
        candidates=candidates,
        lowest_order=lowest,
        fold_agreement=agreement[found.choice.order - 1],
        imbalance_over_noise=imbalance,
    )


def _loads(row_sums: Sequence[RowSums], split: Split) -> Floats:
    loads = np.zeros(split.clusters)
    for fold, own in zip(split.folds, row_sums, strict=True):
        loads[fold.clusters] += own.mass
    return loads / (loads.sum() or 1.0)


def half_width(found: Blend, critical: float) -> float:
    return critical * found.std_error + found.choice.bias_left


def _interval(found: Blend, critical: float) -> Estimate:
    value, half = found.estimate, half_width(found, critical)
    return Estimate(DEBIASED, value, found.std_error, value - half, value + half, found.order)


def _first_for_all(by_order: EstimatesByOrder) -> EstimatesByOrder:
    """Order 1 has no bias under exact weights, so it stands in for every order, also in a lift."""
    first = np.eye(len(by_order.estimates))[[0] * len(by_order.estimates)]
    return EstimatesByOrder(first @ by_order.estimates, by_order.influence.mixed(first))
