"""`d2ope evaluate`: a quick answer, with no Prefect and nothing stored."""

from __future__ import annotations

from typing import Annotated

import typer

from d2ope.cli import gate
from d2ope.cli.log_options import LogArgument, LogOptions, with_log_options
from d2ope.cli.output import JsonFlag, print_results, progress


@with_log_options
def evaluate(
    log: LogArgument,
    options: LogOptions,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    order: Annotated[str, typer.Option(metavar="N", help="The order of debiasing.")] = "auto",
    folds: Annotated[str, typer.Option(metavar="N", help="The folds of cross-fitting.")] = "auto",
    repeats: Annotated[
        str, typer.Option(metavar="N", help="Splits into folds to average.")
    ] = "auto",
    also: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Another estimator to run. Repeats.")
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
    from d2ope.settings import Settings
    from d2ope.validation import validated

    options.require("state", "policy", "gamma")
    chosen = {"level": level, "order": order, "folds": folds, "repeats": repeats, "seed": seed}
    settings = validated(Settings, {**chosen, "also": also or ()}, "The options")
    wanted = gate.conditions(fail_on)
    with progress() as meter:
        problem = options.understand(log, settings.seed).problem

        from d2ope.pipeline import estimate_in_threads

        results = estimate_in_threads(problem, settings, workers=workers, on_progress=meter)
    print_results(results, as_json)
    gate.enforce(wanted, results)
