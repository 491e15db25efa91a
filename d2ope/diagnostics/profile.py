"""A result's profile, from the sums that its checks use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d2ope.core.labels import Label
from d2ope.core.profile import ActionShare, Period
from d2ope.diagnostics.drift import centred_by_period
from d2ope.diagnostics.overlap import Overlap
from d2ope.estimator.row_sums import RowSums, weight_in_heaviest
from d2ope.util.arrays import Floats

MOST_ACTIONS = 42
SHARES_OF_ROWS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)


@dataclass(frozen=True)
class PeriodScores:
    """Each cluster's part in how far each period lies from the whole, or NaN for an empty one."""

    starts: Sequence[str]
    departures: Floats

    @classmethod
    def of(cls, sums: Floats, starts: Sequence[str], decisions: float) -> PeriodScores:
        centred, w = centred_by_period(sums)
        weight = w.sum(axis=0)
        return cls(starts, decisions * centred / np.where(weight > 0, weight, np.nan))

    def __sub__(self, other: PeriodScores) -> PeriodScores:
        return PeriodScores(self.starts, self.departures - other.departures)

    def around(self, estimate: float, error: float) -> tuple[Period, ...]:
        """`error` is the whole log's, which no part of it can beat."""
        gaps, errors = self.departures.sum(axis=0), np.linalg.norm(self.departures, axis=0)
        return tuple(
            Period(start, estimate + gap, max(own, error))
            for start, gap, own in zip(self.starts, gaps.tolist(), errors.tolist(), strict=True)
            if np.isfinite(gap)
        )


def action_shares(overlap: Overlap, actions: Sequence[Label]) -> tuple[ActionShare, ...]:
    if len(actions) < 2:
        return ()
    logged, policy = (
        (counts[0].sum(axis=1) / (counts[0].sum() or 1.0)).tolist()
        for counts in (overlap.taken, overlap.wanted)
    )
    shown = np.sort(np.argsort(-np.maximum(logged, policy), kind="stable")[:MOST_ACTIONS])
    return tuple(ActionShare(str(actions[at]), logged[at], policy[at]) for at in shown)


def weight_curve(row_sums: Sequence[RowSums]) -> tuple[tuple[float, float], ...]:
    bands = np.sum([one.bands for one in row_sums], axis=0)
    return tuple((share, weight_in_heaviest(bands, share)) for share in SHARES_OF_ROWS)
