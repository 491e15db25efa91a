"""`d2ope improve`: a short rule that does better than the policy that made the log."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from d2ope.cli.log_options import LogArgument, LogOptions, with_log_options
from d2ope.cli.output import JsonFlag, progress
from d2ope.errors import InputError


@partial(with_log_options, without=("policy", "only_where", "vary", "row_by_row"))
def improve(
    log: LogArgument,
    options: LogOptions,
    depth: Annotated[
        int, typer.Option(metavar="N", help="How many questions the rule may ask of a state.")
    ] = 3,
    margin: Annotated[
        list[str] | None, typer.Option(metavar="[COLUMN=]X", help="As for evaluate. Repeats.")
    ] = None,
    level: Annotated[float, typer.Option(help="As for evaluate.")] = 0.95,
    seed: Annotated[int, typer.Option(help="Fixes the halves and every fit.")] = 0,
    workers: Annotated[int | None, typer.Option(min=1, metavar="N", help="Threads.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the rule's report, as HTML.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Learn a short rule from half of a log, and value it on the rest.

    Needs --state and --gamma. Stores nothing.
    """
    from d2ope.api.improving import improve_with
    from d2ope.report.html import check_destination

    if str(log).lower().endswith(".toml"):
        raise InputError(
            f"{log} is a job file, and improve takes a log. Give the job's log, and its keys as "
            "flags: d2ope improve log.csv --state 'x*' --gamma 0.95"
        )
    options.require("state", "gamma")
    if report:
        check_destination(report)
    keywords: dict[str, Any] = options.keywords | {"level": level, "seed": seed, "workers": workers}
    own = {"state": keywords.pop("state"), "margin": options.margins(margin or [])}
    with progress() as meter:
        found = improve_with(log, keywords.pop("gamma"), depth, own, keywords, meter)
    if as_json:
        typer.echo(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        from d2ope.report.improvement import show

        show(found)
    if report:
        found.to_html(report)
