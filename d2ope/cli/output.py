"""What commands print: results on standard output, and progress on standard error."""

from __future__ import annotations

import json
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d2ope.util.progress import watched_by

if TYPE_CHECKING:
    from rich.progress import Progress

    from d2ope.core.results import Evaluation

JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")
]

SECONDS_BETWEEN_LINES = 5.0


def print_results(
    evaluation: Evaluation,
    as_json: bool,
    *,
    details: Mapping[str, Any] | None = None,
    true_values: Mapping[str, float] | None = None,
) -> None:
    """Print a table, or one JSON object that holds the evaluation and any `details`."""
    if as_json:
        from d2ope.report.next_step import next_step

        plain = evaluation.to_dict()
        for entry in plain["results"]:
            entry.update({"true_value": true_values[entry["policy"]]} if true_values else {})
        plain["plan_command"] = step.command if (step := next_step(evaluation)) else None
        typer.echo(json.dumps({**plain, **(details or {})}, indent=2, allow_nan=False))
    else:
        from d2ope.report.terminal import show

        show(evaluation, true_values)


class Meter:
    """Takes (finished, submitted) from any thread. Moves a bar, or else prints occasional lines."""

    def __init__(self, bar: Progress) -> None:
        self._bar = bar
        self._task = bar.add_task("Reading the log", total=None)
        self._last_line = time.monotonic()
        self._lock = threading.Lock()

    def __call__(self, finished: int, submitted: int, unit: str = "stages") -> None:
        self._show(f"Estimating: {finished} of {submitted} {unit}", finished, submitted)

    def rows(self, doing: str, finished: int, total: int) -> None:
        self._show(f"{doing}: {finished:,} of {total:,} rows", finished, total)

    def _show(self, text: str, finished: int, total: int) -> None:
        with self._lock:
            self._bar.update(self._task, completed=finished, total=total, description=text)
            if time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES:
                self.status(text)

    def status(self, text: str) -> None:
        """Say what is happening now."""
        self._bar.update(self._task, description=text)
        self._last_line = time.monotonic()
        if self._bar.disable:
            typer.echo(text, err=True)


@contextmanager
def progress() -> Iterator[Meter]:
    """Show progress. Meanwhile whatever a policy or a library prints goes to standard error."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_interactive,
    )
    with redirect_stdout(sys.stderr), bar, watched_by((meter := Meter(bar)).rows):
        yield meter
