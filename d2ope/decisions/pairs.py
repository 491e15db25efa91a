"""Every policy against every other: the lifts, and the policies that none beats.

The contenders come from Hsu's multiple comparison with the best. A policy is ruled out if another
beats it by more than the one-sided critical value for all of its own pairs, which is simulated from
the scores. The intervals of the pairs use Tukey's critical value for all pairs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from d2ope.core.results import Comparison, Evaluation, PairedLift, Result, worst
from d2ope.core.settings import Settings
from d2ope.decisions import confounding
from d2ope.decisions.decision import ContrastWarning, in_words
from d2ope.decisions.lifts import (
    Contrast,
    Pair,
    contrast_warning,
    decided,
    lift_of,
    with_robustness,
)
from d2ope.decisions.simultaneous import critical_values_for_pairs
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.estimator.influence import Influence
from d2ope.estimator.interval import half_width
from d2ope.estimator.order import Blend, Choice


def compare_all(
    valued: Sequence[EstimateWithInfluence], settings: Settings
) -> tuple[tuple[PairedLift, ...], set[str]]:
    """Each pair's lift, and the policies that some other beats.

    The second is Hsu's multiple comparison with the best: the true best is beaten only if one of
    its own lifts errs by more than the one-sided critical value for them all.
    """
    if len(valued) < 2:
        return (), set()
    influences = {one.result.policy: one.blend.influence for one in valued}
    for_all, against = critical_values_for_pairs(
        {name: np.append(one.scores, one.refits) for name, one in influences.items()},
        settings,
        valued[0].result.diagnostics["transitions"],
        min(one.degrees_of_freedom for one in influences.values()),
    )
    pairs, beaten = [], set()
    for first, second in combinations(valued, 2):
        lift = lift_of(pair := Pair(first, second), settings)
        pairs.append(_paired(pair, lift, half_width(lift, for_all)))
        behind = (second if (lift.estimate > 0) != first.result.minimize else first).result.policy
        is_clear = abs(lift.estimate) > half_width(lift, against[behind])
        if is_clear and pairs[-1].verdict != "unreliable":
            beaten.add(behind)
    return tuple(pairs), beaten


def _paired(pair: Pair, lift: Blend, half: float) -> PairedLift:
    first, second = pair.candidate.result, pair.baseline.result
    warning, scale = contrast_warning(pair, lift, half, 0.0), None
    if pair.candidate.kept is not None:
        scale = confounding.bias_scale(confounding.exposures(pair.candidate, pair.baseline))
    return PairedLift(
        policy=first.policy,
        baseline=second.policy,
        estimate=lift.estimate,
        std_error=lift.std_error,
        lower=lift.estimate - half,
        upper=lift.estimate + half,
        order=lift.order,
        verdict=worst(first.verdict, second.verdict, warning.severity if warning else "ok"),
        warning=warning.cause if warning else None,
        confounding_scale=scale,
    )


def lift_between(evaluation: Evaluation, policy: str, baseline: str) -> Comparison:
    """The decision that follows from the pair's stored figures."""
    candidate, base = evaluation[policy], evaluation[baseline]
    pair = next((p for p in evaluation.pairs if {p.policy, p.baseline} == {policy, baseline}), None)
    if pair is None:
        cause = "A policy has no lift over itself"
        if policy != baseline:
            cause = "An earlier version made these results, and kept no pairs. Run it again"
        raise KeyError(f"There is no lift of {policy!r} over {baseline!r}. {cause}.")
    if pair.policy != policy:
        pair = replace(pair, estimate=0 - pair.estimate)
    settings = Settings.model_validate(candidate.settings.get("estimator", {}))
    warning = ContrastWarning(pair.verdict, pair.warning) if pair.warning else None
    contrast, baseline_vector = _as_contrast(pair, candidate, base)
    margin = evaluation.comparisons[0].margin
    found = decided(contrast, candidate, base, baseline_vector, warning, settings, margin)
    if pair.confounding_scale is not None:
        found = with_robustness(found, pair.confounding_scale, candidate.minimize)
    return in_words(found, candidate, base, warning, settings.planned_transitions is not None)


def _as_contrast(
    pair: PairedLift, candidate: Result, baseline: Result
) -> tuple[Contrast, np.ndarray]:
    """Two scores are enough to give the lift and the baseline their variances and covariance."""
    error, of_baseline = pair.std_error, baseline.std_error
    covariance = (candidate.std_error**2 - of_baseline**2 - error**2) / 2
    along = float(np.clip(covariance / (error or 1.0), -of_baseline, of_baseline))
    freedom = min(side.diagnostics["degrees_of_freedom"] for side in (candidate, baseline))
    influence = Influence(np.array([error]), np.zeros(1), freedom)
    lift = Blend(pair.estimate, influence, pair.order, Choice(pair.order, 0.0, contracts=True))
    critical = (pair.upper - pair.lower) / 2 / error if error else 0.0
    return Contrast(lift, critical), np.array([along, np.sqrt(of_baseline**2 - along**2)])
