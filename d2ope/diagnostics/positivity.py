"""Sensitivity to positivity violations: decisions that the log never tried.

Too few to matter to a value, they can be all of a lift.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from d2ope.core.labels import Label
from d2ope.core.totals import Spread
from d2ope.estimator.row_sums import RowSums, mean_weight


class PositivitySensitivity(NamedTuple):
    """Attributes:
    shares: Of all the policy's decisions, by action.
    typical: What the value would lose if every decision earned a standard deviation less.
    worst: Likewise, the whole range less.
    """

    shares: Mapping[Label, float]
    typical: float
    worst: float

    @classmethod
    def of(
        cls, shares: Mapping[Label, float], rewards: Spread, row_sums: Sequence[RowSums]
    ) -> PositivitySensitivity:
        """Where rewards are alike and survival is what counts, the TD errors show the stakes."""
        rows = sum(t.rows for t in row_sums)
        decisions = mean_weight(row_sums)
        typical = math.sqrt(sum(t.delta_squared for t in row_sums) / rows)
        largest = max(t.largest_delta for t in row_sums)
        return cls(
            shares,
            decisions * max(rewards.deviation, typical),
            decisions * max(rewards.most - rewards.least, largest),
        )

    def __sub__(self, other: PositivitySensitivity) -> PositivitySensitivity:
        """What two policies both guess at cancels."""
        apart = {
            action: abs(self.shares.get(action, 0.0) - other.shares.get(action, 0.0))
            for action in {**self.shares, **other.shares}
        }
        return PositivitySensitivity(
            apart, max(self.typical, other.typical), max(self.worst, other.worst)
        )

    @property
    def likely_error(self) -> float:
        """Guesses about different actions err apart, and so add as squares."""
        return math.hypot(*self.shares.values()) * self.typical

    @property
    def largest_error(self) -> float:
        return sum(self.shares.values()) * self.worst
