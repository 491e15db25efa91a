"""Results as a table in a terminal, with their warnings below."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, tzinfo
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from d2ope.report.text import figure, printable
from d2ope.results import DEBIASED, VERDICTS, Estimate, Finding, Result

COLOURS = {"ok": "green", "caution": "yellow", "unreliable": "bold red"}
WORDS = {"job", "as of", "alerts", "policy", "estimator", "verdict"}
# A pipe or a file has no edge, and a line that is not wrapped can be searched.
UNWRAPPED = 100_000


def show(
    results: Sequence[Result],
    true_values: Mapping[str, float] | None = None,
    console: Console | None = None,
) -> None:
    console = console or _console()
    console.print(_table(results, true_values))
    if any(map(_baselines, results)):
        console.print()
        console.print(_baseline_table(results))
    for finding, policies in _findings(results):
        who = "all policies" if len(policies) == len(results) > 1 else ", ".join(policies)
        label = "note" if finding.severity == "ok" else finding.severity
        heading = Text(f"{label} ({printable(who)}): ", style=COLOURS[finding.severity])
        console.print()
        console.print(Text.assemble(heading, printable(finding.message)))


def show_history(rows: Sequence[Mapping[str, Any]], zone: tzinfo | None) -> None:
    """`rows` are those of `ope.estimate_history`, each with the kinds of its alerts."""
    table = _headed("job", "policy", "as of", "estimate", "interval", "rows", "verdict", "alerts")
    for row in rows:
        estimate, lower, upper = (
            figure(row[k], row["std_error"]) for k in ("estimate", "lower", "upper")
        )
        cells = [
            *(printable(row["job"]), printable(row["policy"])),
            f"{row['as_of'].astimezone(zone or UTC):%Y-%m-%d %H:%M %Z}",
            *(estimate, f"{lower} to {upper}", f"{row['transitions']:,}"),
        ]
        verdict = Text(row["verdict"], style=COLOURS[row["verdict"]])
        table.add_row(*map(Text, cells), verdict, Text(", ".join(row["alerts"])))
    _console().print(table)


def _console() -> Console:
    console = Console()
    if not console.is_terminal:
        console.width = UNWRAPPED
    return console


def _table(results: Sequence[Result], true_values: Mapping[str, float] | None) -> Table:
    truth = ["true value"] if true_values else []
    table = _headed("policy", *_value_headings(results), *truth, "std error", "order", "verdict")
    for result in results:
        error = result.std_error
        cells = [
            printable(result.policy),
            *_value_cells(result, error),
            *([figure(true_values[result.policy], error)] if true_values else []),
            figure(error, error),
            str(result.order),
        ]
        table.add_row(*map(Text, cells), Text(result.verdict, style=COLOURS[result.verdict]))
    return table


def _baselines(result: Result) -> list[Estimate]:
    """The estimators that were asked for. FQE comes with every result, so alone it is not shown."""
    others = [e for e in result.estimates if e.estimator != DEBIASED]
    return others if any(e.estimator != "fqe" for e in others) else []


def _baseline_table(results: Sequence[Result]) -> Table:
    table = _headed("policy", "estimator", *_value_headings(results))
    for result in results:
        for other in _baselines(result):
            name = other.estimator + (f", order {other.order}" if other.order else "")
            cells = [printable(result.policy), name, *_value_cells(other, result.std_error)]
            table.add_row(*map(Text, cells))
    return table


def _headed(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        # Folding keeps every digit in a narrow terminal, where the default would cut some off.
        table.add_column(heading, justify="left" if heading in WORDS else "right", overflow="fold")
    return table


def _value_headings(results: Sequence[Result]) -> list[str]:
    return ["estimate", f"{100 * results[0].level:g}% interval"]


def _value_cells(value: Result | Estimate, std_error: float) -> list[str]:
    ends = [figure(end, std_error) for end in (value.lower, value.upper) if end is not None]
    return [figure(value.estimate, std_error), " to ".join(ends)]


def _findings(results: Sequence[Result]) -> list[tuple[Finding, list[str]]]:
    """Each distinct finding with the policies that have it, worst first."""
    policies: dict[Finding, list[str]] = {}
    for result in results:
        for finding in result.findings:
            policies.setdefault(finding, []).append(result.policy)
    return sorted(policies.items(), key=lambda item: -VERDICTS.index(item[0].severity))
