"""Run the chain in each fold, and pool the folds into estimates with scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import f as f_distribution

from d2ope.core.settings import MAX_ORDER
from d2ope.estimator.chain import MAX_BLOCKS, estimates_by_order, scores_by_order
from d2ope.estimator.folds import Split
from d2ope.estimator.influence import Influence
from d2ope.estimator.refits import over_repeats
from d2ope.estimator.sums import Sums
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class EstimatesByOrder:
    """The estimate at orders 1, 2, …, and the parts of the error of each."""

    estimates: Floats
    influence: Influence

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self.influence.variance)

    def __sub__(self, other: EstimatesByOrder) -> EstimatesByOrder:
        return EstimatesByOrder(self.estimates - other.estimates, self.influence - other.influence)

    def with_influence(self, **parts: Any) -> EstimatesByOrder:
        return replace(self, influence=replace(self.influence, **parts))


def cross_fit(folds: Sequence[Sums], split: Split, orders: int) -> tuple[EstimatesByOrder, Floats]:
    """The pooled estimates, and at each order the p-value of the folds' agreement."""
    estimates = np.array([estimates_by_order(sums.merged(MAX_BLOCKS), orders) for sums in folds])
    of_starts, of_rows = zip(*(scores_by_order(sums, orders) for sums in folds), strict=True)
    scores = [starts + rows for starts, rows in zip(of_starts, of_rows, strict=True)]
    by_order = pool(estimates, scores, [sums.weight for sums in folds], split)
    from_starts = np.zeros(split.clusters)
    for fold, starts in zip(split.folds, of_starts, strict=True):
        from_starts[fold.clusters] += starts[0] / len(folds)

    per_repeat = len(folds) // split.repeats
    within = sum(np.sum(own**2, axis=1) * own.shape[1] / (own.shape[1] - 1) for own in scores)
    spread = np.sum(_departures(estimates, split) ** 2, axis=0) * per_repeat / (per_repeat - 1)
    ratio = np.divide(spread, within, out=np.zeros(orders), where=within > 0)
    agreement = f_distribution.sf(ratio, per_repeat - 1, split.clusters - per_repeat)
    freedom = satterthwaite_degrees_of_freedom(by_order.influence.scores[0], from_starts, split)
    return by_order.with_influence(degrees_of_freedom=freedom), agreement


def pool(
    estimates: Floats, scores: Sequence[Floats], weights: Sequence[Floats], split: Split
) -> EstimatesByOrder:
    """The mean over folds. Each fold gives its estimates, and its clusters' scores and weights."""
    folds, clusters = len(split.folds) // split.repeats, split.clusters
    by_repeat = np.zeros((split.repeats, estimates.shape[1], clusters))
    for at, (fold, own, weight, departure) in enumerate(
        zip(split.folds, scores, weights, _departures(estimates, split), strict=True)
    ):
        # Scores are centred within the fold, so the fold's own departure is handed back to them.
        by_repeat[at // folds][:, fold.clusters] = own + np.outer(departure, weight / weight.sum())
    by_repeat *= np.sqrt(clusters / (clusters - 1)) / folds
    influence = Influence(by_repeat.mean(axis=0), over_repeats(by_repeat), clusters - 1)
    return EstimatesByOrder(estimates.mean(axis=0), influence)


def order_count(split: Split) -> int:
    """Order m takes m distinct clusters from a fold."""
    return min(MAX_ORDER, *(len(fold.clusters) for fold in split.folds))


def _departures(estimates: Floats, split: Split) -> Floats:
    by_repeat = estimates.reshape(split.repeats, -1, estimates.shape[1])
    departures: Floats = by_repeat - by_repeat.mean(axis=1, keepdims=True)
    return departures.reshape(estimates.shape)


def satterthwaite_degrees_of_freedom(scores: Floats, from_starts: Floats, split: Split) -> float:
    """1 / Σ (share of the variance)² / (its clusters - 1), over the starts' part and the rest."""
    if split.start_cluster is None or not scores.any():
        return split.clusters - 1
    share = min(1.0, float(from_starts @ from_starts / (scores @ scores)))
    with_start = len(np.unique(split.start_cluster))
    pooled = share**2 / (with_start - 1) + (1 - share) ** 2 / (split.clusters - 1)
    return min(split.clusters - 1, 1 / pooled)
