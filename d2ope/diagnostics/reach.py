"""Where a policy goes that the log does not: beyond its states, or to actions that it avoids."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np

from d2ope.core.results import Finding
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, StateColumn, States
from d2ope.diagnostics.overlap import MAX_RATIO, logging_at_rows
from d2ope.diagnostics.verdict import HOW_TO_LOG
from d2ope.diagnostics.walk import Departure, walk_target
from d2ope.nuisance.features.design import subsample
from d2ope.util.arrays import Flags, Floats
from d2ope.util.text import figure

MOST_ROWS = 40_000
# The shares of visits beyond the log's edge that give `caution`, and `unreliable`.
BEYOND = (0.1, 0.35)
# A region is named if its share of the unsupported decisions exceeds its share of all by this.
CONCENTRATION = 0.25
# A range with two ends is named only if it does this much better than one with one.
SECOND_END = 0.05
MOST_LEVELS = 4


def departure_findings(departure: Departure) -> Iterator[Finding]:
    share, where = departure
    if share >= BEYOND[0]:
        yield Finding(
            "leaves_the_log",
            "unreliable" if share >= BEYOND[1] else "caution",
            f"Followed step after step, the policy spends about {share:.0%} of its time in "
            f"states that the log seldom or never reaches, {where}. What happens there is a "
            "guess that the interval does not cover. Log some episodes that follow the policy "
            "for long enough to get there, or evaluate a policy that turns back sooner. "
            + HOW_TO_LOG,
        )


def measure_departure(
    sample: Sample, logging_policy: Callable[[States], Floats], idle: Collection[int], seed: int
) -> Departure:
    if not sample.gamma:
        return Departure()
    if sample.is_drawn is not None:
        # The states of the other arms say nothing of where this one has been.
        sample = sample.with_only(
            np.flatnonzero(sample.target_probability), np.arange(len(sample.start))
        )
    sample = subsample(sample, MOST_ROWS)
    if sample.propensity is None:
        logging = logging_at_rows(sample, logging_policy)[np.arange(len(sample)), sample.action]
        ratio = sample.target_probability / (logging + 1e-3)
    else:
        ratio = sample.target_likelihood / sample.propensity
    return walk_target(sample, ratio, idle, seed)


def unsupported_states(sample: Sample, logging_policy: Callable[[States], Floats] | None) -> str:
    """The one condition on one column that best marks where the policy's actions are rarest.

    A model of the logging policy is smooth, so half the usual ratio counts.
    """
    sample = subsample(sample, MOST_ROWS)
    logging = logging_at_rows(sample, logging_policy)
    target = target_distribution(sample, sample.state)
    logging = np.pad(logging, ((0, 0), (0, target.shape[1] - logging.shape[1])))
    weight = sample.draw_weights * sample.reachable
    lacking = weight * (target * (target > MAX_RATIO / 2 * logging)).sum(axis=1)
    if not lacking.any():
        return ""
    return marking_condition(sample.states[sample.state], lacking, weight)


def marking_condition(states: States, marked: Floats, weight: Floats) -> str:
    """The one condition on one column that best sets the `marked` weight apart, if any does."""
    excess = marked / marked.sum() - weight / weight.sum()
    conditions = [
        (float(excess @ inside) - cost, f"{column.name!r} is {condition}")
        for column, values in zip(states.columns, states.values.T, strict=True)
        for inside, condition, cost in _conditions(column, values, excess)
    ]
    best, words = max(conditions)
    return words if best >= CONCENTRATION else ""


def _conditions(
    column: StateColumn, values: Floats, excess: Floats
) -> Iterator[tuple[Flags, str, float]]:
    """Each with what it must gain over a simpler one."""
    is_known = ~np.isnan(values)
    yield ~is_known, "missing", 0.0
    distinct, place = np.unique(values[is_known], return_inverse=True)
    by_value = np.bincount(place, excess[is_known])
    if len(distinct) < 2:
        return
    if column.levels:
        chief = np.argsort(-by_value)[: min(MOST_LEVELS, np.count_nonzero(by_value > 0))]
        names = " or ".join(repr(column.levels[int(code)]) for code in distinct[chief])
        yield np.isin(values, distinct[chief]), names, 0.0
        return
    below, cuts = by_value.cumsum()[:-1], (distinct[:-1] + distinct[1:]) / 2

    def shown(cut: float) -> str:
        return figure(float(cut) * column.scale + column.centre, 0.3 * column.scale)

    for word, sign in (("below", 1), ("above", -1)):
        cut = cuts[np.argmax(sign * below)]
        yield sign * (cut - values) > 0, f"{word} {shown(cut)}", 0.0
    end = int(np.argmax(below - np.minimum.accumulate(below)))
    low, high = cuts[np.argmin(below[: end + 1])], cuts[end]
    yield (low < values) & (values < high), f"between {shown(low)} and {shown(high)}", SECOND_END
