"""Reading past runs back."""

from __future__ import annotations

import json
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from d2ope.alerts import Point
from d2ope.core.results import Result
from d2ope.policies.composed import is_among
from d2ope.warehouse.connection import Connection, connect
from d2ope.warehouse.runs import Row, Run
from d2ope.warehouse.schema import applied_migrations

POINTS_IN_REPORT = 60
_POINTS = """
SELECT e.policy, e.estimate, e.std_error, e.verdict, r.transitions, r.window_start, r.window_end,
       r.started_at, r.data_fingerprint, r.settings, {outcome} AS outcome
FROM ope.runs AS r JOIN ope.{table} AS e USING (run_id)
WHERE r.job = $job AND r.status = 'succeeded' AND e.is_headline
"""
_SERIES = """
SELECT job, policy, as_of, window_start, window_end, estimate, std_error, lower, upper, level,
       verdict, transitions, run_id
FROM ope.estimate_history
WHERE ($job IS NULL OR job = $job) AND ($policy IS NULL OR policy = $policy)
  AND ($until IS NULL OR epoch(as_of) <= $until)
QUALIFY row_number() OVER (PARTITION BY job, policy ORDER BY as_of DESC) <= $last
ORDER BY job, policy, as_of
"""
_LAST_FAILURES = """
SELECT job, status, error, started_at FROM ope.runs WHERE $job IS NULL OR job = $job
QUALIFY row_number() OVER (PARTITION BY job ORDER BY started_at DESC) = 1 AND status != 'succeeded'
ORDER BY job
"""


def last_failures(warehouse: Path, job: str | None, timeout: float) -> list[str]:
    """A sentence for each job whose last run gave no result, so that older ones are shown."""
    return [
        "The last run of {job}, at {started_at:%Y-%m-%d %H:%M %Z}, {status}: {error}".format(**row)
        for row in query(warehouse, _LAST_FAILURES, {"job": job}, timeout)
    ]


def stored_points(warehouse: Path, job: str, timeout: float) -> list[Point]:
    of_reward = _POINTS.format(outcome="NULL", table="estimates")
    of_outcomes = _POINTS.format(outcome="e.outcome", table="outcome_estimates")
    rows = query(warehouse, of_reward, {"job": job}, timeout)
    rows += query(warehouse, of_outcomes, {"job": job}, timeout, needs_migration=4)
    return [
        Point(
            question=_question(json.loads(row.pop("settings")), row["policy"], row["outcome"]),
            **row,
        )
        for row in rows
    ]


def point_of(run: Run, result: Result, outcome: str | None = None) -> Point:
    return Point(
        policy=result.policy,
        estimate=result.estimate,
        std_error=result.std_error,
        verdict=result.verdict,
        transitions=run.transitions or 0,
        window_start=run.window_start,
        window_end=run.window_end,
        started_at=run.started_at,
        data_fingerprint=run.data_fingerprint or "",
        question=_question(run.settings, result.policy, outcome),
        outcome=outcome,
    )


def series(
    warehouse: Path,
    job: str | None,
    policy: str | None,
    last: int,
    timeout: float,
    until: float | None = None,
) -> list[Row]:
    """The newest rows of `ope.estimate_history`, each with the kinds of its alerts."""
    asked = {"job": job, "policy": policy, "last": last, "until": until}
    rows = query(warehouse, _SERIES, asked, timeout)
    raised: dict[tuple[str, str | None], list[str]] = {}
    alerts = "SELECT run_id, policy, kind FROM ope.alerts ORDER BY kind"
    for alert in query(warehouse, alerts, {}, timeout, needs_migration=2):
        raised.setdefault((alert["run_id"], alert["policy"]), []).append(alert["kind"])
    for row in rows:
        owners = [(row["run_id"], row["policy"]), (row["run_id"], None)]
        row["alerts"] = [kind for owner in owners for kind in raised.get(owner, [])]
    return rows


def series_until(warehouse: Path, run: Run, timeout: float) -> list[Row]:
    """The history that a report on `run` shows: that of its policies, in their order, up to it."""
    until = (run.window_end or run.started_at).timestamp() + 0.001
    rows = series(warehouse, run.job, None, POINTS_IN_REPORT, timeout, until)
    return [row for result in run.results for row in rows if row["policy"] == result.policy]


def _question(settings: Mapping[str, Any], policy: str, outcome: str | None) -> str:
    log = settings.get("log", {})
    asked = [
        settings.get("gamma"),
        outcome or log.get("reward"),
        log.get("horizon"),
        log.get("discount_per"),
        log.get("bandwidth"),
        settings.get("reference"),
    ]
    return json.dumps([*asked, definition_of(policy, settings)], sort_keys=True)


def definition_of(policy: str, settings: Mapping[str, Any]) -> Any:
    """What the job said of it, less the numbers of `vary`, which are in its name."""
    given = settings.get("policies", {})
    entry = given.get(policy) or next((given[n] for n in given if is_among(policy, [n])), None)
    return {key: entry[key] for key in entry if key != "vary"} if isinstance(entry, dict) else entry


def query(
    warehouse: Path, sql: str, parameters: Row, timeout: float, needs_migration: int = 1
) -> list[Row]:
    if not warehouse.exists():
        return []
    with connect(warehouse, write=False, timeout=timeout) as connection:
        if needs_migration not in applied_migrations(connection):
            return []
        return fetch(connection, sql, parameters)


def fetch(connection: Connection, sql: str, parameters: Row) -> list[Row]:
    rows = connection.sql(sql, params=parameters).to_arrow_table().to_pylist()
    return [
        {key: v.astimezone(UTC) if isinstance(v, datetime) else v for key, v in row.items()}
        for row in rows
    ]
