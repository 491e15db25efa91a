"""What a report says and draws of a result, beyond its headline figures."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ActionShare:
    """How often the log takes an action, and how often the policy would in the same states."""

    action: str
    logged: float
    policy: float


@dataclass(frozen=True)
class Period:
    """What the rows from `start` until the next period's give, for the log's usual states."""

    start: str
    estimate: float
    std_error: float


@dataclass(frozen=True)
class Profile:
    """A result that version 0.1.0 stored has an empty one.

    Attributes:
        dates: The times of the first and the last decision, if the log has any.
        actions: Where they are many, those that are taken most.
        weights: Points (share of the rows, share of the weight), from the heaviest rows down.
        values: The value in each period of the log, and `lifts` the lift over the baseline.
        mean_wait: The seconds from one decision of an episode to the next, if the log has dates.
    """

    dates: tuple[str, str] | None = None
    actions: tuple[ActionShare, ...] = ()
    weights: tuple[tuple[float, float], ...] = ()
    values: tuple[Period, ...] = ()
    lifts: tuple[Period, ...] = ()
    mean_wait: float | None = None
