"""Where things go in the report's charts, as percentages of the space that each has."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from d2ope.core.results import Evaluation
from d2ope.report.grids import Grid


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def over(cls, values: Sequence[float]) -> Axis:
        low, high = min(values), max(values)
        padding = max(0.08 * (high - low), 1e-6 * max(abs(low), abs(high))) or 1.0
        return cls(low - padding, high + padding)

    def __call__(self, value: float) -> float:
        return round(min(100.0, max(0.0, 100 * (value - self.low) / (self.high - self.low))), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """A few round numbers, and where they go."""
        rough = (self.high - self.low) / 5
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * times for times in (1, 2, 5, 10) if power * times >= rough)
        counts = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        placed = [(self(count * step), f"{count * step:z,.9g}") for count in counts]
        return [(at, label) for at, label in placed if 3 < at < 97]


def axis_of(grid: Grid) -> Axis:
    """Intervals that are only shown aside may run off the edge: some orders are very noisy."""
    main = [end for s in grid.spans if s.tone != "aside" for end in (s.lower, s.upper)]
    least, most = min(main), max(main)
    near = [
        min(max(end, 2 * least - most), 2 * most - least)
        for span in grid.spans
        for end in (span.lower, span.upper)
    ]
    return Axis.over([*near, *grid.marks])


class Trace(NamedTuple):
    """One policy's history. A point is (x, lower, estimate, upper, verdict), with y downwards."""

    policy: str
    points: Sequence[tuple[float, float, float, float, str]]
    ticks: list[tuple[float, str]]
    first: str
    last: str
    zero: float | None = None


def traces(history: Sequence[Mapping[str, Any]]) -> list[Trace]:
    """All on the same axes, so that policies can be compared by eye."""
    if not history:
        return []
    time = Axis.over(
        [row["as_of"].timestamp() - history[0]["as_of"].timestamp() for row in history]
    )
    value = Axis.over([row[end] for row in history for end in ("lower", "upper")])
    ticks = [(round(100 - at, 2), label) for at, label in value.ticks]
    first, last = (
        f"{pick(row['as_of'] for row in history):%Y-%m-%d %H:%M %Z}" for pick in (min, max)
    )
    points: dict[str, list[tuple[float, float, float, float, str]]] = {}
    for row in history:
        x = time(row["as_of"].timestamp() - history[0]["as_of"].timestamp())
        lower, middle, upper = (
            round(100 - value(row[key]), 2) for key in ("lower", "estimate", "upper")
        )
        points.setdefault(row["policy"], []).append((x, lower, middle, upper, row["verdict"]))
    return [
        Trace(policy, own, ticks, first, last * (last != first)) for policy, own in points.items()
    ]


def over_time(evaluation: Evaluation) -> list[Trace]:
    """Each candidate's lift in each period of the log, or else the one policy's value."""
    is_lift = bool(evaluation.comparisons)
    verdicts = {one.policy: one.verdict for one in evaluation.comparisons or evaluation.results}
    found = []
    for result in evaluation.results:
        periods = result.profile.lifts if is_lift else result.profile.values
        if len(periods) < 2:
            continue
        ends = [[one.estimate + side * one.std_error for side in (-2, 0, 2)] for one in periods]
        value = Axis.over([*(end for own in ends for end in own), *[0.0] * is_lift])
        points = []
        for place, own in enumerate(ends):
            lower, middle, upper = (round(100 - value(end), 2) for end in own)
            x = round(12 + 85 * place / (len(ends) - 1), 2)
            points.append((x, lower, middle, upper, verdicts[result.policy]))
        ticks = [(round(100 - at, 2), label) for at, label in value.ticks if at < 88]
        first, last = result.profile.dates or (periods[0].start, periods[-1].start)
        zero = round(100 - value(0), 2) if is_lift else None
        found.append(Trace(result.policy, points, ticks, first, last, zero))
    return found


class WeightCurve(NamedTuple):
    """`points` are for an SVG polyline. `half` is the share of rows with half the weight."""

    policy: str
    points: str
    half: float


def weight_curves(evaluation: Evaluation) -> list[WeightCurve]:
    """The policy that made the log has no actions of its own, and is left out."""
    curves = []
    for result in evaluation.results:
        if result.profile.actions and (weights := result.profile.weights):
            points = " ".join(f"{100 * x:.1f},{100 - 100 * y:.1f}" for x, y in weights)
            rows, weight = zip(*weights, strict=True)
            curves.append(WeightCurve(result.policy, points, float(np.interp(0.5, weight, rows))))
    return curves
