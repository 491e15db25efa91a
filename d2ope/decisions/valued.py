"""What a comparison needs of each policy."""

from __future__ import annotations

from dataclasses import dataclass

from d2ope.core.audit import Groupings
from d2ope.core.results import Result
from d2ope.decisions.kept_rows import KeptRows
from d2ope.diagnostics.positivity import PositivitySensitivity
from d2ope.diagnostics.profile import PeriodScores
from d2ope.estimator.crossfit import EstimatesByOrder
from d2ope.estimator.order import Blend
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class EstimateWithInfluence:
    """A result with its influence values (scores), which let it be set against another.

    Attributes:
        blend: The mean of the orders that `result` reports.
        episode_scores: Those of the episodes in `groupings`.
    """

    result: Result
    by_order: EstimatesByOrder
    blend: Blend
    lowest_order: int
    positivity: PositivitySensitivity
    episode_scores: Floats
    groupings: Groupings
    by_period: PeriodScores
    kept: KeptRows | None
    is_logged: bool
    is_sequential: bool
