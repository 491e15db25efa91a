"""`d2ope check`: how a log was understood, and how well each policy overlaps it."""

from __future__ import annotations

import json
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d2ope.cli.log_options import LogOptions, with_log_options
from d2ope.cli.output import JsonFlag, progress
from d2ope.errors import InputError
from d2ope.util.text import printable

if TYPE_CHECKING:
    from d2ope.core.problem import Problem

_INDENT = 13


@with_log_options
def check(
    file: Annotated[
        str, typer.Argument(metavar="JOB.toml|LOG", help="A job file, or a log with the flags.")
    ],
    options: LogOptions,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="As for evaluate.  [default: 0]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show how a log is understood, and each policy's overlap.

    Estimates nothing and stores nothing. A log needs --state and --gamma.
    """
    from d2ope.cli.summary import describe, describe_overlap, summarise

    with progress():
        problem, seed = _load(file, options, seed)
        summary = summarise(problem)

        from d2ope.pipeline.survey import survey_draws, survey_log

        summary["findings"] += map(asdict, survey_log(problem))
        if not problem.samples:
            summary["findings"] += map(asdict, survey_draws(problem, seed))
        summary["policies"] = _overlaps(problem, seed) if problem.samples else []
    if as_json:
        typer.echo(json.dumps(summary, indent=2, allow_nan=False))
        return
    _print([*describe(summary), *_findings(summary)])
    for policy in summary["policies"]:
        typer.echo()
        _print([*describe_overlap(policy), *_findings(policy)])


def _load(file: str, options: LogOptions, seed: int | None) -> tuple[Problem, int]:
    if not file.lower().endswith(".toml"):
        return options.problem(file, seed or 0), seed or 0
    if flags := [*options.given, *([] if seed is None else ["seed"])]:
        flag = flags[0].replace("_", "-")
        raise InputError(f"--{flag} is for a log. With a job file, set it in {file}.")

    from d2ope.jobs.inputs import Tables
    from d2ope.jobs.job import load_job

    job = load_job(file)
    problem = Tables.read(job, job.window_ending(None)).problem()
    if job.schedule.cron:
        from d2ope.flows.schedules import cron_findings

        problem = replace(problem, findings=(*problem.findings, *cron_findings(job.schedule)))
    return problem, job.estimator.seed


def _overlaps(problem: Problem, seed: int) -> list[dict[str, Any]]:
    from d2ope.cli.summary import summarise_overlap
    from d2ope.pipeline.survey import survey_policies

    return [
        {
            "policy": name,
            **summarise_overlap(
                problem.samples[name], found.unsupported, problem.summary().transitions
            ),
            "findings": [asdict(finding) for finding in found.findings],
        }
        for name, found in survey_policies(problem, seed).items()
    ]


def _findings(owner: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for finding in owner["findings"]:
        severity = finding["severity"]
        yield "Note" if severity == "ok" else severity.capitalize(), finding["message"]


def _print(lines: list[tuple[str, str]]) -> None:
    # Outside a terminal nothing is wrapped, so that a line can be searched.
    width = max(shutil.get_terminal_size().columns, 40) if sys.stdout.isatty() else sys.maxsize
    for heading, text in lines:
        wrapped = textwrap.wrap(printable(text), width - _INDENT, break_on_hyphens=False)
        typer.echo(heading.ljust(_INDENT) + ("\n" + " " * _INDENT).join(wrapped))
