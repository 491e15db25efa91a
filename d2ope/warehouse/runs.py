"""A run and its results, as rows of the `ope` schema."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import UTC, datetime
from importlib import metadata
from itertools import takewhile
from typing import Any, Literal, TypeAlias

from d2ope.alerts import Alert
from d2ope.core.follow_up import FollowUp
from d2ope.core.results import (
    DEBIASED,
    Change,
    Comparison,
    Estimate,
    Evaluation,
    PairedLift,
    Part,
    Result,
)
from d2ope.decisions.choosing import ranked, with_choice
from d2ope.warehouse.connection import Connection, transaction

Row: TypeAlias = dict[str, Any]
# The fields of a comparison that have a table of their own.
UNBLENDED = "debiased_unblended"
ROBUSTNESS = ("robustness", "yardstick", "yardstick_column")


@dataclass(frozen=True, kw_only=True)
class Run:
    """One attempt at a job. Each field before `results` is a column of `ope.runs`.

    Attributes:
        delivered: False where the warehouse stayed locked, and the run waits on disk.
        notices: What its user should hear about storing it.
    """

    run_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    job: str
    status: Literal["running", "succeeded", "failed", "crashed"] = "running"
    error: str | None = None
    window_start: datetime | None = None
    window_end: datetime | None = None
    gamma: float
    seed: int
    settings: dict[str, Any]
    data_fingerprint: str | None = None
    transitions: int | None = None
    version: str = field(default_factory=lambda: metadata.version("d2ope"))
    prefect_run_id: str | None = None
    started_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    finished_at: datetime | None = None
    load_seconds: float | None = None
    fit_seconds: float | None = None
    results: tuple[Result, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    segment_comparisons: tuple[Comparison, ...] = ()
    outcomes: Mapping[str, Evaluation] = field(default_factory=dict)
    recommended: str | None = None
    contenders: tuple[str, ...] = ()
    changes: tuple[Change, ...] = ()
    parts: tuple[Part, ...] = ()
    pairs: tuple[PairedLift, ...] = ()
    follow_up: FollowUp | None = None
    alerts: tuple[Alert, ...] = ()
    delivered: bool = True
    notices: tuple[str, ...] = ()

    @property
    def evaluation(self) -> Evaluation:
        """The results, with the job and the state of the data as their settings."""
        facts = ("window_start", "window_end", "data_fingerprint", "version")
        known = {name: str(value) for name in facts if (value := getattr(self, name))}
        results = tuple(replace(result, settings=self.settings | known) for result in self.results)
        stored = Evaluation(**{one.name: getattr(self, one.name) for one in fields(Evaluation)})
        return with_choice(replace(stored, results=results))

    @property
    def by_outcome(self) -> dict[str | None, Evaluation]:
        """The reward's evaluation under None, and then each outcome's."""
        evaluation = self.evaluation
        return dict([(None, evaluation), *evaluation.outcomes.items()])

    @property
    def caption(self) -> str:
        moment = f"{(self.window_end or self.started_at).astimezone(UTC):%Y-%m-%d %H:%M %Z}"
        when = f"The window to {moment}" if self.window_end else moment
        return f"{when} · {self.transitions or 0:,} transitions · run {self.run_id}"


def insert_run(connection: Connection, run: Run) -> bool:
    """Store `run` whole or not at all. False if it was there already, and is left as it is."""
    if connection.execute("SELECT 1 FROM ope.runs WHERE run_id = ?", [run.run_id]).fetchall():
        return False
    with transaction(connection):
        _insert(connection, "runs", [_run_row(run)])
        _insert(connection, "changes", [_change_row(one, run.run_id) for one in run.changes])
        _insert(connection, "follow_ups", _follow_up_rows(run))
        for outcome, found in run.by_outcome.items():
            keys = {"run_id": run.run_id} | ({} if outcome is None else {"outcome": outcome})
            alerts = [alert for alert in run.alerts if alert.outcome == outcome]
            for table, rows in _rows(found, alerts).items():
                name = table if outcome is None else OF_OUTCOMES + table
                _insert(connection, name, [keys | row for row in rows])
            for table, rows in _shared_rows(found).items():
                _insert(connection, table, [keys | row for row in rows])
            for first in found.results[:1]:
                facts = {"outcome": first.reward, "minimize": first.minimize}
                _insert(connection, "outcomes", [keys | facts | {"is_reward": outcome is None}])
    return True


def _rows(found: Evaluation, alerts: list[Alert]) -> dict[str, list[Row]]:
    def without(row: Row, *keys: str) -> Row:
        return {name: value for name, value in row.items() if name not in keys}

    of_results = {
        table: [{"policy": one.policy, **row} for one in found.results for row in rows_of(one)]
        for table, rows_of in _RESULT_TABLES.items()
    }
    return of_results | {
        "comparisons": [without(asdict(one), "segment", *ROBUSTNESS) for one in found.comparisons],
        "segment_comparisons": [
            without(asdict(one), *ROBUSTNESS) for one in found.segment_comparisons
        ],
        "alerts": [without(asdict(alert), "outcome") for alert in alerts],
    }


def _shared_rows(found: Evaluation) -> dict[str, list[Row]]:
    """The rows for the tables that hold the reward and the outcomes together."""
    return {
        "choices": [
            {
                "policy": one.policy,
                "rank": rank,
                "recommended": one.policy == found.recommended,
                "contender": one.policy in found.contenders,
            }
            for rank, one in enumerate(ranked(found), 1)
        ],
        "parts": [asdict(one) for one in found.parts],
        "pairs": [asdict(one) for one in found.pairs],
        "robustness": [
            {name: getattr(one, name) for name in ("policy", "baseline", "segment", *ROBUSTNESS)}
            for one in (*found.comparisons, *found.segment_comparisons)
            if one.robustness is not None
        ],
        "profiles": [
            {"policy": one.policy, "profile": json.dumps(asdict(one.profile))}
            for one in found.results
        ],
        "q_values": [
            asdict(q)
            | {"policy": one.policy, "action": None if q.action is None else str(q.action)}
            for one in found.results
            for q in one.q_values
        ],
    }


def _change_row(change: Change, run_id: str) -> Row:
    labels = {"from_action": str(change.from_action), "to_action": str(change.to_action)}
    return asdict(change) | labels | {"run_id": run_id}


def _follow_up_rows(run: Run) -> list[Row]:
    if run.follow_up is None:
        return []
    row = asdict(run.follow_up) | {"run_id": run.run_id}
    basis = row["forecast_basis"]
    return [row | {"forecast_basis": basis and json.dumps(basis)}]


def _insert(connection: Connection, table: str, rows: list[Row]) -> None:
    """The names of tables and columns are this module's own. Every value is a parameter."""
    if rows:
        columns = ", ".join(f'"{column}"' for column in rows[0])
        values = ", ".join(f"${column}" for column in rows[0])
        statement = f"INSERT INTO ope.{table} ({columns}) VALUES ({values})"  # noqa: S608
        connection.executemany(statement, rows)


def _run_row(run: Run) -> Row:
    columns = takewhile(lambda name: name != "results", (f.name for f in fields(run)))
    row = {name: getattr(run, name) for name in columns}
    return {**row, "settings": json.dumps(run.settings)}


def _estimate_rows(result: Result) -> Iterator[Row]:
    headline = Estimate(
        DEBIASED, result.estimate, result.std_error, result.lower, result.upper, result.order
    )
    # Each estimator has one row for each order, so the plain order behind a blend is renamed.
    others = [
        replace(e, estimator=UNBLENDED) if (e.estimator, e.order) == (DEBIASED, result.order) else e
        for e in result.estimates
        if e != headline
    ]
    for estimate in [headline, *others]:
        is_headline = estimate is headline
        yield {
            **asdict(estimate),
            "is_headline": is_headline,
            "level": result.level,
            "verdict": result.verdict if is_headline else None,
            "paper_std_error": result.paper_std_error if is_headline else None,
        }


def _diagnostic_rows(result: Result) -> Iterator[Row]:
    return ({"name": name, "value": float(value)} for name, value in result.diagnostics.items())


def _warning_rows(result: Result) -> Iterator[Row]:
    return ({"rank": rank, **asdict(finding)} for rank, finding in enumerate(result.findings, 1))


def _segment_rows(result: Result) -> Iterator[Row]:
    for row in map(asdict, result.segments):
        yield row | {"findings": json.dumps(row["findings"])}


_RESULT_TABLES = {
    "estimates": _estimate_rows,
    "diagnostics": _diagnostic_rows,
    "warnings": _warning_rows,
    "segments": _segment_rows,
}
# Each of these has a twin for the outcomes, whose name has this before it.
OF_OUTCOMES = "outcome_"
TWINNED = (*_RESULT_TABLES, "comparisons", "segment_comparisons", "alerts")
SHARED = ("robustness", "profiles", "q_values", "choices", "parts", "pairs")
TABLES = (
    "runs",
    "outcomes",
    "changes",
    "follow_ups",
    *SHARED,
    *TWINNED,
    *(OF_OUTCOMES + table for table in TWINNED),
)
