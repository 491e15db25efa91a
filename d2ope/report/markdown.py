"""The report as Markdown, for Prefect's UI."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from d2ope.core.results import Evaluation
from d2ope.decisions.choosing import with_choice
from d2ope.report import grids, ranking
from d2ope.report.lead import lead
from d2ope.report.next_step import next_step
from d2ope.util.text import printable

# Markup, and the starts of what a renderer would turn into a link.
_ACTIVE = re.compile(r"[\\`*\[\]<>&|~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=/)|(?<=www)\.")
# What would begin a list or a rule.
_LEADING = re.compile(r"^(\s*\d+(?=[.)](\s|$))|\s*(?=[-+]([-\s]|$)))")


def report(evaluation: Evaluation, history: Sequence[Mapping[str, Any]] = ()) -> str:
    evaluation = with_choice(evaluation)
    (question, cards, facts), leaders = (
        lead(evaluation),
        ranking.shortlist(evaluation, ranking.IN_DETAIL),
    )
    blocks = [f"## {escaped(question)}"]
    blocks += [_said(card.heading, card.text) for card in cards]
    blocks += map(_table, filter(None, [ranking.ranking(evaluation)]))
    blocks += [_said(*fact) for fact in facts]
    if notices := ranking.notices(evaluation):
        blocks.append("## Warnings and notes")
    blocks += [
        f"- **{severity}** ({escaped(who)}): {escaped(message)} ({escaped(code)})"
        for severity, who, message, code in notices
    ]
    if step := next_step(evaluation):
        blocks += [f"## {step.heading}", escaped(step.words), f"    {printable(step.command)}"]
    shown = [*ranking.after_the_lead(evaluation), grids.q_values(evaluation)]
    shown += [
        ranking.everyone(evaluation),
        grids.actions(leaders),
        *grids.behind_the_answer(leaders),
    ]
    shown.append(grids.history(ranking.history_of_leaders(history, evaluation)))
    blocks += map(_table, filter(None, shown))
    # An indented block has no fence that a user's text could close.
    settings = "\n".join(
        f"    {printable(line)}" for line in grids.settings(evaluation).split("\n")
    )
    return "\n\n".join([*blocks, "## Settings", settings]) + "\n"


def _said(heading: str, text: str) -> str:
    return f"**{escaped(heading)}.** {escaped(text)}"


def escaped(text: str) -> str:
    return _LEADING.sub(r"\1\\", _ACTIVE.sub(r"\\\g<0>", printable(text)))


def _table(grid: grids.Grid) -> str:
    rule = ["---" if heading in grids.WORDS else "--:" for heading in grid.headings]
    headings, *rows = ([escaped(cell) for cell in row] for row in (grid.headings, *grid.rows))
    lines = [headings, rule, *rows]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join(filter(None, [f"## {escaped(grid.title)}", escaped(grid.note), table]))
