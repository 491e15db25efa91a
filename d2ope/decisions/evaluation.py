"""The last step: every policy's estimates, overall and by segment, become one answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from d2ope.core.results import Comparison, Evaluation, Result, SegmentValue
from d2ope.core.settings import Settings
from d2ope.decisions.choosing import ranked
from d2ope.decisions.lifts import Pair, compare
from d2ope.decisions.pairs import compare_all
from d2ope.decisions.simultaneous import critical_value_for_all
from d2ope.decisions.valued import EstimateWithInfluence


def evaluate_all(
    valued: Sequence[Sequence[EstimateWithInfluence]],
    segments: Sequence[str],
    baseline: int,
    settings: Settings,
    margin: float,
) -> Evaluation:
    """Each policy has its overall estimate, and then one for each segment."""
    base = valued[baseline]
    candidates = [own for place, own in enumerate(valued) if place != baseline]
    by_segment = [
        Pair(own[place], base[place], name)
        for own in candidates
        for place, name in enumerate(segments, 1)
    ]
    lifts = compare([Pair(own[0], base[0]) for own in candidates], settings, margin)
    results = [_with_segments(own[0].result, own[1:], segments, settings) for own in valued]
    for place, lift in zip((p for p in range(len(valued)) if p != baseline), lifts, strict=True):
        by_period = valued[place][0].by_period - base[0].by_period
        over_time = by_period.around(lift.estimate, lift.std_error)
        results[place] = replace(
            results[place], profile=replace(results[place].profile, lifts=over_time)
        )
    found = Evaluation(tuple(results), lifts, compare(by_segment, settings, margin))
    pairs, beaten = compare_all([own[0] for own in valued], settings)
    return replace(found, pairs=pairs, contenders=_contenders(found, beaten))


def _contenders(found: Evaluation, beaten: set[str]) -> tuple[str, ...]:
    """The baseline stays in until a candidate is decided to be better, and the leader always."""
    in_order = [result.policy for result in ranked(found)]
    kept = {in_order[0]}
    if not any(lift.decision == "better" for lift in found.comparisons):
        kept |= {lift.baseline for lift in found.comparisons}
    return tuple(name for name in in_order if name in kept or name not in beaten)


def about_outcome(found: Evaluation, outcome: str) -> Evaluation:
    """Name the outcome in each message, since it is read beside the reward's."""

    def named(lifts: Sequence[Comparison]) -> tuple[Comparison, ...]:
        return tuple(replace(one, message=f"In {outcome}: {one.message}") for one in lifts)

    return replace(
        found,
        comparisons=named(found.comparisons),
        segment_comparisons=named(found.segment_comparisons),
    )


def _with_segments(
    overall: Result,
    parts: Sequence[EstimateWithInfluence],
    names: Sequence[str],
    settings: Settings,
) -> Result:
    """Intervals that hold for all of one policy's segments at once."""
    if not parts:
        return overall
    scores = [part.blend.influence.vector for part in parts]
    degrees_of_freedom = min(part.blend.influence.degrees_of_freedom for part in parts)
    critical = critical_value_for_all(
        scores, settings, overall.diagnostics["transitions"], degrees_of_freedom
    )
    values = []
    for name, found in zip(names, (part.result for part in parts), strict=True):
        half = critical * found.std_error + found.diagnostics["bias_left"]
        values.append(
            SegmentValue(
                segment=name,
                starts=int(found.diagnostics["starts"]),
                estimate=found.estimate,
                std_error=found.std_error,
                lower=found.estimate - half,
                upper=found.estimate + half,
                order=found.order,
                verdict=found.verdict,
                findings=tuple(f for f in found.findings if f not in overall.findings),
            )
        )
    return replace(overall, segments=tuple(values))
