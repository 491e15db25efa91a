"""`d2ope evaluate`: a quick answer, with no Prefect and nothing stored."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, get_args

import typer

from d2ope.cli import gate
from d2ope.cli.log_options import LogArgument, LogOptions, with_log_options
from d2ope.cli.output import JsonFlag, print_results, progress
from d2ope.core.labels import BaselineEstimator


@with_log_options
def evaluate(
    log: LogArgument,
    options: LogOptions,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Compare with this.  [default: logged, or the first]"),
    ] = None,
    margin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[COLUMN=]X", help="A loss this small is no worse. Repeats.  [default: 0]"
        ),
    ] = None,
    yardstick: Annotated[
        bool, typer.Option("--yardstick", help="Give a scale for robustness to a hidden cause.")
    ] = False,
    explain: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A lift for each group, as in usage:5,10. Repeats."),
    ] = None,
    planned_transitions: Annotated[
        int | None,
        typer.Option(metavar="N", help="Hold at every look at a log that grows to about N."),
    ] = None,
    reward_range: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LEAST MOST", help="Gives a finite-sample bound."),
    ] = None,
    q_at: Annotated[
        str | None, typer.Option(metavar="FILE", help="States at which to give intervals for Q.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the report, as HTML.")
    ] = None,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    order: Annotated[str, typer.Option(metavar="N", help="The order of debiasing.")] = "auto",
    folds: Annotated[str, typer.Option(metavar="N", help="The folds of cross-fitting.")] = "auto",
    repeats: Annotated[
        str, typer.Option(metavar="N", help="Splits into folds to average.")
    ] = "auto",
    also: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"Another estimator: {', '.join(get_args(BaselineEstimator))}. Repeats.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the folds and every fit.")] = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Threads.  [default: one a core]")
    ] = None,
    fail_on: gate.FailOn = None,
    as_json: JsonFlag = False,
) -> None:
    """Value policies on a log, and store nothing.

    Needs --state, --policy and --gamma.
    """
    from d2ope.core.settings import Comparing, Settings
    from d2ope.report.html import check_destination
    from d2ope.util.validation import validated

    options.require("state", "policy", "gamma")
    chosen = {"level": level, "order": order, "folds": folds, "repeats": repeats, "seed": seed}
    extras = {
        "also": also or (),
        "reward_range": reward_range,
        "planned_transitions": planned_transitions,
    }
    settings = validated(Settings, chosen | extras, "The options")
    comparing = validated(
        Comparing,
        {
            "baseline": baseline,
            "margin": options.margins(margin or []),
            "minimize": options.minimize or (),
            "yardstick": yardstick,
            "explain": explain or (),
        },
        "The options",
    )
    comparing.check(options.candidates)
    wanted = gate.conditions(fail_on, len(options.candidates))
    if report:
        check_destination(report)
    with progress() as meter:
        problem = options.problem(log, settings.seed, q_at, workers, comparing.explain)

        from d2ope.pipeline.graph import estimate_in_threads

        evaluation = estimate_in_threads(
            problem, settings, comparing=comparing, workers=workers, on_progress=meter
        )
    print_results(evaluation, as_json)
    if report:
        evaluation.to_html(report)
    gate.enforce(wanted, [evaluation])
