"""What every form of the report begins with: the question, its answer, and what to do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from d2ope.report import grids
from d2ope.report.protocols import Comparison, Evaluation
from d2ope.report.question import (
    about_the_log,
    about_the_policies,
    joined,
    question,
    what_is_measured,
)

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
            lifts = {found.results[0].reward: found.comparisons[place] for found in every}
            cards += [_advice(lifts), *(_decision(*one, len(every) > 1) for one in lifts.items())]
    return Lead(question(evaluation), cards, [fact for fact in facts.items() if fact[1]])


def _trust(every: Sequence[Evaluation]) -> str:
    results = [result for found in every for result in found.results]
    verdicts = {one.verdict for found in every for one in (*found.results, *found.comparisons)}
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


def _decision(column: str, lift: Comparison, names_column: bool) -> Card:
    label = grids.decision_of(lift) + f" ({column})" * names_column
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


def _advice(lifts: Mapping[str, Comparison]) -> Card:
    """For one candidate, from its lift in the reward and then in each outcome."""
    tone, text = _against(lifts) or _in_favour(lifts)
    return Card(tone, "what to do", text)


def _against(lifts: Mapping[str, Comparison]) -> tuple[str, str] | None:
    main = next(iter(lifts.values()))
    name, baseline = main.policy, main.baseline

    def columns(*decisions: str) -> str:
        return joined([column for column, lift in lifts.items() if lift.decision in decisions])

    if worse := columns("worse"):
        words = f"Do not ship {name}. It does worse than {baseline} in {worse}."
        if gain := columns("better"):
            words = (
                f"This is a trade-off. {name} does better than {baseline} in {gain}, and worse in "
                f"{worse}. Ship it only if the gain in {gain} is worth that loss."
            )
            if unknown := columns("cannot_tell", "no_decision"):
                words += f" The log cannot tell what it does to {unknown}: count on no gain there."
        if _is_doubted(lifts):
            return "caution", f"{words} The warnings could change this."
        return "worse", words
    if columns("no_decision"):
        return "no_decision", (
            f"Do not ship {name} on this evidence. Mend what the warnings name and run this again, "
            "or try it on a small share of live decisions."
        )
    if unsettled := columns("cannot_tell"):
        return "cannot_tell", (
            f"Keep {baseline} for now. The log cannot rule out that {name} does worse in "
            f"{unsettled}. Log more, or set a margin for the loss that you would accept."
        )
    return None


def _in_favour(lifts: Mapping[str, Comparison]) -> tuple[str, str]:
    main = next(iter(lifts.values()))
    if _is_doubted(lifts):
        return "caution", (
            f"Do not ship {main.policy} yet. It looks promising, but a check failed. Apply the "
            "remedy that each warning gives, and run this again."
        )
    support = f"the evidence supports shipping {main.policy}"
    if main.decision == "no_worse":
        support = f"{main.policy} can replace {main.baseline}, though it is not shown to be better"
    if any(lift.decision == "no_worse" and lift.margin for lift in lifts.values()):
        support += ", given the margins that were set"
    return main.decision, f"Go ahead: {support}. This weighs nothing but {joined(list(lifts))}."


def _is_doubted(lifts: Mapping[str, Comparison]) -> bool:
    return any(lift.verdict != "ok" for lift in lifts.values())
