"""What a comparison needs of each policy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from d2ope.core.audit import Groupings
from d2ope.core.results import Result
from d2ope.decisions.kept_rows import KeptRows
from d2ope.diagnostics.positivity import PositivitySensitivity
from d2ope.diagnostics.profile import PeriodScores
from d2ope.estimator.crossfit import EstimatesByOrder
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class EstimateWithInfluence:
    """A result with its influence values (scores), which let it be set against another.

    Attributes:
        std_errors: At each order, with the variance inflations that `by_order`'s own figures lack.
        episode_scores: Those of the episodes in `groupings`.
    """

    result: Result
    by_order: EstimatesByOrder
    std_errors: Floats
    lowest_order: int
    positivity: PositivitySensitivity
    episode_scores: Floats
    groupings: Groupings
    by_period: PeriodScores
    kept: KeptRows | None
    is_logged: bool
    is_sequential: bool

    def scores(self, order: int) -> Floats:
        """Scaled up to the standard error, so that they carry its inflation into a lift."""
        own, size = self.by_order.scores[order - 1], self.by_order.std_errors[order - 1]
        direction = own / size if size else np.full(len(own), len(own) ** -0.5)
        scaled: Floats = direction * self.std_errors[order - 1]
        return scaled

    def variance_inflation(self, order: int) -> float:
        """The part of the standard error that the scores do not show."""
        whole, shown = self.std_errors[order - 1], self.by_order.std_errors[order - 1]
        return float(np.sqrt(max(0.0, whole**2 - shown**2)))
