"""From a lift's interval to a decision, and that decision in words."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from d2ope.core.results import Comparison, Decision, Result, Verdict
from d2ope.decisions.more_data import MOST_DATA
from d2ope.diagnostics.verdict import PLAN
from d2ope.util.text import figure, percent

_SOONER = f"{PLAN} says whether a coin where the two differ would decide sooner."


class ContrastWarning(NamedTuple):
    """A warning about a lift itself. `cause` is worded to follow a colon."""

    severity: Verdict
    cause: str


def decide(lower: float, upper: float, margin: float, verdict: Verdict) -> Decision:
    """The ends are those of the gain, which is the lift negated where less is better."""
    if verdict == "unreliable":
        return "no_decision"
    if lower > 0:
        return "better"
    if lower >= -margin:
        return "no_worse"
    return "worse" if upper < 0 else "cannot_tell"


def in_words(
    found: Comparison,
    candidate: Result,
    baseline: Result,
    warning: ContrastWarning | None,
    every_look: bool,
) -> Comparison:
    names, sides = (found.policy, found.baseline), (candidate, baseline)
    direction = f", where lower {candidate.reward} is better" * candidate.minimize
    refusal = "No decision on {} against {}".format(*names)
    if unreliable := [side.policy for side in sides if side.verdict == "unreliable"]:
        cause = "both values are" if unreliable[1:] else f"the value of {unreliable[0]} is"
        words = f"{refusal}: {cause} unreliable. Read the warnings."
    elif warning and warning.severity == "unreliable":
        words = f"{refusal}: {warning.cause}."
    else:
        words = f"{_claim(found).format(*names)}: {_figures(found)}"
        words += " that holds at every look" * every_look + f"{direction}."
        words += _what_it_is_for(candidate) + _advice(found)
        words += f" But {warning.cause}." if warning else ""
        words += " Read the warnings first." * any(side.verdict != "ok" for side in sides)
        words += _hidden_cause(found, candidate.reward)
    return replace(found, message=f"For {found.segment}: {words}" if found.segment else words)


def _claim(found: Comparison) -> str:
    if found.decision == "cannot_tell":
        return "The log cannot tell whether {} is better than {}"
    if found.decision == "no_worse":
        return "{} is no worse than {}" + f" by more than {found.margin:g}" * bool(found.margin)
    return "{} is " + found.decision + " than {}"


def _figures(found: Comparison) -> str:
    lift, lower, upper = (
        figure(value, found.std_error, signed=True)
        for value in (found.estimate, found.lower, found.upper)
    )
    relative = "" if found.relative is None else f" ({percent(found.relative)})"
    interval = f"{100 * found.level:g}% interval of {lower} to {upper}"
    return f"the lift is {lift}{relative}, with a {interval}"


def _what_it_is_for(candidate: Result) -> str:
    if (gamma := candidate.settings.get("gamma")) is None:
        return ""
    return " That is for one episode." if gamma else " That is for one row of the log."


def _advice(found: Comparison) -> str:
    if found.data_factor is not None:
        times = f"{found.data_factor:.1f}" if found.data_factor < 10 else f"{found.data_factor:.0f}"
        more = f"about {times} times as much data would decide"
        return f" If the lift is as estimated, {more}. {_SOONER}"
    if found.decision == "cannot_tell":
        return (
            f" If the lift is as estimated, even {MOST_DATA:.0f} times as much data would not "
            "decide. But it may lie anywhere in that interval, which four times the data would "
            f"about halve. Or set a margin to ask whether it is no worse. {_SOONER}"
        )
    return ""


def _hidden_cause(found: Comparison, reward: str) -> str:
    """What the decision assumes about why the logged actions were taken."""
    if found.decision == "cannot_tell":
        return ""
    if found.robustness is None:
        return " This assumes that the propensities are the ones really used, and not estimates."
    words = (
        " The chance that each action had (its propensity) was estimated, so this assumes that no "
        f"hidden cause drove both the actions and {reward}. That holds if they were drawn at "
        "random. To undo the decision, such a cause would have to account for "
        f"{_share(found.robustness)} of the unexplained variation in both."
    )
    if found.yardstick is None:
        return f"{words} Set `yardstick` to see whether that is a lot."
    return (
        f"{words} For scale, the strongest column of the state, {found.yardstick_column!r}, "
        f"accounts for {_share(found.yardstick)}."
    )


def _share(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}" if share < 0.1 else f"{share:.0%}"
