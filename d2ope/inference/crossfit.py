"""Run the chain in each fold, and pool the folds into estimates with scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import f as f_distribution

from d2ope.data import Floats
from d2ope.inference.chain import MAX_BLOCKS, estimates_by_order, scores_by_order
from d2ope.inference.folds import Split
from d2ope.inference.sums import Sums


@dataclass(frozen=True)
class Series:
    """The estimate at orders 1, 2, …, and each group's part in the error of each.

    Attributes:
        scores: Shape (orders, groups). Their squares sum to the variance.
        freedom: The degrees of freedom of that variance.
    """

    estimates: Floats
    scores: Floats
    freedom: float

    @property
    def std_errors(self) -> Floats:
        errors: Floats = np.sqrt(np.sum(self.scores**2, axis=1))
        return errors


def cross_fit(folds: Sequence[Sums], split: Split, orders: int) -> tuple[Series, Floats]:
    """The pooled series, and at each order the p-value of the folds' agreement."""
    per_repeat = len(folds) // split.repeats
    estimates = np.array([estimates_by_order(sums.merged(MAX_BLOCKS), orders) for sums in folds])
    repeat_means = estimates.reshape(split.repeats, per_repeat, orders).mean(axis=1)
    departures = estimates - np.repeat(repeat_means, per_repeat, axis=0)
    scores, from_starts = np.zeros((2, orders, split.groups))
    within = np.zeros(orders)
    for fold, sums, departure in zip(split.folds, folds, departures, strict=True):
        of_starts, of_rows = scores_by_order(sums, orders)
        # Scores are centred within the fold, so the fold's own departure is handed back to them.
        between = np.outer(departure, sums.rows / sums.rows.sum())
        scores[:, fold.groups] += (of_starts + of_rows + between) / len(folds)
        from_starts[:, fold.groups] += of_starts / len(folds)
        within += np.sum((of_starts + of_rows) ** 2, axis=1) * len(sums.rows) / (len(sums.rows) - 1)
    series = Series(
        estimates=estimates.mean(axis=0),
        scores=scores * np.sqrt(split.groups / (split.groups - 1)),
        freedom=_freedom(scores[0], from_starts[0], split),
    )
    spread = np.sum(departures**2, axis=0) * per_repeat / (per_repeat - 1)
    ratio = np.divide(spread, within, out=np.zeros(orders), where=within > 0)
    return series, f_distribution.sf(ratio, per_repeat - 1, split.groups - per_repeat)


def _freedom(scores: Floats, from_starts: Floats, split: Split) -> float:
    """Satterthwaite's figure, where only some of the groups hold a start."""
    if split.start_group is None or not scores.any():
        return split.groups - 1
    share = min(1.0, float(from_starts @ from_starts / (scores @ scores)))
    with_start = len(np.unique(split.start_group))
    pooled = share**2 / (with_start - 1) + (1 - share) ** 2 / (split.groups - 1)
    return min(split.groups - 1, 1 / pooled)
