"""`d2ope run`: a job file through the Prefect flow."""

from __future__ import annotations

import os
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d2ope.cli import gate
from d2ope.cli.output import JsonFlag, Meter, print_results, progress
from d2ope.errors import InputError
from d2ope.util.text import printable

if TYPE_CHECKING:
    from d2ope.jobs.job import Job
    from d2ope.warehouse.runs import Run

MAX_WINDOWS = 5000


def run(
    job_file: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    first: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="DATE", help="Backfill every window that ends from then on."
        ),
    ] = None,
    last: Annotated[
        str | None,
        typer.Option("--to", metavar="DATE", help="The last window ends by then.  [default: now]"),
    ] = None,
    fail_on: gate.FailOn = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a job as a Prefect flow, and store its results."""
    from d2ope.alerts import DECISION_CONDITIONS

    job = _loaded(job_file)
    wanted = gate.conditions(fail_on, len(job.candidates), job.alerts.kinds)
    ends = _window_ends(job, first, last)
    if job.looks_again and not job.alerts.gates and wanted & DECISION_CONDITIONS.keys():
        from d2ope.jobs.inputs import REPEATED_LOOKS

        typer.echo(f"Note: {REPEATED_LOOKS.message}", err=True)
    runs, refusals = [], []
    for end in ends:
        try:
            with progress() as meter:
                runs.append(run_flow(job, meter, end))
        except InputError as error:
            # One thin window should not cost a backfill all the others.
            if len(ends) == 1:
                raise
            refusals.append(f"The window to {end:%Y-%m-%d %H:%M}: {error}")
        else:
            _show(job, runs[-1], as_json)
    if runs and as_json:
        each = [details(job, r) | r.evaluation.to_dict() for r in runs]
        backfill = {"runs": each} if first else {}
        print_results(runs[-1].evaluation, True, details=details(job, runs[-1]) | backfill)
    if refusals:
        raise InputError(f"{len(refusals)} of {len(ends)} windows gave no result. {refusals[0]}")
    gate.enforce(wanted, [r.evaluation for r in runs], [a for r in runs for a in r.alerts])


def _loaded(job_file: Path) -> Job:
    from d2ope.jobs.job import load_job

    try:
        return load_job(job_file)
    except InputError as error:
        _quieten_prefect()
        from d2ope.flows.launch import report_false_start

        report_false_start(job_file, error)
        raise


def _window_ends(job: Job, first: str | None, last: str | None) -> list[datetime | None]:
    if first is None and last is None:
        return [None]
    if job.window is None:
        raise InputError("--from and --to choose windows, and the job has no [window] table.")
    now = datetime.now(UTC)
    until = min(_moment(job, "--to", last), now) if last else now
    if first is None:
        return [next(job.schedule.times_until(until))]
    ends = job.schedule.times_between(_moment(job, "--from", first), until, MAX_WINDOWS)
    if not ends:
        raise InputError(
            f"No window has ended between {first} and {last or 'now'}. Widen the range."
        )
    return [*ends]


def _moment(job: Job, flag: str, text: str) -> datetime:
    """A bare date takes in the whole of its day."""
    try:
        moment = datetime.fromisoformat(text)
        if flag == "--to" and len(text) <= len("2026-01-31"):
            moment = moment.replace(hour=23, minute=59, second=59)
        return job.schedule.local(moment).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{flag} is {text!r}. Write 2026-01-31, or 2026-01-31T06:00.") from None


def _show(job: Job, finished: Run, as_json: bool) -> None:
    if not as_json:
        if window := job.window_ending(finished.window_end):
            typer.echo(f"The window {window}")
        print_results(finished.evaluation, as_json=False)
        for alert in finished.alerts:
            typer.echo(printable(f"alert {alert.kind} ({alert.subject}): {alert.message}"))
        if finished.delivered:
            typer.echo(printable(f"Stored in {job.warehouse} as run {finished.run_id}."), err=True)
    for notice in finished.notices:
        typer.echo(printable(f"Warning: {notice}"), err=True)


def _quieten_prefect() -> None:
    """Keep Prefect's log off the terminal. It still reaches the server and the UI."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


def run_flow(job: Job, meter: Meter, window_end: datetime | None = None) -> Run:
    _quieten_prefect()
    from d2ope.flows.launch import launch

    return launch(job, window_end, on_progress=meter, on_status=meter.status)


def details(job: Job, finished: Run) -> dict[str, Any]:
    """What the JSON holds besides the results."""
    start, end = finished.window_start, finished.window_end
    return {
        "job": job.name,
        "run_id": finished.run_id,
        "warehouse": str(job.warehouse),
        "delivered": finished.delivered,
        "window_start": start.isoformat() if start else None,
        "window_end": end.isoformat() if end else None,
        "follow_up": finished.follow_up and finished.follow_up.to_dict(),
        "alerts": [asdict(alert) for alert in finished.alerts],
    }
