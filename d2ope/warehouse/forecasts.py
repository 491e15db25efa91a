"""Finding a launch's forecast: the one that an earlier follow-up froze, or else a stored value."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from d2ope.core.follow_up import FollowUp, ForecastBasis
from d2ope.core.schedules import Schedule
from d2ope.warehouse.history import definition_of, query
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.runs import Row, Run
from d2ope.warehouse.stored import follow_up_of

_OF_FORECAST = [field.name for field in fields(FollowUp) if field.name.startswith("forecast")]
_FROZEN = """
SELECT f.* FROM ope.follow_ups AS f JOIN ope.runs AS r USING (run_id)
WHERE r.job = $job AND f.policy = $policy AND f.since = $since AND f.forecast IS NOT NULL
ORDER BY r.started_at LIMIT 1
"""
_VALUES = """
SELECT run_id, r.settings, r.window_start, r.window_end, r.started_at,
       e.estimate, e.std_error, e.verdict, d.degrees_of_freedom, d.bias_left
FROM ope.runs AS r JOIN ope.estimates AS e USING (run_id)
LEFT JOIN (
    SELECT run_id,
           max(value) FILTER (WHERE name = 'degrees_of_freedom') AS degrees_of_freedom,
           max(value) FILTER (WHERE name = 'bias_left') AS bias_left
    FROM ope.diagnostics WHERE policy = $policy GROUP BY run_id
) AS d USING (run_id)
WHERE r.job = $job AND r.status = 'succeeded' AND e.policy = $policy AND e.is_headline
"""
_LAST_DATES = """
SELECT run_id, p.profile ->> '$.dates[1]' AS last_date
FROM ope.profiles AS p JOIN ope.runs AS r USING (run_id)
WHERE r.job = $job AND p.policy = $policy AND p.outcome IS NULL
"""


def measure_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a job that say what a value is. Two values compare only if they agree."""
    log = settings.get("log", {})
    return {
        "gamma": settings.get("gamma"),
        "reward": log.get("reward", "reward"),
        **{key: log.get(key) for key in ("horizon", "discount_per")},
        "reference": settings.get("reference"),
    }


def with_forecast(
    blank: FollowUp, run: Run, warehouse: Path, schedule: Schedule, timeout: float
) -> FollowUp | None:
    """Add the stored forecast, or give None. Raises `OSError` on a locked warehouse."""
    # The journal is read first: a run leaves it only once the warehouse has it.
    waiting = [
        one
        for one in Journal(warehouse).finished()
        if one.job == run.job and one.run_id != run.run_id
    ]
    if frozen := _frozen(blank, run.job, waiting, warehouse, timeout):
        return replace(blank, **{name: getattr(frozen, name) for name in _OF_FORECAST})
    values = [*_waiting_values(waiting, blank.policy), *_values(blank, run.job, warehouse, timeout)]
    ended = [
        (end, row["started_at"], row)
        for row in values
        if (end := _end_by(blank.since, row, schedule))
        if measure_of(row["settings"]) == measure_of(run.settings)
    ]
    return _as_forecast(blank, max(ended, key=lambda one: one[:2])[2]) if ended else None


def _frozen(
    blank: FollowUp, job: str, waiting: list[Run], warehouse: Path, timeout: float
) -> FollowUp | None:
    """Each follow-up copies the first, so one in the journal serves while the warehouse is held."""
    for one in sorted(waiting, key=lambda run: run.started_at):
        found = one.follow_up
        if (
            found
            and found.forecast_basis
            and (found.policy, found.since) == (blank.policy, blank.since)
        ):
            return found
    asked = {"job": job, "policy": blank.policy, "since": blank.since}
    return follow_up_of(query(warehouse, _FROZEN, asked, timeout, needs_migration=7))


def _values(blank: FollowUp, job: str, warehouse: Path, timeout: float) -> Iterator[Row]:
    asked = {"job": job, "policy": blank.policy}
    dated = query(warehouse, _LAST_DATES, asked, timeout, needs_migration=5)
    dates = {row["run_id"]: row["last_date"] for row in dated}
    for row in query(warehouse, _VALUES, asked, timeout):
        yield row | {"settings": json.loads(row["settings"]), "last_date": dates.get(row["run_id"])}


def _waiting_values(waiting: list[Run], policy: str) -> Iterator[Row]:
    for run in waiting:
        for result in (one for one in run.results if one.policy == policy):
            last_date = result.profile.dates[1] if result.profile.dates else None
            figures = {**result.diagnostics, "verdict": result.verdict, "last_date": last_date}
            yield vars(result) | vars(run) | figures


def _end_by(since: datetime, row: Row, schedule: Schedule) -> datetime | None:
    """When the run's log ended, unless that was after the launch or cannot be told."""
    # A log with no dates ended before its run began.
    latest: datetime = row["window_end"] or row["started_at"]
    with suppress(TypeError, ValueError):
        last = schedule.local(datetime.fromisoformat(row["last_date"]))
        return last if last < since else None
    return latest if latest <= since else None


def _as_forecast(blank: FollowUp, row: Row) -> FollowUp:
    start, end = (row[key] and row[key].isoformat() for key in ("window_start", "window_end"))
    basis = ForecastBasis(
        measure=measure_of(row["settings"]),
        policy=definition_of(blank.policy, row["settings"]),
        window_start=start,
        window_end=end,
        degrees_of_freedom=row.get("degrees_of_freedom"),
        bias_left=row.get("bias_left") or 0.0,
    )
    return replace(
        blank,
        forecast=row["estimate"],
        forecast_std_error=row["std_error"],
        forecast_verdict=row["verdict"],
        forecast_run_id=row["run_id"],
        forecast_basis=basis,
    )
