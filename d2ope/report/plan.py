"""A plan in words, as a page and as plain text."""

from __future__ import annotations

from typing import NamedTuple

from d2ope.core.plan import Plan, Way
from d2ope.report import html, plan_steps
from d2ope.report.grids import Grid, Notice
from d2ope.report.lead import Card
from d2ope.report.plan_steps import in_days
from d2ope.util.text import figure, printable

WAYS = {
    "coin": "a coin where they differ",
    "as_now": "logging on as now",
    "ab_test": "a plain A/B test",
    "coin_first": "a coin before the usual action is known",
}


class Words(NamedTuple):
    """`facts` are headings with their text. `commands` read the next log."""

    question: str
    cards: list[Card]
    facts: list[tuple[str, str]]
    notices: list[Notice]
    ways: Grid
    steps_title: str
    steps: list[str]
    commands: dict[str, str]

    @property
    def answer(self) -> str:
        return " ".join(card.text for card in self.cards)


def in_words(plan: Plan) -> Words:
    more = "lower" if plan.minimize else "more"
    cards = [Card("ok", "what to do", _answer(plan))]
    if plan.rough:
        doubt = (
            f"These figures are rough, since {plan.rough}. They take every action to be as noisy "
            "as the logged ones. Run this again on the first days of the new log."
        )
        cards.append(Card("caution", "rough", doubt))
    return Words(
        question=f"How should the next log be made, to tell whether {plan.policy} brings {more} "
        f"{plan.reward} than {plan.baseline}?",
        cards=cards,
        facts=_facts(plan),
        notices=[Notice(f.severity, "this log", f.message, f.code) for f in plan.findings],
        ways=_ways(plan),
        steps_title="How to log with the coin" + ", if you choose it" * (plan.best != "coin"),
        steps=plan_steps.steps(plan),
        commands=plan_steps.commands(plan),
    )


def page(plan: Plan) -> str:
    return html.whole_page("plan.html", "A plan for the next log", words=in_words(plan))


def summary(plan: Plan) -> str:
    """A fragment of HTML, to sit inside a notebook's page."""
    words = in_words(plan)
    words = words._replace(commands={"python": words.commands["python"]})
    return html.render("plan.html", words=words)


def as_text(plan: Plan) -> str:
    words = in_words(plan)
    lines = [
        words.answer,
        *(f"{heading}: {text}" for heading, text in words.facts),
        *(f"  - {notice.message}" for notice in words.notices),
        f"{words.steps_title}:",
        *(f"  {number}. {step}" for number, step in enumerate(words.steps, 1)),
        words.commands["python"],
    ]
    return "\n".join(map(printable, lines))


def _answer(plan: Plan) -> str:
    ways = {one.way: one for one in plan.ways}
    coin, split, as_now = ways["coin"], ways["ab_test"], ways.get("as_now")
    aim = f"a true {'fall' if plan.minimize else 'lift'} of {plan.lift:g} four times in five"
    others = {
        "coin": f"A coin where they differ would take {_size(coin)}.",
        "as_now": f"Logging on as now would take a further {_size(as_now)}."
        if as_now
        else "Logging on as now would not decide, however long it went on.",
        "ab_test": f"A plain A/B test would take {_size(split)}.",
    }
    if plan.best == "coin":
        best = (
            f"Flip a coin where {plan.policy} and {plan.baseline} differ. It takes {_size(coin)} "
            f"to find {aim}."
        )
    elif as_now is None or plan.best == "ab_test":
        split_by = "unit" if plan.units else "episode" if plan.settings["gamma"] else "case"
        best = (
            f"A plain A/B test is the better way. Give each new {split_by} to {plan.policy} with "
            f"the chance {plan.chance:g} and otherwise to {plan.baseline}, and compare what the "
            f"two arms earn. It takes {_size(split)} to find {aim}."
        )
    elif as_now.transitions:
        best = "Logging on as now is the better way. "
        best += f"It takes a further {_size(as_now)} to find {aim}."
    else:
        best = f"No new log is needed: this one is large enough to find {aim}. Compare on it."
    return " ".join([best, *(text for way, text in others.items() if way != plan.best)])


def _size(way: Way) -> str:
    return f"{way.transitions:,} transitions" + (f" ({in_days(way.days)})" if way.days else "")


def _facts(plan: Plan) -> list[tuple[str, str]]:
    where = f", chiefly where {plan.coin.where}" if plan.coin.where else ""
    harm = "raises" if plan.minimize else "lowers"
    facts = {
        "Where they differ": f"In {_share(plan.changed)} of this log's decisions{where}. So the "
        f"coin takes about {_share(plan.chance * plan.changed)} of all decisions away from "
        f"{plan.baseline}.",
        "At stake": f"If {plan.policy} is in truth worse by {plan.lift:g}, the coin {harm} the "
        f"total of {plan.reward} by about {_amount(plan.cost)} meanwhile, against following "
        f"{plan.baseline}. If it is better by as much, the same is gained.",
    }
    if first := next((one for one in plan.ways if one.way == "coin_first"), None):
        facts["If need be"] = (
            "The usual action may not be known before the coin. Then take the two to differ "
            "wherever just one of them leaves things as logged, and do all else the same. That "
            f"takes {_size(first)}."
        )
    if plan.findings:
        facts["Mend first"] = "A coin does not mend the warnings below. The next log may have them."
    return list(facts.items())


def _ways(plan: Plan) -> Grid:
    has_days = plan.days is not None
    rows = [
        [
            WAYS[one.way] + " (best)" * (one.way == plan.best),
            figure(one.std_error, one.std_error),
            f"{one.transitions:,}",
            *([f"{one.days:,.1f}"] if has_days else []),
            "" if one.cost is None else _amount(one.cost),
        ]
        for one in plan.ways
    ]
    return Grid(
        "The ways to a log that decides",
        ["way", "standard error", "new transitions", *["days"] * has_days, "at stake"],
        rows,
        "The standard error is the lift's, from a log as large as this one.",
    )


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{100 * share:.2g}%"


def _amount(amount: float) -> str:
    return figure(amount, amount)
