"""`d2ope plan`: how to log, so that the next log can decide."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from d2ope.cli.log_options import LogOptions, with_log_options
from d2ope.cli.output import JsonFlag, progress
from d2ope.core.labels import LOGGED
from d2ope.errors import InputError

if TYPE_CHECKING:
    from d2ope.core.problem import Problem
    from d2ope.core.settings import Settings


class _Loaded(NamedTuple):
    problem: Problem
    settings: Settings
    baseline: str | None
    window_lag: timedelta | None = None


@with_log_options
def plan(
    file: Annotated[
        str, typer.Argument(metavar="JOB.toml|LOG", help="A job file, or a log with the flags.")
    ],
    options: LogOptions,
    lift: Annotated[
        float | None, typer.Option(metavar="X", help="The smallest true lift worth finding.")
    ] = None,
    chance: Annotated[
        float, typer.Option(metavar="P", help="Of following the candidate where the two differ.")
    ] = 0.5,
    candidate: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which to plan for, if there are several.")
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(metavar="NAME", help="As for evaluate, or in place of the job's.")
    ] = None,
    level: Annotated[
        float | None, typer.Option(help="The confidence level.  [default: 0.95]")
    ] = None,
    planned_transitions: Annotated[
        int | None,
        typer.Option(metavar="N", help="As for evaluate. The plan allows for the looks."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="As for evaluate.  [default: 0]")] = None,
    workers: Annotated[int | None, typer.Option(min=1, metavar="N", help="Threads.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the plan, as HTML.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Say how to log, so that the next log can decide.

    Needs --lift. A log also needs --state, --gamma and --policy twice. Stores nothing.
    """
    from d2ope.decisions.planning.goal import Goal
    from d2ope.report.html import check_destination

    is_job = file.lower().endswith(".toml")
    goal = Goal.checked(lift, chance, minimizes=is_job or bool(options.minimize))
    if report:
        check_destination(report)
    given = {"level": level, "planned_transitions": planned_transitions, "seed": seed}
    chosen = {name: value for name, value in given.items() if value is not None}
    with progress() as meter:
        if is_job:
            loaded = _from_job(file, [*options.given, *chosen], candidate, baseline)
        else:
            loaded = _from_flags(file, options, chosen, (candidate, baseline), workers)

        from d2ope.pipeline.planning import plan_in_threads

        found = plan_in_threads(
            goal=goal, candidate=candidate, workers=workers, on_progress=meter, **loaded._asdict()
        )
    if as_json:
        typer.echo(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        from d2ope.report.terminal import show_plan

        show_plan(found)
    if report:
        found.to_html(report)


def _from_flags(
    log: str,
    options: LogOptions,
    chosen: Mapping[str, Any],
    pair: tuple[str | None, str | None],
    workers: int | None,
) -> _Loaded:
    from d2ope.core.settings import Settings
    from d2ope.util.validation import validated

    options.require("state", "policy", "gamma")
    settings = validated(Settings, chosen, "The options")
    added = _name_for_logged(options.candidates, options.policies, *pair)
    options = replace(options, policy=[*(options.policy or ()), f"{added}={LOGGED}"])
    return _Loaded(options.problem(log, settings.seed, threads=workers), settings, pair[1])


def _from_job(file: str, flags: list[str], candidate: str | None, baseline: str | None) -> _Loaded:
    from d2ope.jobs.inputs import Tables
    from d2ope.jobs.job import load_job

    if flags:
        flag = flags[0].replace("_", "-")
        raise InputError(f"--{flag} is for a log. With a job file, set it in {file}.")
    job = load_job(file)
    baseline = baseline or job.compare.baseline
    added = _name_for_logged(job.candidates, job.policies, candidate, baseline)
    unexplained = job.compare.model_copy(update={"explain": ()})
    job = job.model_copy(
        update={"policies": {**job.policies, added: LOGGED}, "compare": unexplained, "q_at": None}
    )
    problem = Tables.read(job, job.window_ending(None)).problem()
    if job.reference:
        origin = job.reference.model_dump(mode="json", exclude_none=True)
        problem = replace(problem, asked=problem.asked | {"reference": origin})
    return _Loaded(problem, job.estimator, baseline, job.window.lag if job.window else None)


def _name_for_logged(
    names: Collection[str], given: Collection[str], candidate: str | None, baseline: str | None
) -> str:
    """Raises `InputError` unless the names give one candidate and one baseline."""
    from d2ope.core.settings import Comparing
    from d2ope.decisions.planning.goal import check_pair
    from d2ope.decisions.planning.next_log import unused_name

    check_pair(names, candidate)
    Comparing(baseline=baseline).check(names)
    return unused_name(LOGGED, [*names, *given])
