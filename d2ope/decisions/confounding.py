"""How strong a hidden confounder would have to be to undo a decision.

Chernozhukov et al., "Long story short: omitted variable bias in causal machine learning", bound the
bias by σ ν √(C_y C_d / (1 - C_d)). σ² is the mean of δ², and ν² that of the weights' square. C_y is
the share of δ's variance that the confounder explains, and C_d its share of the true weights'
second moment. A confounder's *strength* is the common value C of the two.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d2ope.core.results import Decision
from d2ope.decisions.kept_rows import KeptRows
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.util.arrays import Floats


class Exposure(NamedTuple):
    """One term of the bound.

    Attributes:
        weights: What multiplies δ at each of `rows`.
        fitted_weights: The part of those that rests on estimated propensities.
    """

    rows: KeptRows
    weights: Floats
    fitted_weights: Floats

    @property
    def sigma(self) -> float:
        return math.sqrt(np.mean(self.rows.weight * self.rows.delta**2))

    @property
    def nu(self) -> float:
        return math.sqrt(np.mean(self.rows.weight * self.weights**2))


def exposures(candidate: EstimateWithInfluence, baseline: EstimateWithInfluence) -> list[Exposure]:
    """What a hidden cause could act on. Empty with logged propensities, and for `logged`.

    With single decisions both policies have the same δ, so their weights are netted first.
    """
    if candidate.kept is None or baseline.kept is None:
        return []
    sides = [
        (candidate.kept, candidate.kept.w / _total_weight(candidate), candidate.is_logged),
        (baseline.kept, -baseline.kept.w / _total_weight(baseline), baseline.is_logged),
    ]
    adjusted = [(rows, w) for rows, w, is_logged in sides if not is_logged]
    if candidate.is_sequential or not adjusted:
        return [Exposure(rows, w, w) for rows, w in adjusted]
    fitted = np.sum([w for _, w in adjusted], axis=0)
    return [Exposure(adjusted[0][0], sides[0][1] + sides[1][1], fitted)]


def _total_weight(side: EstimateWithInfluence) -> float:
    """The weights' total. True ones give 1, and fitted ones overshoot on unseen rows.

    A total far from 1 is no mere matter of scale, and has a warning of its own.
    """
    return float(np.clip(side.result.diagnostics["weight_mass"], 0.8, 1.25))


def bias_scale(terms: Sequence[Exposure]) -> float:
    """σ ν. A confounder of strength C moves the lift by at most this times C / √(1 - C)."""
    return sum(term.sigma * term.nu for term in terms)


def strength_for(bias: float, scale: float) -> float:
    """The C at which scale · C / √(1 - C) equals that bias."""
    return 2 * bias / (bias + math.hypot(bias, 2 * scale)) if bias > 0 else 0.0


def bias_to_undo(decision: Decision, lower: float, upper: float, margin: float) -> float:
    """The least bias that would undo the decision: from the gain's nearer end to its threshold."""
    return {"better": lower, "no_worse": lower + margin, "worse": -upper}.get(decision, 0.0)
