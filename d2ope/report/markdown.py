"""The report as Markdown, for Prefect's UI."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from d2ope.report import grids
from d2ope.report.protocols import Evaluation
from d2ope.util.text import printable

# Markup, and the starts of what a renderer would turn into a link.
_ACTIVE = re.compile(r"[\\`*\[\]<>&|~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=/)|(?<=www)\.")
# What would begin a list or a rule.
_LEADING = re.compile(r"^(\s*\d+(?=[.)](\s|$))|\s*(?=[-+]([-\s]|$)))")


def report(evaluation: Evaluation, history: Sequence[Mapping[str, Any]] = ()) -> str:
    blocks = ["## Decision"]
    blocks += [
        f"**{tone.replace('_', ' ').capitalize()}.** {escaped(sentence)}"
        for tone, sentence in grids.headlines(evaluation)
    ]
    blocks += map(_table, grids.in_report(evaluation))
    blocks.append("## Warnings")
    blocks += [
        f"- **{severity}** ({escaped(who)}): {escaped(message)}"
        for severity, who, message in grids.notices(evaluation)
    ] or ["No check failed."]
    blocks += map(_table, filter(None, [grids.history(history)]))
    # An indented block has no fence that a user's text could close.
    settings = "\n".join(
        f"    {printable(line)}" for line in grids.settings(evaluation).split("\n")
    )
    return "\n\n".join([*blocks, "## Settings", settings]) + "\n"


def escaped(text: str) -> str:
    return _LEADING.sub(r"\1\\", _ACTIVE.sub(r"\\\g<0>", printable(text)))


def _table(grid: grids.Grid) -> str:
    rule = ["---" if heading in grids.WORDS else "--:" for heading in grid.headings]
    lines = [grid.headings, rule, *([escaped(cell) for cell in row] for row in grid.rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join(filter(None, [f"## {escaped(grid.title)}", escaped(grid.note), table]))
