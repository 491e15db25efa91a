"""A shipped policy's forecast, beside what has happened since its launch."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from datetime import datetime, time
from typing import Any, Literal, TypeAlias

Status: TypeAlias = Literal[
    "agrees", "differs", "not_followed", "cannot_tell", "too_early", "no_forecast", "not_made"
]


@dataclass(frozen=True)
class ForecastBasis:
    """All else that later runs need of a forecast, so that they can copy it from one another.

    Attributes:
        measure: The job's settings that say what a value is, by their keys.
        policy: The policy as the job gave it then.
    """

    measure: dict[str, Any]
    policy: Any
    window_start: str | None
    window_end: str | None
    degrees_of_freedom: float | None
    bias_left: float


@dataclass(frozen=True)
class FollowUp:
    """Each field is a column of `ope.follow_ups`. A figure that could not be had is None.

    Attributes:
        forecast: The policy's value as it was stored before the launch.
        outcome: The value of whatever made the log since, from `transitions` transitions.
        noise: How far apart the two may lie by chance, at any of the looks.
        agreed: None if either figure is missing or unreliable.
        share_followed: That of the decisions since which the policy would have made.
        steps: How many steps of each episode the next figures add up, with no discount.
        refitted_forecast: It is worked out anew by each run, from the rows before the launch.
    """

    policy: str
    since: datetime
    status: Status = "too_early"
    message: str = ""
    forecast: float | None = None
    forecast_std_error: float | None = None
    forecast_verdict: str | None = None
    forecast_run_id: str | None = None
    forecast_basis: ForecastBasis | None = None
    outcome: float | None = None
    outcome_std_error: float | None = None
    outcome_verdict: str | None = None
    transitions: int | None = None
    difference: float | None = None
    noise: float | None = None
    agreed: bool | None = None
    share_followed: float | None = None
    followed: bool | None = None
    steps: int | None = None
    outcome_so_far: float | None = None
    outcome_so_far_std_error: float | None = None
    refitted_forecast: float | None = None
    refitted_std_error: float | None = None
    refitted_verdict: str | None = None
    so_far_message: str | None = None

    @property
    def departs(self) -> bool:
        """Whether the outcome is beyond noise, or the log does not follow the policy."""
        return self.status in ("differs", "not_followed")

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        return asdict(self) | {"since": self.since.isoformat()}


def launch_date(since: datetime) -> str:
    """The date for a message, with its time only if that is not midnight."""
    return f"{since:%Y-%m-%d}" if since.time() == time() else f"{since:%Y-%m-%d %H:%M %Z}"
