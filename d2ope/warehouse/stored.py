"""A stored run, read back whole."""

from __future__ import annotations

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from pydantic import TypeAdapter

from d2ope.alerts import Alert
from d2ope.core.follow_up import FollowUp, ForecastBasis
from d2ope.core.profile import Profile
from d2ope.core.results import (
    DEBIASED,
    Change,
    Comparison,
    Estimate,
    Evaluation,
    Finding,
    PairedLift,
    Part,
    QValue,
    Result,
    SegmentValue,
    with_outcomes,
)
from d2ope.errors import InputError
from d2ope.util.validation import listed, suggestion
from d2ope.warehouse.connection import connect
from d2ope.warehouse.history import fetch, query
from d2ope.warehouse.runs import (
    OF_OUTCOMES,
    ROBUSTNESS,
    SHARED,
    TABLES,
    TWINNED,
    UNBLENDED,
    Row,
    Run,
)
from d2ope.warehouse.schema import scripts

T = TypeVar("T")


def _runs_in_order() -> str:
    """The query of ope.run_order, which a warehouse that no new run has upgraded lacks."""
    (view,) = (script.sql for script in scripts("views") if script.name == "run_order")
    return f"FROM ({view.partition('ope.run_order AS')[2].rstrip().rstrip(';')}) ORDER BY recency"


def stored_run(warehouse: Path, job: str | None, run_id: str | None, timeout: float) -> Run:
    """The run whose id begins so, or else the job's latest."""
    chosen = _choose(query(warehouse, _runs_in_order(), {}, timeout), warehouse, job, run_id)
    with connect(warehouse, write=False, timeout=timeout) as connection:
        # A reader cannot migrate, so an older warehouse lacks the later tables.
        listing = "SELECT table_name FROM duckdb_tables() WHERE schema_name = 'ope'"
        present = {row["table_name"] for row in fetch(connection, listing, {})}
        of_run = "FROM ope.{} WHERE run_id = $run ORDER BY rowid"
        rows = {
            table: fetch(connection, of_run.format(table), {"run": chosen})
            if table in present
            else []
            for table in TABLES
        }
    (facts,) = rows["runs"]
    settings = json.loads(facts["settings"])
    # Version 0.1.0 kept the reward's name only among the settings.
    unrecorded = {"outcome": settings.get("log", {}).get("reward", "reward"), "minimize": False}
    reward, *others = rows["outcomes"] or [unrecorded]
    outcomes = {one["outcome"]: _evaluation(one, _twins(rows, one["outcome"])) for one in others}
    alerts = tuple(_made(Alert, row) for row in rows["alerts"] + rows[f"{OF_OUTCOMES}alerts"])
    found = with_outcomes(_evaluation(reward, rows | _shared(rows, None)), outcomes)
    found = replace(found, changes=tuple(_made(Change, row) for row in rows["changes"]))
    if follow_up := follow_up_of(rows["follow_ups"]):
        # Its date is that of the job's own zone.
        since = follow_up.since.astimezone(ZoneInfo(settings["schedule"]["timezone"]))
        found = replace(found, follow_up=replace(follow_up, since=since))
    return _made(Run, facts, settings=settings, alerts=alerts, **vars(found))


def follow_up_of(rows: list[Row]) -> FollowUp | None:
    """The follow-up in the first of some rows of `ope.follow_ups`."""
    for row in rows:
        basis = row["forecast_basis"]
        return _made(FollowUp, row, forecast_basis=basis and ForecastBasis(**json.loads(basis)))
    return None


def _twins(rows: dict[str, list[Row]], outcome: str) -> dict[str, list[Row]]:
    return _shared(rows, outcome) | {
        table: [row for row in rows[OF_OUTCOMES + table] if row["outcome"] == outcome]
        for table in TWINNED
    }


def _shared(rows: dict[str, list[Row]], outcome: str | None) -> dict[str, list[Row]]:
    return {table: [row for row in rows[table] if row["outcome"] == outcome] for table in SHARED}


def _comparison(row: Row, robustness: list[Row]) -> Comparison:
    row = {"segment": None} | row
    for one in robustness:
        if (one["policy"], one["segment"]) == (row["policy"], row["segment"]):
            row |= {name: one[name] for name in ROBUSTNESS}
    return _made(Comparison, row)


def _evaluation(outcome: Row, rows: dict[str, list[Row]]) -> Evaluation:
    named = {"reward": outcome["outcome"], "minimize": outcome["minimize"]}
    return Evaluation(
        tuple(_result(row | named, rows) for row in rows["estimates"] if row["is_headline"]),
        tuple(_comparison(row, rows["robustness"]) for row in rows["comparisons"]),
        tuple(_comparison(row, rows["robustness"]) for row in rows["segment_comparisons"]),
        recommended=next((row["policy"] for row in rows["choices"] if row["recommended"]), None),
        contenders=tuple(row["policy"] for row in rows["choices"] if row["contender"]),
        parts=tuple(_made(Part, row) for row in rows["parts"]),
        pairs=tuple(_made(PairedLift, row) for row in rows["pairs"]),
    )


def _choose(runs: list[Row], warehouse: Path, job: str | None, run_id: str | None) -> str:
    jobs = sorted({run["job"] for run in runs})
    if not runs:
        raise InputError(f"{warehouse} holds no results. Run a job first, with `d2ope run`.")
    if job is not None and job not in jobs:
        raise InputError(
            f"{warehouse} holds no results for {job!r}. {suggestion(job, jobs, 'jobs')}"
        )
    if job is None and run_id is None and len(jobs) > 1:
        raise InputError(f"{warehouse} holds the jobs {listed(jobs)}. Name one with --job.")
    ids: list[str] = [
        run["run_id"]
        for run in runs
        if job in (None, run["job"]) and run["run_id"].startswith(run_id or "")
    ]
    if run_id is not None and len(ids) != 1:
        raise InputError(
            f"The ids of {len(ids)} successful runs begin with {run_id!r}. "
            "`d2ope history --json` lists them, and ope.runs has the error of a run that failed."
        )
    return ids[0]


def _result(headline: Row, rows: dict[str, list[Row]]) -> Result:
    def own(table: str) -> list[Row]:
        return [row for row in rows[table] if row["policy"] == headline["policy"]]

    def findings(row: Row) -> tuple[Finding, ...]:
        return tuple(_made(Finding, finding) for finding in json.loads(row["findings"]))

    by_order = {row["order"]: row for row in own("estimates") if row["estimator"] == DEBIASED}
    for row in own("estimates"):
        if row["estimator"] == UNBLENDED:
            by_order[row["order"]] = row | {"estimator": DEBIASED}
    debiased = [by_order[order] for order in sorted(by_order)]
    others = [row for row in own("estimates") if row["estimator"] not in (DEBIASED, UNBLENDED)]
    profile = next((row["profile"] for row in own("profiles")), "{}")
    return _made(
        Result,
        headline,
        q_values=tuple(_made(QValue, row) for row in own("q_values")),
        profile=TypeAdapter(Profile).validate_json(profile),
        estimates=tuple(_made(Estimate, row) for row in debiased + others),
        findings=tuple(_made(Finding, row) for row in own("warnings")),
        diagnostics={row["name"]: row["value"] for row in own("diagnostics")},
        segments=tuple(_made(SegmentValue, row, findings=findings(row)) for row in own("segments")),
    )


def _made(kind: type[T], row: Row, **given: Any) -> T:
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in row.items() if name in names} | given)
