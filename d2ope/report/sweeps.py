"""The lift against a number that `vary` tried, as percentages of the picture's space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from d2ope.core.results import Evaluation
from d2ope.decisions.choosing import ranked
from d2ope.policies.composed import Numbers, combinations, written
from d2ope.report.charts import Axis
from d2ope.report.grids import Span


class Dot(NamedTuple):
    """y runs downwards."""

    x: float
    lower: float
    estimate: float
    upper: float
    verdict: str
    is_contender: bool
    is_recommended: bool


class Sweep(NamedTuple):
    title: str
    number: str
    dots: list[Dot]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    zero: float


def sweeps(evaluation: Evaluation) -> Iterator[Sweep]:
    """One for each number. Any others are held at those of the policy's best candidate."""
    if not evaluation.comparisons:
        return
    in_order = [evaluation.recommended, *(result.policy for result in ranked(evaluation))]
    for name, entry in evaluation.results[0].settings.get("policies", {}).items():
        values = entry.get("vary", {}) if isinstance(entry, Mapping) else {}
        family = dict(combinations(name, values))
        best = next((family[one] for one in in_order if one in family), {})
        for key in (key for key in best if len(values[key]) > 1):
            held = {other: number for other, number in best.items() if other != key}
            line = {one: own[key] for one, own in family.items() if held.items() <= own.items()}
            yield _sweep(evaluation, name, key, held, line)


def _sweep(evaluation: Evaluation, name: str, key: str, held: Numbers, line: Numbers) -> Sweep:
    lifts = {
        one.policy: Span(one.estimate, one.lower, one.upper, one.verdict)
        for one in evaluation.comparisons
    }
    spans = {one: lifts.get(one, Span(0, 0, 0, "ok")) for one in sorted(line, key=line.__getitem__)}
    # An unreliable interval may be so wide that it would flatten the others.
    trusted = [span for span in spans.values() if span.tone != "unreliable"] or [*spans.values()]
    up = Axis.over([0.0, *(end for span in trusted for end in (span.lower, span.upper))])
    along = Axis.over([*line.values()])

    def down(value: float) -> float:
        return round(100 - up(value), 2)

    dots = [
        Dot(
            x=along(line[one]),
            lower=down(span.lower),
            estimate=down(span.estimate),
            upper=down(span.upper),
            verdict=span.tone,
            is_contender=one in evaluation.contenders,
            is_recommended=one == evaluation.recommended,
        )
        for one, span in spans.items()
    ]
    others = "".join(f", with {other}={written(number)}" for other, number in held.items())
    y_ticks = [(round(100 - at, 2), label) for at, label in up.ticks]
    return Sweep(
        f"The lift of {name} against {key}{others}", key, dots, along.ticks, y_ticks, down(0)
    )
