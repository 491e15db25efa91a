"""Results as a table in a terminal, with their warnings below."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from d2ope.report.text import figure, printable
from d2ope.results import VERDICTS, Finding, Result

COLOURS = {"ok": "green", "caution": "yellow", "unreliable": "bold red"}
# A pipe or a file has no edge, and a line that is not wrapped can be searched.
UNWRAPPED = 100_000


def show(
    results: Sequence[Result],
    true_values: Mapping[str, float] | None = None,
    console: Console | None = None,
) -> None:
    if console is None:
        console = Console()
        if not console.is_terminal:
            console.width = UNWRAPPED
    console.print(_table(results, true_values))
    for finding, policies in _findings(results):
        who = "all policies" if len(policies) == len(results) > 1 else ", ".join(policies)
        label = "note" if finding.severity == "ok" else finding.severity
        heading = Text(f"{label} ({printable(who)}): ", style=COLOURS[finding.severity])
        console.print()
        console.print(Text.assemble(heading, printable(finding.message)))


def _table(results: Sequence[Result], true_values: Mapping[str, float] | None) -> Table:
    interval = f"{100 * results[0].level:g}% interval"
    truth = ["true value"] if true_values else []
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    # Folding keeps every digit in a narrow terminal, where the default would cut some off.
    table.add_column("policy", overflow="fold")
    for heading in ["estimate", interval, *truth, "std error", "order"]:
        table.add_column(heading, justify="right", overflow="fold")
    table.add_column("verdict", overflow="fold")
    for result in results:
        error = result.std_error
        cells = [
            printable(result.policy),
            figure(result.estimate, error),
            f"{figure(result.lower, error)} to {figure(result.upper, error)}",
            *([figure(true_values[result.policy], error)] if true_values else []),
            figure(error, error),
            str(result.order),
        ]
        table.add_row(*map(Text, cells), Text(result.verdict, style=COLOURS[result.verdict]))
    return table


def _findings(results: Sequence[Result]) -> list[tuple[Finding, list[str]]]:
    """Each distinct finding with the policies that have it, worst first."""
    policies: dict[Finding, list[str]] = {}
    for result in results:
        for finding in result.findings:
            policies.setdefault(finding, []).append(result.policy)
    return sorted(policies.items(), key=lambda item: -VERDICTS.index(item[0].severity))
