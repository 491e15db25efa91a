"""An evaluation in a terminal: the question and its answer, the warnings, and the tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from d2ope.core.results import Evaluation
from d2ope.report import grids
from d2ope.report.lead import lead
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
    console = console or _console()
    question, cards, facts = lead(evaluation)
    console.print(Text(f"{printable(question)}\n", style="bold"))
    said = [(card.heading, COLOURS[card.tone], card.text) for card in cards]
    said += [(heading, "bold", text) for heading, text in facts]
    for heading, style, text in said:
        console.print(Text.assemble((f"{printable(heading)}: ", style), printable(text)))
    for severity, who, message, code in grids.notices(evaluation):
        heading = f"\n{severity} ({printable(who)}): "
        console.print(Text.assemble((heading, COLOURS[severity]), printable(f"{message} ({code})")))
    console.print()
    console.print(_table(grids.values(evaluation, true_values)))
    further = [
        grids.other_estimators(evaluation),
        grids.q_values(evaluation),
        grids.segments(evaluation),
        grids.lifts(evaluation, by_segment=True),
        *grids.of_outcomes(
            evaluation,
            lambda found: [
                grids.values(found),
                grids.segments(found),
                grids.lifts(found, by_segment=True),
            ],
        ),
    ]
    for grid in filter(None, further):
        console.print(Text(f"\n{printable(grid.title)}. {grid.note}".rstrip()))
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
            )
        )
    return table


def _colour(word: str) -> str:
    """Of a verdict, or of a decision as `grids.decision_of` words it."""
    return COLOURS["caution" if word.endswith("caution") else word.replace(" ", "_")]
