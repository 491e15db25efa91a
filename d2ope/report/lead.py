"""What every form of the report begins with: the question, its answer, and what to do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from d2ope.core.follow_up import FollowUp, launch_date
from d2ope.core.labels import LOGGED
from d2ope.core.results import Comparison, Evaluation, Result
from d2ope.decisions.choosing import with_choice
from d2ope.report import grids
from d2ope.report.answer import answer, featured
from d2ope.report.follow_up import follow_up_cards, follow_up_question
from d2ope.report.question import (
    about_the_log,
    about_the_policies,
    question,
    what_is_measured,
)
from d2ope.util.text import some_of_them

MOST_NAMED = 8


class Card(NamedTuple):
    """`tone` is a verdict or a decision, and gives the colour."""

    tone: str
    label: str
    text: str

    @property
    def heading(self) -> str:
        return self.label[0].upper() + self.label[1:]


class Lead(NamedTuple):
    """`facts` are headings with their text."""

    question: str
    cards: list[Card]
    facts: list[tuple[str, str]]


def lead(evaluation: Evaluation) -> Lead:
    evaluation = with_choice(evaluation)
    every = [evaluation, *evaluation.outcomes.values()]
    facts = {
        "How far to trust it": _trust(every),
        "What is measured": what_is_measured(evaluation),
        "The policies": about_the_policies(evaluation),
        "The log": about_the_log(evaluation.results[0]),
    }
    cards = [_value(found, names_reward=len(every) > 1) for found in every]
    if evaluation.comparisons:
        (tone, text), place = answer(evaluation), featured(evaluation)
        cards = [Card(tone, "what to do", text)]
        cards += [_decision(found, place, names_column=len(every) > 1) for found in every]
    asked = question(evaluation)
    if found := evaluation.follow_up:
        asked = f"{follow_up_question(found)} {asked}"
        if found.transitions and evaluation.recommended == found.policy and evaluation.comparisons:
            cards[0] = _already_live(evaluation, found, cards[0])
        cards = [*map(Card._make, follow_up_cards(found)), *cards]
    return Lead(asked, cards, [fact for fact in facts.items() if fact[1]])


def _already_live(evaluation: Evaluation, found: FollowUp, usual: Card) -> Card:
    """The card that takes the place of advice to ship what has been shipped."""
    baseline = evaluation[evaluation.comparisons[0].baseline]
    words = (
        f"“{found.policy}” has been live since {launch_date(found.since)}, and is the policy that "
        "this run recommends."
    )
    is_logged = baseline.settings.get("policies", {}).get(baseline.policy) == LOGGED
    if is_logged and baseline.policy != found.policy:
        words += (
            f" “{baseline.policy}” now includes its decisions, so the lift below is not the gain "
            "from the launch."
        )
    return usual._replace(text=words)


def _trust(every: Sequence[Evaluation]) -> str:
    """How far to trust the lift that the answer rests on, and then the other candidates."""
    if len(every[0].comparisons) < 2:
        lifts = [lift for found in every for lift in found.comparisons]
        return _trust_in([result for found in every for result in found.results], lifts)
    lifts = [found.comparisons[featured(every[0])] for found in every]
    names = lifts[0].policy, lifts[0].baseline
    words = _trust_in([found[name] for found in every for name in names], lifts)
    doubted = [one.policy for found in every for one in found.comparisons if one.verdict != "ok"]
    if others := [name for name in dict.fromkeys(doubted) if name not in names]:
        return f"For {names[0]}, t{words[1:]} Checks failed for {some_of_them(others)}."
    return words


def _trust_in(results: Sequence[Result], lifts: Sequence[Comparison]) -> str:
    verdicts = {one.verdict for one in results} | {lift.verdict for lift in lifts}
    if verdicts == {"ok"}:
        state = results[0].settings.get("log", {}).get("state", ())
        known = f" ({', '.join(state)})" if 0 < len(state) <= MOST_NAMED else ""
        return (
            "The verdict is ok: no check failed. It still assumes that the logged actions were "
            f"based on nothing but chance and the state{known}, that the world stays as it was, "
            "and that no policy was trained on these same rows."
        )
    verdict = "unreliable" if "unreliable" in verdicts else "caution"
    doubted = list(dict.fromkeys(one.policy for one in results if one.verdict == verdict))
    subject = f"the figures for {some_of_them(doubted)}" if doubted else "the lift"
    meaning = {
        "caution": f"a check failed, so {subject} may be off.",
        "unreliable": f"do not read {subject} as a sign of gain or of harm.",
    }
    where = "The warnings say" if doubted else "The decision above says"
    return f"The verdict is {verdict}: {meaning[verdict]} {where} why, and what to do."


def _decision(evaluation: Evaluation, place: int, names_column: bool) -> Card:
    lift = evaluation.comparisons[place]
    label = grids.decision_of(lift) + f" ({evaluation.results[0].reward})" * names_column
    return Card(grids.tone_of(lift), label, lift.message)


def _value(evaluation: Evaluation, names_reward: bool) -> Card:
    result = evaluation.results[0]
    value = f"value of {result.policy}" + f" in {result.reward}" * names_reward
    estimate, interval = grids.figures(result, result.std_error)
    sentence = f"The {value} is {estimate}, with a {100 * result.level:g}% interval of {interval}."
    advice = {
        "ok": sentence,
        "caution": f"{sentence} Read the warnings first.",
        "unreliable": f"The log cannot tell the {value}. Read the warnings.",
    }
    return Card(result.verdict, result.verdict, advice[result.verdict])
