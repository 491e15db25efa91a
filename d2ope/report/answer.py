"""The one answer among several candidates: what to ship, and why not another."""

from __future__ import annotations

from d2ope.core.results import Comparison, Evaluation
from d2ope.decisions.advice import Advice, advice
from d2ope.decisions.choosing import gain_between, ranked
from d2ope.util.text import figure, joined, some_of_them


def featured(evaluation: Evaluation) -> int:
    """The place among the comparisons of the recommended candidate, or else the most promising."""
    places = {lift.policy: at for at, lift in enumerate(evaluation.comparisons)}
    names = [evaluation.recommended, *(result.policy for result in ranked(evaluation))]
    return next(places[name] for name in names if name in places)


def answer(evaluation: Evaluation) -> Advice:
    every, place = [evaluation, *evaluation.outcomes.values()], featured(evaluation)
    lift, own = evaluation.comparisons[place], advice(every, place)
    if len(evaluation.comparisons) == 1:
        return own
    if not own.is_go_ahead:
        reason = own.text.removeprefix(f"Keep {lift.baseline} for now. ")
        return Advice(
            own.tone,
            f"Keep “{lift.baseline}” for now: the evidence supports none of the "
            f"{len(evaluation.comparisons)} candidates. The most promising is “{lift.policy}”. "
            f"{reason}",
        )
    weighed = joined([found.results[0].reward for found in every])
    sentences = [_why(evaluation, lift), _passed_over(evaluation, lift), _rivals(evaluation, lift)]
    reasons = " ".join(filter(None, sentences))
    return Advice(own.tone, f"Ship “{lift.policy}”. {reasons} This weighs nothing but {weighed}.")


def _why(evaluation: Evaluation, lift: Comparison) -> str:
    first, assured = evaluation.results[0], gain_between(lift, evaluation)[0]
    least, usual = (figure(abs(one), lift.std_error) for one in (assured, lift.estimate))
    if lift.decision == "no_worse":
        return (
            f"No candidate that the evidence supports is shown to beat “{lift.baseline}”. This one "
            f"risks the least: a loss of at most {least} in {first.reward}, within the margin."
        )
    words = (
        f"Compared with “{lift.baseline}”, it {'lowers' if first.minimize else 'raises'} "
        f"{first.reward} by about {usual}, and by at least {least}."
    )
    if evaluation.contenders == (lift.policy,):
        return f"{words} It also clearly beats every other candidate."
    return f"{words} That is the surest gain of any candidate that the evidence supports."


def _passed_over(evaluation: Evaluation, lift: Comparison) -> str:
    leader = ranked(evaluation)[0].policy
    if leader in (lift.policy, lift.baseline):
        return ""
    reason = reservation(evaluation, leader) or "its interval is wider"
    return f"The estimate for “{leader}” is better, but {reason}."


def _rivals(evaluation: Evaluation, lift: Comparison) -> str:
    rivals = [f"“{name}”" for name in evaluation.contenders if name != lift.policy]
    if lift.policy not in evaluation.contenders or not rivals:
        return ""
    return f"The log cannot rule out that {some_of_them(rivals, 'or')} is better still."


def reservation(evaluation: Evaluation, policy: str) -> str:
    """What stands against a candidate, other than its lift in the reward."""
    lifts = {name: found.lift(policy) for name, found in evaluation.outcomes.items()}
    own = evaluation.lift(policy)
    if harmed := [name for name, one in lifts.items() if one.decision == "worse"]:
        return f"it does worse in {joined(harmed)}"
    if any(one.verdict != "ok" for one in (own, *lifts.values())):
        return "a check failed for it"
    if unsettled := [name for name, one in lifts.items() if one.decision == "cannot_tell"]:
        return f"it may do worse in {joined(unsettled)}"
    every, place = [evaluation, *evaluation.outcomes.values()], evaluation.comparisons.index(own)
    return "it ends episodes sooner" if advice(every, place).tone == "caution" else ""
