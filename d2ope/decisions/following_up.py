"""Whether what has happened since a launch agrees with the forecast, and that in words."""

from __future__ import annotations

import math
from dataclasses import replace

from d2ope.core.follow_up import FollowUp, Status, launch_date
from d2ope.core.results import Result
from d2ope.decisions.so_far import Total
from d2ope.diagnostics.adherence import Adherence
from d2ope.estimator.looks import critical_value_against_fixed
from d2ope.estimator.order import ROUNDING
from d2ope.util.text import figure

# Below this share, the other decisions are named as a possible cause of a difference.
ALL_BUT_ALL = 0.99


def with_outcome(found: FollowUp, outcome: Result) -> FollowUp:
    """The rows since are new, so the two errors are independent."""
    forecast, error, basis = found.forecast, found.forecast_std_error, found.forecast_basis
    assert forecast is not None
    assert error is not None
    assert basis is not None
    figures, both = outcome.diagnostics, math.hypot(error, outcome.std_error)
    freedom = min(basis.degrees_of_freedom or math.inf, figures["degrees_of_freedom"])
    critical = critical_value_against_fixed(outcome.level, freedom, (error / (both or 1.0)) ** 2)
    noise = critical * both + basis.bias_left + figures["bias_left"]
    difference = outcome.estimate - forecast
    is_within = abs(difference) <= noise + ROUNDING * abs(forecast)
    agreed = None if "unreliable" in (found.forecast_verdict, outcome.verdict) else is_within
    status: Status = "cannot_tell" if agreed is None else "agrees" if agreed else "differs"
    found = replace(
        found,
        status=status,
        outcome=outcome.estimate,
        outcome_std_error=outcome.std_error,
        outcome_verdict=outcome.verdict,
        transitions=int(figures["transitions"]),
        difference=difference,
        noise=noise,
        agreed=agreed,
    )
    beside = (
        f"The {found.transitions:,} decisions since {launch_date(found.since)} give a value of "
        f"{figure(outcome.estimate, both)}, and the forecast for {found.policy} was "
        f"{figure(forecast, both)}."
    )
    gap = _gap(difference, noise, both, agreed, is_minimized=outcome.minimize)
    return replace(found, message=" ".join([beside, gap, *_doubts(found, outcome)]))


def _gap(
    difference: float, noise: float, error: float, agreed: bool | None, *, is_minimized: bool
) -> str:
    if agreed is None:
        return "The log cannot tell whether they agree."
    chance = f"Noise alone could put them {figure(noise, error)} apart, allowing for every look"
    if agreed:
        return f"{chance}, so they agree."
    side = "better" if (difference > 0) != is_minimized else "worse"
    return f"That is {figure(abs(difference), error)} {side} than forecast. {chance}."


def _doubts(found: FollowUp, outcome: Result) -> list[str]:
    doubts = []
    if found.forecast_verdict != "ok":
        doubts.append(
            f"The forecast's verdict was {found.forecast_verdict}: the report on run "
            f"{found.forecast_run_id} says why."
        )
    if outcome.verdict != "ok":
        doubts.append(
            f"For the rows since, the verdict is {outcome.verdict}. {outcome.warnings[0]}"
        )
    return doubts


def with_adherence(found: FollowUp, seen: Adherence | None) -> FollowUp:
    """A log that does not follow the policy is no test of its forecast, which is said first."""
    if seen is None:
        return found
    found = replace(found, share_followed=seen.share, followed=seen.is_followed)
    name, date = found.policy, launch_date(found.since)
    decisions = f"the decisions since {date}" + " in which it acts" * seen.is_partial
    # Rounded down, so that 100% means all.
    share = f"{math.floor(1000 * seen.share + 1e-6) / 10:g}%"
    follows = f"{name} would have made {share} of {decisions}"
    follows += ", allowing for the luck of its draws" * seen.is_drawn
    if seen.is_followed:
        cause = ""
        if found.status == "differs":
            cause = " Either the world has changed or the forecast was off."
            cause += " The other decisions may play a part." * (seen.share < ALL_BUT_ALL)
        return replace(found, message=f"{found.message}{cause} The policy {follows}.")
    where = f", and under half of them at some values of {seen.column!r}" if seen.column else ""
    message = (
        f"A different rule went live, or the old one is still running: {follows}{where}. So the "
        "log does not follow the policy, and is no test of its forecast. Check what was deployed, "
        f"and the date in `since`. {found.message}"
    )
    return replace(found, status="not_followed", message=message)


def with_so_far(
    found: FollowUp, steps: int, total: Total, refit: Result | str, reward: str, *, are_new: bool
) -> FollowUp:
    """`refit` is the policy's total over the same steps, or why there is none."""
    error = math.hypot(total.std_error or 0, 0 if isinstance(refit, str) else refit.std_error)
    span = f"{steps:,} steps" if steps > 1 else "step"
    date = launch_date(found.since)
    episodes = (
        f"In their first {span}, the episodes begun since {date}"
        if are_new
        else f"In their first {span} from {date}, the episodes then under way"
    )
    words = (
        f"{episodes} had a total {reward} of {_with_error(total.mean, total.std_error, error)} "
        "each, with no discount."
    )
    found = replace(
        found, steps=steps, outcome_so_far=total.mean, outcome_so_far_std_error=total.std_error
    )
    if isinstance(refit, str):
        return replace(found, so_far_message=f"{words} No forecast could be refitted: {refit}")
    words += (
        f" The refitted forecast for the same {'steps' if steps > 1 else 'step'} is "
        f"{_with_error(refit.estimate, refit.std_error, error)}. It was fitted just now, on the "
        "rows from before the launch, and is not the one that was stored."
    )
    if refit.verdict != "ok":
        words += f" Its verdict is {refit.verdict}. {refit.warnings[0]}"
    return replace(
        found,
        refitted_forecast=refit.estimate,
        refitted_std_error=refit.std_error,
        refitted_verdict=refit.verdict,
        so_far_message=words,
    )


def _with_error(value: float, own: float | None, precision: float) -> str:
    error = "" if own is None else f" (standard error {figure(own, precision)})"
    return figure(value, precision) + error
