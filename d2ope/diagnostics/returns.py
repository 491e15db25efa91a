"""A check that only `logged` allows: the log shows what its own episodes earned.

`logged` is valued as a rule that sees only the state. A logging policy with a memory, such as a
test that keeps each customer in one arm, leads to other states than the blend of its choices does.
The TD errors then add up to something else along real episodes, under γ^step, than under w.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.stats import t as t_distribution

from d2ope.core.transitions import Sample
from d2ope.estimator.chain import influence_on_mean
from d2ope.estimator.folds import MIN_STARTS, Split
from d2ope.estimator.order import ROUNDING
from d2ope.estimator.row_sums import RowSums
from d2ope.estimator.sums import Sums

FIGURES = ("returns_gap", "returns_agreement")


def returns_figures(
    sample: Sample, split: Split, sums: Sequence[Sums], row_sums: Sequence[RowSums]
) -> dict[str, float]:
    """How far the episodes' own returns lie above the estimate, and the p-value of that gap."""
    if not sample.is_logged or sample.members is not None or not sample.continues.any():
        return {}
    with_start = len(np.unique(split.row_cluster[sample.step == 0]))
    totals = np.zeros((4, split.clusters))
    for fold, own, of_rows in zip(split.folds, sums, row_sums, strict=True):
        totals[:, fold.clusters] += [*of_rows.along_episodes, own.w_delta, own.weight]
    along_episodes, under_w = totals[:2], totals[2:]
    if with_start < MIN_STARTS or not along_episodes[1].any():
        return {}
    gap = float(np.divide(*along_episodes.sum(axis=1)) - np.divide(*under_w.sum(axis=1)))
    noise = float(np.linalg.norm(influence_on_mean(*along_episodes) - influence_on_mean(*under_w)))
    if noise <= ROUNDING * np.abs(sample.reward).max():
        return {}
    agreement = 2 * float(t_distribution.sf(abs(gap) / noise, with_start - 1))
    return dict(zip(FIGURES, (gap, agreement), strict=True))
