"""Alerts: what a finished run says, set against limits and against the runs before it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator

from d2ope.core.follow_up import FollowUp
from d2ope.core.results import VERDICTS, Comparison, Decision, Evaluation, Result, Verdict
from d2ope.core.schedules import EARLY, PositiveDuration
from d2ope.policies.composed import is_among

Kind: TypeAlias = Literal[
    "floor", "max_width", "verdict", "change", "stale", "shrunk", "decision", "forecast", "failed"
]
# A word for a set of verdicts or decisions, in `--fail-on` and in `alerts.decision` alike.
VERDICT_CONDITIONS = {"caution": ("caution", "unreliable"), "unreliable": ("unreliable",)}
DECISION_CONDITIONS = {
    **{decision: (decision,) for decision in get_args(Decision)},
    "maybe_worse": ("worse", "cannot_tell", "no_decision"),
    "not_better": ("worse", "cannot_tell", "no_decision", "no_worse"),
}
Condition: TypeAlias = Literal[Decision, "maybe_worse", "not_better", "caution", "unreliable"]
Number = Annotated[float, Field(strict=False, allow_inf_nan=False)]
# An error can quote a whole query, and a server refuses an event that is too large.
LONGEST_ERROR = 4000


def meaning_of(conditions: Iterable[str], *, in_outcome: bool = False) -> set[str]:
    """The verdicts and decisions that those words stand for. Of an outcome, no worse is enough."""
    known = VERDICT_CONDITIONS | DECISION_CONDITIONS
    found = {one for word in conditions for one in known.get(word, ())}
    return found - {"no_worse"} if in_outcome else found


class Rules(BaseModel):
    """The `[alerts]` table. Each key turns on the alert of the same name. `failed` needs none."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    floor: Number | None = Field(
        default=None,
        description="For a lower bound under this, or with `minimize` an upper one over.",
    )
    max_width: Number | None = Field(default=None, gt=0, description="For a wider interval.")
    verdict: bool = Field(default=False, description="For a verdict worse than the last.")
    change: Number | None = Field(default=None, gt=0, le=0.5, description="The test's level.")
    stale: PositiveDuration | None = Field(default=None, description="For no news in so long.")
    shrunk: Number | None = Field(default=None, gt=0, lt=1, description="The share of rows lost.")
    decision: tuple[Condition, ...] | None = Field(
        default=None, min_length=1, description="For a comparison that ends in one of these."
    )
    forecast: bool = Field(default=False, description="For a launch that departs from it.")
    policies: tuple[str, ...] | None = Field(default=None, min_length=1, description="Or all.")

    @field_validator("decision", mode="before")
    @classmethod
    def _is_spelt_as_for_the_gate(cls, words: object) -> object:
        words = [words] if isinstance(words, str) else words
        if not isinstance(words, list | tuple):
            return words
        return [word.replace("-", "_") if isinstance(word, str) else word for word in words]

    @property
    def kinds(self) -> set[str]:
        chosen = {name for name, value in self if value is not None and value is not False}
        return chosen - {"policies"}

    def watches(self, policy: str) -> bool:
        return self.policies is None or is_among(policy, self.policies)

    @property
    def gates(self) -> bool:
        """Whether any turns on where an interval lies."""
        return bool({"decision", "floor"} & self.kinds)


@dataclass(frozen=True)
class Alert:
    """`value` is the figure seen and `threshold` its limit. Alerts on the log have no policy.

    Attributes:
        outcome: Which of `outcomes` it is about, or None for the reward.
    """

    kind: Kind
    policy: str | None
    message: str
    value: float | None = None
    threshold: float | None = None
    outcome: str | None = None

    @property
    def subject(self) -> str:
        whole = "the run" if self.kind == "failed" else "the log"
        return (self.policy or whole) + (f", in {self.outcome}" if self.outcome else "")


@dataclass(frozen=True)
class Point:
    """One policy's result in one run.

    Attributes:
        question: What was asked. Values are compared only where it is the same.
    """

    policy: str
    estimate: float
    std_error: float
    verdict: Verdict
    transitions: int
    window_start: datetime | None
    window_end: datetime | None
    started_at: datetime
    data_fingerprint: str
    question: str
    outcome: str | None = None

    @property
    def as_of(self) -> datetime:
        return self.window_end or self.started_at

    @property
    def is_premature(self) -> bool:
        """Whether its window had not ended when it ran, as version 0.1.0 allowed."""
        return self.as_of > self.started_at + EARLY


def for_failure(error: str) -> Alert:
    return Alert("failed", None, error[:LONGEST_ERROR])


def for_policy(
    rules: Rules, result: Result, now: Point, history: Sequence[Point]
) -> Iterator[Alert]:
    name, width = result.policy, result.upper - result.lower
    if not rules.watches(name):
        return
    if rules.floor is not None and result.minimize and result.upper > rules.floor:
        message = f"The upper bound {result.upper:.4g} is over the cap of {rules.floor:g}."
        yield Alert("floor", name, message, result.upper, rules.floor)
    if rules.floor is not None and not result.minimize and result.lower < rules.floor:
        message = f"The lower bound {result.lower:.4g} is under the floor of {rules.floor:g}."
        yield Alert("floor", name, message, result.lower, rules.floor)
    if rules.max_width is not None and width > rules.max_width:
        message = f"The interval is {width:.4g} wide, and the limit is {rules.max_width:g}."
        yield Alert("max_width", name, message, width, rules.max_width)
    earlier = [point for point in _before(now, history) if point.policy == name]
    if (
        rules.verdict
        and earlier
        and VERDICTS.index(now.verdict) > VERDICTS.index(earlier[-1].verdict)
    ):
        message = (
            f"The verdict fell from {earlier[-1].verdict} to {now.verdict}. {result.warnings[0]}"
        )
        yield Alert("verdict", name, message)
    if rules.change is not None:
        yield from _change(
            rules.change, now, earlier, result.diagnostics.get("degrees_of_freedom", math.inf)
        )


def for_evaluation(
    rules: Rules, found: Evaluation, points: Sequence[Point], history: Sequence[Point]
) -> Iterator[Alert]:
    """The alerts about one reward or outcome. `points` are those of its results."""
    outcome = points[0].outcome
    if outcome is not None:
        # The limits are in the reward's units.
        decisions = tuple(meaning_of(rules.decision or (), in_outcome=True))
        rules = rules.model_copy(update={"floor": None, "max_width": None, "decision": decisions})
    past = [point for point in history if point.outcome == outcome]
    raised = [
        alert
        for result, point in zip(found.results, points, strict=True)
        for alert in for_policy(rules, result, point, past)
    ]
    for alert in [*raised, *for_comparisons(rules, found.comparisons)]:
        yield replace(alert, outcome=outcome)


def for_comparisons(rules: Rules, comparisons: Sequence[Comparison]) -> Iterator[Alert]:
    wanted = meaning_of(rules.decision or ())
    for one in comparisons:
        if {one.decision, one.verdict} & wanted and rules.watches(one.policy):
            yield Alert("decision", one.policy, one.message, one.estimate)


def for_follow_up(rules: Rules, found: FollowUp | None) -> Iterator[Alert]:
    if rules.forecast and found and found.departs and rules.watches(found.policy):
        yield Alert("forecast", found.policy, found.message, found.difference, found.noise)


def for_log(rules: Rules, now: Point, history: Sequence[Point]) -> Iterator[Alert]:
    earlier = _before(now, history)
    if rules.shrunk is not None and earlier:
        lost = 1 - now.transitions / earlier[-1].transitions
        if lost > rules.shrunk:
            message = (
                f"The log fell from {earlier[-1].transitions:,} transitions to {now.transitions:,}."
            )
            yield Alert("shrunk", None, message, lost, rules.shrunk)
    if now.window_end is None:
        unchanged = [p.started_at for p in history if p.data_fingerprint == now.data_fingerprint]
        yield from staleness(rules, min(unchanged, default=now.started_at), now.started_at)


def staleness(rules: Rules, newest: datetime | None, as_of: datetime) -> Iterator[Alert]:
    """`newest` is when the log last had news. Its figures are in seconds."""
    if rules.stale is None:
        return
    limit = rules.stale.total_seconds()
    if newest is None:
        yield Alert("stale", None, "The log has no rows before the window's end.", None, limit)
    elif (age := as_of.timestamp() - newest.timestamp()) > limit:
        message = f"The log has had nothing new since {newest:%Y-%m-%d %H:%M %Z}."
        yield Alert("stale", None, message, age, limit)


def _before(now: Point, history: Sequence[Point]) -> list[Point]:
    """Oldest first, with a rerun after the run that it replaces. Reruns of `now` do not count."""
    earlier = [
        point
        for point in history
        if point.as_of < now.as_of
        and (now.window_end is not None or point.data_fingerprint != now.data_fingerprint)
    ]
    return sorted(earlier, key=lambda point: (point.as_of, point.started_at))


def _change(level: float, now: Point, earlier: Sequence[Point], freedom: float) -> Iterator[Alert]:
    """Overlapping windows share their noise, so the test needs one that ended before this began."""
    from scipy.stats import t

    apart = [
        point
        for point in earlier
        if point.window_end and now.window_start and point.window_end <= now.window_start
        if point.question == now.question and point.verdict != "unreliable"
    ]
    if not apart or now.verdict == "unreliable":
        return
    last = apart[-1]
    moved = now.estimate - last.estimate
    noise = float(t.isf(level / 2, freedom)) * math.hypot(now.std_error, last.std_error)
    if abs(moved) > max(noise, 1e-9 * abs(now.estimate)):
        message = (
            f"The value moved from {last.estimate:.4g} to {now.estimate:.4g} since the window "
            f"that ended {last.as_of:%Y-%m-%d %H:%M %Z}. Noise would explain {noise:.3g}."
        )
        yield Alert("change", now.policy, message, moved, noise)
