"""An evaluation in a terminal: the question and its answer, the warnings, and the tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from d2ope.core.plan import Plan
from d2ope.core.results import Evaluation
from d2ope.decisions.choosing import with_choice
from d2ope.report import grids, ranking
from d2ope.report.lead import lead
from d2ope.report.next_step import next_step
from d2ope.report.plan import in_words
from d2ope.util.text import printable

COLOURS = {
    **dict.fromkeys(("ok", "note", "better", "no_worse"), "green"),
    **dict.fromkeys(("caution", "cannot_tell"), "yellow"),
    **dict.fromkeys(("unreliable", "worse", "no_decision"), "bold red"),
}
# A pipe or a file has no edge, and a line that is not wrapped can be searched.
UNWRAPPED = 100_000


def show(
    evaluation: Evaluation,
    true_values: Mapping[str, float] | None = None,
    console: Console | None = None,
) -> None:
    console, evaluation = console or _console(), with_choice(evaluation)
    (question, cards, facts), shown = lead(evaluation), ranking.shortlist(evaluation)
    console.print(Text(f"{printable(question)}\n", style="bold"))
    for card in cards:
        _say(console, card.heading, COLOURS[card.tone], card.text)
    if in_order := ranking.ranking(evaluation):
        if true_values:
            in_order = ranking.with_true_lifts(in_order, evaluation, true_values)
        _show_grid(console, in_order)
        console.print()
    for heading, text in facts:
        _say(console, heading, "bold", text)
    for severity, who, message, code in ranking.notices(evaluation):
        console.print()
        _say(console, f"{severity} ({who})", COLOURS[severity], f"{message} ({code})")
    console.print()
    console.print(_table(grids.values(shown, true_values)))
    further = [
        ranking.changes(evaluation),
        *ranking.parts(evaluation),
        grids.other_estimators(shown),
        grids.q_values(evaluation),
        grids.segments(shown),
        grids.lifts(shown, by_segment=True),
        *grids.of_outcomes(shown, _of_an_outcome),
        ranking.everyone(evaluation),
    ]
    for grid in filter(None, further):
        _show_grid(console, grid)
    if step := next_step(evaluation):
        console.print()
        _say(console, step.heading, "bold", step.words)
        _show_command(console, step.command)


def show_plan(plan: Plan, console: Console | None = None) -> None:
    console, words = console or _console(), in_words(plan)
    console.print(Text(f"{printable(words.question)}\n", style="bold"))
    for card in words.cards:
        _say(console, card.heading, COLOURS[card.tone], card.text)
    for heading, text in words.facts:
        _say(console, heading, "bold", text)
    for severity, who, message, code in words.notices:
        _say(console, f"{severity} ({who})", COLOURS[severity], f"{message} ({code})")
    _show_grid(console, words.ways)
    console.print(Text(f"\n{words.steps_title}", style="bold"))
    for number, step in enumerate(words.steps, 1):
        console.print(Text(f"{number}. {printable(step)}"))
    for command in words.commands.values():
        _show_command(console, command)


def _show_command(console: Console, command: str) -> None:
    """Print it on one line, however narrow the terminal, so that it can be pasted."""
    console.print(Text(f"\n  {printable(command)}"), soft_wrap=True)


def _of_an_outcome(found: Evaluation) -> list[grids.Grid]:
    """One candidate's lift has been given in words."""
    lifts = [grids.lifts(found)] * (len(found.comparisons) > 1)
    return [*lifts, grids.values(found), grids.segments(found), grids.lifts(found, by_segment=True)]


def _say(console: Console, heading: str, style: str, text: str) -> None:
    console.print(Text.assemble((f"{printable(heading)}: ", style), printable(text)))


def _show_grid(console: Console, grid: grids.Grid) -> None:
    console.print()
    console.print(Text(printable(f"{grid.title}. {grid.note}").rstrip()))
    console.print(_table(grid))


def show_history(rows: Sequence[Mapping[str, Any]], zone: tzinfo | None) -> None:
    _console().print(_table(grids.history(rows, zone)))


def _console() -> Console:
    console = Console()
    if not console.is_terminal:
        console.width = UNWRAPPED
    return console


def _table(grid: grids.Grid) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in grid.headings:
        # Folding keeps every digit in a narrow terminal, where the default would cut some off.
        table.add_column(
            heading, justify="left" if heading in grids.WORDS else "right", overflow="fold"
        )
    for row in grid.rows:
        table.add_row(
            *(
                Text(printable(cell), _colour(cell) if heading in ("verdict", "decision") else "")
                for heading, cell in zip(grid.headings, row, strict=True)
            ),
            style="bold" if row[0] == grid.highlight else None,
        )
    return table


def _colour(word: str) -> str:
    """The colour of a verdict, or of a decision as `grids.decision_of` words it."""
    return COLOURS.get(word.rpartition(" ")[2]) or COLOURS.get(word.replace(" ", "_"), "")
