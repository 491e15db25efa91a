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
from d2ope.debias.folds import MIN_STARTS, Split
from d2ope.inference.held_out import HeldOut

FIGURES = ("returns_gap", "returns_agreement")


def returns_figures(sample: Sample, split: Split, folds: Sequence[HeldOut]) -> dict[str, float]:
    """How far the episodes' own returns lie above the estimate, and the p-value of that gap."""
    if not sample.is_logged or sample.members is not None or not sample.continues.any():
        return {}
    with_start = len(np.unique(split.row_group[sample.step == 0]))
    totals = np.zeros((4, split.groups))
    for fold, held in zip(split.folds, folds, strict=True):
        totals[:, fold.groups] += [*held.tally.along_episodes, held.sums.w_delta, held.sums.rows]
    errors, counts = totals[::2], totals[1::2]
    if with_start < MIN_STARTS or not counts[0].any():
        return {}
    means = errors.sum(axis=1) / counts.sum(axis=1)
    scores = (errors - means[:, None] * counts) / counts.sum(axis=1, keepdims=True)
    gap, noise = float(means[0] - means[1]), float(np.linalg.norm(scores[0] - scores[1]))
    if noise <= 1e-9 * np.abs(sample.reward).max():
        return {}
    agreement = 2 * float(t_distribution.sf(abs(gap) / noise, with_start - 1))
    return dict(zip(FIGURES, (gap, agreement), strict=True))
