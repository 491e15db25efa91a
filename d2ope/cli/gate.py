"""`--fail-on`: a result as a gate in a release pipeline."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from d2ope.errors import InputError
from d2ope.report.text import printable

if TYPE_CHECKING:
    from d2ope.alerts import Alert
    from d2ope.results import Result

GATE_FAILED = 3
VERDICT_CONDITIONS = {"caution": ("caution", "unreliable"), "unreliable": ("unreliable",)}

FailOn = Annotated[
    list[str] | None,
    typer.Option(
        metavar="WHAT",
        help="Exit with 3 on this: caution (or worse), unreliable, and for a job alert (any) or "
        "the name of one. Repeats.",
    ),
]


def conditions(asked: Sequence[str] | None, alert_kinds: Collection[str] = ()) -> set[str]:
    """A condition that could never be met is refused: that gate would always open."""
    wanted = {word.strip() for words in asked or () for word in words.split(",")}
    possible = [*VERDICT_CONDITIONS, *(["alert", *sorted(alert_kinds)] if alert_kinds else [])]
    if unknown := wanted - set(possible):
        raise InputError(
            f"--fail-on {min(unknown)!r} cannot happen here. Choose from {', '.join(possible)}. "
            "An alert must first be set under [alerts] in a job file."
        )
    return wanted


def enforce(wanted: set[str], results: Sequence[Result], alerts: Sequence[Alert] = ()) -> None:
    failing = {verdict for word in wanted for verdict in VERDICT_CONDITIONS.get(word, ())}
    reasons = [f"{r.policy} is {r.verdict}" for r in results if r.verdict in failing]
    reasons += [f"alert {a.kind}" for a in alerts if wanted & {"alert", a.kind}]
    if reasons:
        typer.echo(printable(f"Failed the gate: {', '.join(dict.fromkeys(reasons))}."), err=True)
        raise typer.Exit(GATE_FAILED)
