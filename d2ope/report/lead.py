"""What every form of the report begins with: the question, its answer, and what to do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from d2ope.core.results import Evaluation
from d2ope.decisions.advice import advice
from d2ope.report import grids
from d2ope.report.question import (
    about_the_log,
    about_the_policies,
    question,
    what_is_measured,
)
from d2ope.util.text import joined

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
    every = [evaluation, *evaluation.outcomes.values()]
    facts = {
        "How far to trust it": _trust(every),
        "What is measured": what_is_measured(evaluation),
        "The policies": about_the_policies(evaluation),
        "The log": about_the_log(evaluation.results[0]),
    }
    cards = [_value(found, names_reward=len(every) > 1) for found in every]
    if evaluation.comparisons:
        cards = []
        for place in range(len(evaluation.comparisons)):
            tone, text = advice(every, place)
            cards.append(Card(tone, "what to do", text))
            cards += [_decision(found, place, names_column=len(every) > 1) for found in every]
    return Lead(question(evaluation), cards, [fact for fact in facts.items() if fact[1]])


def _trust(every: Sequence[Evaluation]) -> str:
    results = [result for found in every for result in found.results]
    verdicts = {result.verdict for result in results}
    verdicts |= {lift.verdict for found in every for lift in found.comparisons}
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
    subject = f"the figures for {joined(doubted)}" if doubted else "the lift"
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
