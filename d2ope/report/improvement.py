"""A learned rule as text and as HTML: what to do, the rule, and how far to trust it."""

from __future__ import annotations

import os
from typing import Any

from rich.console import Console
from rich.text import Text

from d2ope.core.improvement import CURRENT, LEARNED, Improvement
from d2ope.decisions.advice import advice
from d2ope.report import grids, html, ranking
from d2ope.report.grids import Grid
from d2ope.report.lead import Card, Lead, lead
from d2ope.report.terminal import COLOURS
from d2ope.util.text import printable, toml_string

WHAT_TO_DO = "what to do"
FOR_A_JOB = (
    "To use it in a job, add this line under [policies]. On the rows that the search saw, a job "
    "flatters the rule, so quote the lift above."
)


def answer(found: Improvement) -> Card:
    evaluation = found.evaluation
    if not found.lines:
        return Card(
            "cannot_tell",
            WHAT_TO_DO,
            "Keep things as they are: nothing better was found. Among the actions that the log "
            "supports, no rule showed a clear gain. That does not prove that none would gain. More "
            "rows, more exploration or other state columns may show one.",
        )
    own = advice([evaluation, *evaluation.outcomes.values()], 0)
    if evaluation.lift(LEARNED).decision == "better" or own.is_go_ahead:
        return Card(own.tone, WHAT_TO_DO, own.text)
    unconfirmed = "The search found a rule, but the held-out half does not show it to be better."
    return Card(own.tone, WHAT_TO_DO, f"{unconfirmed} {own.text}")


def _lead(found: Improvement) -> Lead:
    first, usual = found.evaluation.results[0], lead(found.evaluation)
    question = f"Would a short rule bring {'lower' if first.minimize else 'more'} {first.reward}?"
    halves = (
        f"The search learned from {found.searched:,} decisions. Every figure, in the warnings too, "
        f"comes from the other {found.held_out:,}, which it never saw. Running it again with other "
        "seeds or depths, and keeping the best, would undo that."
    )
    facts = dict(usual.facts) | {
        "The policies": f"{CURRENT} is the policy that made the log, and {LEARNED} is the rule.",
        "The halves": halves,
        "Limits of the rule": " ".join(found.notes),
    }
    if not found.lines:
        facts = {"The halves": f"The search learned from {found.searched:,} decisions."} | {
            name: facts.get(name, "") for name in ("Limits of the rule", "What is measured")
        }
    cards = [answer(found), *(usual.cards[1:] if found.lines else ())]
    return Lead(question, cards, [fact for fact in facts.items() if fact[1]])


def _reach(found: Improvement) -> str:
    share = sum(line.share for line in found.lines)
    if share > 1 - 1e-9:
        return "It gives an action for every decision that the search saw."
    return (
        f"It gives an action for {share:.1%} of the decisions. Elsewhere it gives NULL, and things "
        "stay as logged."
    )


def _lines(found: Improvement) -> Grid:
    rows = [[one.condition, str(one.action), f"{one.share:.1%}"] for one in found.lines]
    return Grid("The rule", ["where", "action", "decisions"], rows, _reach(found))


def _sql(found: Improvement) -> list[str]:
    return [printable(line) for line in found.sql.split("\n")] if found.lines else []


def job_line(found: Improvement) -> str:
    spec, condition = map(toml_string, (found.policy.policy, found.policy.condition))
    return printable(f"{LEARNED} = {{ spec = {spec}, only_where = {condition} }}")


def _parts(found: Improvement, *, in_full: bool) -> list[Text]:
    (question, cards, facts), parts = _lead(found), []

    def said(heading: str, style: str, text: str) -> Text:
        return Text.assemble((f"{printable(heading)}: ", style), printable(text))

    if in_full:
        parts.append(Text(f"{printable(question)}\n", style="bold"))
    parts += [said(card.heading, COLOURS[card.tone], card.text) for card in cards]
    if found.lines:
        parts.append(Text("\n".join(["", "The rule, in SQL:", *_sql(found), "", _reach(found)])))
    parts += [
        said(heading, "bold", text)
        for heading, text in facts
        if in_full or heading == "Limits of the rule"
    ]
    for severity, who, message, code in ranking.notices(found.evaluation):
        parts.append(said(f"{severity} ({who})", COLOURS[severity], f"{message} ({code})"))
    if in_full and found.lines:
        parts.append(Text(f"\n{FOR_A_JOB}\n{job_line(found)}"))
    return parts


def as_text(found: Improvement) -> str:
    return "\n".join(part.plain for part in _parts(found, in_full=False))


def show(found: Improvement) -> None:
    """The terminal does the wrapping, so that the SQL can be copied as it is."""
    for part in _parts(found, in_full=True):
        Console().print(part, soft_wrap=True)


def _shown(found: Improvement) -> dict[str, Any]:
    evaluation = found.evaluation
    figures = [ranking.ranking(evaluation), *ranking.after_the_lead(evaluation)]
    return {
        "lead": _lead(found),
        "rule": _lines(found),
        "sql": _sql(found),
        "for_a_job": (FOR_A_JOB, job_line(found)),
        "notices": ranking.notices(evaluation),
        "grids": figures if found.lines else [],
    }


def summary(found: Improvement) -> str:
    """A fragment of HTML, to sit inside a notebook's page."""
    return html.render("improvement.html", **_shown(found), details=[], settings=[])


def page(found: Improvement, path: str | os.PathLike[str] | None) -> str:
    text = html.whole_page(
        "improvement.html",
        "A better rule",
        **_shown(found),
        details=grids.behind_the_answer(found.evaluation) if found.lines else [],
        settings=grids.settings(found.evaluation).split("\n"),
    )
    if path is not None:
        html.write(text, path)
    return text
