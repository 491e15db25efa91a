"""Paired comparisons: a lift's scores are the difference of two policies', cluster by cluster."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from d2ope.core.results import Comparison, Result, worst
from d2ope.core.settings import Settings
from d2ope.decisions import confounding
from d2ope.decisions.decision import ContrastWarning, decide, in_words
from d2ope.decisions.more_data import Narrowing, data_factor
from d2ope.decisions.simultaneous import critical_value_for_all
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.decisions.yardstick import strongest_column
from d2ope.diagnostics.clusters import find_clustering
from d2ope.diagnostics.verdict import PLAN
from d2ope.estimator.interval import half_width
from d2ope.estimator.order import ROUNDING, Blend, blend
from d2ope.estimator.std_error import FEW_EVENTS
from d2ope.util.arrays import Floats

# With fewer effective rows where the two differ, a lift gets `caution`, and `unreliable`.
FEW_ROWS = (30, 10)


class Pair(NamedTuple):
    candidate: EstimateWithInfluence
    baseline: EstimateWithInfluence
    segment: str | None = None


class Contrast(NamedTuple):
    """A lift, and the critical value of its interval."""

    lift: Blend
    critical: float


def compare(pairs: Sequence[Pair], settings: Settings, margin: float) -> tuple[Comparison, ...]:
    return tuple(
        _comparison(pair, contrast, settings, margin)
        for pair, contrast in zip(pairs, contrasts(pairs, settings), strict=True)
    )


def contrasts(pairs: Sequence[Pair], settings: Settings) -> list[Contrast]:
    """Each pair's lift, with intervals that hold for all the pairs at once."""
    if not pairs:
        return []
    lifts = [lift_of(pair, settings) for pair in pairs]
    degrees_of_freedom = min(lift.influence.degrees_of_freedom for lift in lifts)
    scores = [lift.influence.vector for lift in lifts]
    figures = pairs[0].candidate.result.diagnostics
    critical = critical_value_for_all(scores, settings, figures["transitions"], degrees_of_freedom)
    return [Contrast(lift, critical) for lift in lifts]


def lift_of(pair: Pair, settings: Settings) -> Blend:
    """The difference of the two values, unless a side or the difference needs higher orders.

    Pairing cancels noise and not bias, so a bias may show in the difference alone.
    """
    candidate, baseline, _ = pair
    by_order, ours, theirs = candidate.by_order - baseline.by_order, candidate.blend, baseline.blend
    found = blend(by_order, max(candidate.lowest_order, baseline.lowest_order), settings.order)
    if found.choice.contracts and found.choice.order == ours.choice.order == theirs.choice.order:
        estimate, influence = ours.estimate - theirs.estimate, ours.influence - theirs.influence
        found = Blend(estimate, influence, max(ours.order, theirs.order), found.choice)
    # Where the values are exact and equal, rounding must not decide between them.
    if abs(found.estimate) + found.std_error <= ROUNDING * abs(theirs.estimate):
        return blend(by_order - by_order, 1, found.choice.order)
    return found


def _comparison(pair: Pair, contrast: Contrast, settings: Settings, margin: float) -> Comparison:
    sides, vector = (
        (pair.candidate.result, pair.baseline.result),
        pair.baseline.blend.influence.vector,
    )
    warning = contrast_warning(pair, contrast.lift, half_width(*contrast), margin)
    found = replace(
        decided(contrast, *sides, vector, warning, settings, margin), segment=pair.segment
    )
    if pair.candidate.kept is not None:
        terms = confounding.exposures(pair.candidate, pair.baseline)
        found = with_robustness(found, confounding.bias_scale(terms), sides[0].minimize)
        if yardstick := strongest_column(terms):
            found = replace(found, yardstick=yardstick.strength, yardstick_column=yardstick.column)
    return in_words(found, *sides, warning, settings.planned_transitions is not None)


def decided(
    contrast: Contrast,
    candidate: Result,
    baseline: Result,
    baseline_vector: Floats,
    warning: ContrastWarning | None,
    settings: Settings,
    margin: float,
) -> Comparison:
    """The comparison, with no message yet. `baseline_vector` is as `Influence.vector`."""
    lift, critical = contrast
    error, half = lift.std_error, half_width(lift, critical)
    lower, upper = lift.estimate - half, lift.estimate + half
    verdict = worst(candidate.verdict, baseline.verdict, warning.severity if warning else "ok")
    gain = -lift.estimate if candidate.minimize else lift.estimate
    decision = decide(gain - half, gain + half, margin, verdict)
    relative = _relative(lift, half, baseline, critical * baseline_vector)
    growth = Narrowing(lift, critical, settings, candidate.diagnostics["transitions"])
    return Comparison(
        policy=candidate.policy,
        baseline=baseline.policy,
        segment=None,
        estimate=lift.estimate,
        std_error=error,
        lower=lower,
        upper=upper,
        level=candidate.level,
        order=lift.order,
        relative=relative[0],
        relative_lower=relative[1],
        relative_upper=relative[2],
        margin=margin,
        decision=decision,
        verdict=verdict,
        data_factor=data_factor(gain, margin, growth) if decision == "cannot_tell" else None,
        message="",
    )


def with_robustness(found: Comparison, scale: float, minimize: bool) -> Comparison:
    ends = (-found.upper, -found.lower) if minimize else (found.lower, found.upper)
    bias = confounding.bias_to_undo(found.decision, *ends, found.margin)
    # No confounder can part two policies that act alike.
    is_safe = not scale and found.decision == "no_worse"
    return replace(found, robustness=1.0 if is_safe else confounding.strength_for(bias, scale))


def contrast_warning(pair: Pair, lift: Blend, half: float, margin: float) -> ContrastWarning | None:
    """What can spoil a lift although both values are sound."""
    if not lift.choice.contracts:
        cause = f"debiasing their difference does not converge. Log more, as {PLAN} describes"
        return ContrastWarning("unreliable", cause)
    return (
        _guessed_actions(pair, lift, half, margin)
        or _narrow_condition(pair, lift)
        or _unnamed_clusters(pair, lift)
    )


def _narrow_condition(pair: Pair, lift: Blend) -> ContrastWarning | None:
    """Where both leave things as logged, the rows say nothing of their difference."""
    sides = [
        side.result.diagnostics for side in (pair.candidate, pair.baseline) if not side.is_logged
    ]
    if not lift.std_error or not all("effective_rows_where_it_acts" in side for side in sides):
        return None
    rows, events = (
        max(side[f"effective_{name}_where_it_acts"] for side in sides)
        for name in ("rows", "events")
    )
    if rows >= FEW_ROWS[0] and events < FEW_EVENTS and sides[0]["reward_spread"]:
        return ContrastWarning(
            "caution",
            f"where they differ, the lift rests on about {events:.0f} rewards that are not the "
            "usual one, so its interval is rough. Widen the condition, or log more",
        )
    return few_examples(rows)


def few_examples(effective_rows: float) -> ContrastWarning | None:
    if effective_rows >= FEW_ROWS[0]:
        return None
    return ContrastWarning(
        "unreliable" if effective_rows < FEW_ROWS[1] else "caution",
        f"where they differ, the effective sample is {effective_rows:.0f} rows, too few for the "
        "standard error to be trusted. Take a wider group of states, or log more",
    )


def _unnamed_clusters(pair: Pair, lift: Blend) -> ContrastWarning | None:
    """Customers may differ in how they respond, though not in what they earn."""
    sides = pair.candidate, pair.baseline
    if not lift.std_error or any(
        f.code == "unnamed_clusters" for side in sides for f in side.result.findings
    ):
        return None
    found = find_clustering(sides[0].episode_scores - sides[1].episode_scores, sides[0].groupings)
    return ContrastWarning("caution", found.in_words()) if found else None


def _guessed_actions(pair: Pair, lift: Blend, half: float, margin: float) -> ContrastWarning | None:
    gain = -lift.estimate if pair.candidate.result.minimize else lift.estimate
    guessed = pair.candidate.positivity - pair.baseline.positivity
    rounding = ROUNDING * abs(pair.baseline.result.estimate)
    if guessed.likely_error <= lift.std_error + rounding:
        return None
    stated, at_worst = (
        decide(gain - reach, gain + reach, margin, "ok")
        for reach in (half, half + guessed.largest_error)
    )
    share, chief = sum(guessed.shares.values()), max(guessed.shares, key=guessed.shares.__getitem__)
    return ContrastWarning(
        "caution" if stated == at_worst != "cannot_tell" else "unreliable",
        f"in {share:.2%} of decisions they differ by actions that the log seldom or never takes in "
        f"similar states, chiefly action {chief!r}. What those earn is a guess that the "
        "interval does not cover, and a small share can matter more to a lift than to a value. "
        f"Log them there, as {PLAN} describes",
    )


def _relative(
    lift: Blend, half: float, baseline: Result, baseline_reach: Floats
) -> tuple[float, float, float] | tuple[None, None, None]:
    """The lift over |baseline| with Fieller's interval, unless the baseline could be 0."""
    size, below = abs(baseline.estimate), np.sign(baseline.estimate) * baseline_reach
    above = lift.influence.vector * half / (lift.std_error or 1.0)
    denominator = size**2 - below @ below
    if denominator <= 0 or baseline.lower <= 0 <= baseline.upper:
        return None, None, None
    # The ends solve (lift - ratio * size)² = ‖above - ratio * below‖².
    middle = (lift.estimate * size - above @ below) / denominator
    half_width = np.sqrt(max(0.0, middle**2 - (lift.estimate**2 - half**2) / denominator))
    return lift.estimate / size, float(middle - half_width), float(middle + half_width)
