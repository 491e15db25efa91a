"""One run of a job, from its start to its place in the warehouse. There is no Prefect here."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from d2ope import alerts
from d2ope.core.problem import Problem
from d2ope.core.results import Evaluation
from d2ope.core.schedules import Window
from d2ope.errors import InputError
from d2ope.jobs.inputs import Tables, scratch_for
from d2ope.jobs.job import Job
from d2ope.util.workers import THIS_PROCESS, Workers
from d2ope.warehouse.connection import LockedError, WarehouseError
from d2ope.warehouse.delivery import deliver, record_failures
from d2ope.warehouse.history import point_of, stored_points
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.published import check_copy
from d2ope.warehouse.runs import Run
from d2ope.warehouse.schema import check_warehouse

# The error matters more than its record, which the journal keeps in any case.
FAILURE_TIMEOUT = 5.0


class Attempt:
    """A run in progress.

    Attributes:
        run: What is known of it so far.
        is_latest: False for a window older than one that the job already has. Until its results
            are in, for one older than the last that has ended.
    """

    def __init__(self, job: Job, window_end: datetime | None = None) -> None:
        """Raises `InputError` if the warehouse could not take the results."""
        check_destinations(job)
        self.job, self.window = job, job.window_ending(window_end)
        self.run = new_run(job, self.window)
        self.is_latest = self.window == job.window_ending(None)
        self._journal, self._is_open, self._is_stored = Journal(job.warehouse), False, False
        self._problem: Problem | None = None
        self.scratch = scratch_for(job)

    @contextmanager
    def under_way(self) -> Iterator[None]:
        """Keep a record of the run however the block ends. Blocks may nest."""
        with nullcontext() if self._is_open else self._in_journal():
            try:
                yield
            except BaseException as error:
                self._fail(error)
                raise

    @contextmanager
    def _in_journal(self) -> Iterator[None]:
        with self._journal.holding(self.run.run_id), self.scratch:
            self._is_open = True
            try:
                self.note()
                # Now and not only at the end, which this run may not live to see either.
                record_failures(self.job.warehouse, self.job.publish, timeout=0)
                yield
            finally:
                self._is_open = False
                with suppress(OSError):
                    if not self._is_stored:
                        self._journal.write(self.run)

    def note(self, **facts: Any) -> None:
        self.run = replace(self.run, **facts)
        # A full disk must not stop a result from reaching the warehouse, or the screen.
        with suppress(OSError):
            if self._is_open and not self._is_stored:
                self._journal.write(self.run, is_under_way=True)

    def problem(self, workers: Workers = THIS_PROCESS) -> Problem:
        """The checked log and policies. They are read, and the policies asked, only once."""
        if self._problem is None:
            started = time.perf_counter()
            tables = Tables.read(self.job, self.window, self.scratch, workers)
            if cut := tables.cut:
                self.note(
                    alerts=tuple(alerts.staleness(self.job.alerts, cut.newest, cut.window.end))
                )
            fingerprint = tables.fingerprint
            self._problem = tables.problem()
            self.note(
                data_fingerprint=fingerprint,
                transitions=self._problem.summary().transitions,
                load_seconds=time.perf_counter() - started,
            )
        return self._problem

    def finish(self, evaluation: Evaluation) -> None:
        """Keep the results on disk, then follow up a launch and work out the alerts."""
        self.note(status="succeeded", finished_at=datetime.now(UTC), **vars(evaluation))
        if self.job.shipped:
            # It brings the estimator's libraries, which a run with bad input never needs.
            from d2ope.jobs.follow_up import follow_up

            self.note(follow_up=follow_up(self.job, self.run, self._time_column()))
        rules = self.job.alerts
        if not rules.kinds:
            return
        history = [point for point in self._history() if not point.is_premature]
        now = point_of(self.run, evaluation.results[0])
        # A run without a window is dated by its start, which says nothing of a window's place.
        self.is_latest = self.window is None or all(
            point.as_of <= now.as_of for point in history if point.window_end
        )
        raised = [*self.run.alerts, *alerts.for_follow_up(rules, self.run.follow_up)]
        raised += alerts.for_log(rules, now, history)
        for outcome, found in self.run.by_outcome.items():
            points = [point_of(self.run, result, outcome) for result in found.results]
            raised += alerts.for_evaluation(rules, found, points, history)
        self.note(alerts=tuple(raised))

    def store(self) -> None:
        """A locked warehouse leaves the run undelivered. Any other failure is raised."""
        try:
            self._deliver(self.job.lock_timeout)
        except (OSError, InputError) as error:
            kept = self._journal.file(self.run.run_id)
            is_kept = any(run.run_id == self.run.run_id for run in self._journal.finished())
            fate = f"kept in {kept}, and the next run will deliver it" if is_kept else "not kept"
            message = f"The result is undelivered. It is {fate}. {error}"
            if not (is_kept and isinstance(error, LockedError)):
                raise WarehouseError("\n".join([message, *map(repr, self.run.results)])) from error
            self.run = replace(self.run, delivered=False, notices=(*self.run.notices, message))

    def _deliver(self, timeout: float) -> None:
        notices = deliver(self.run, self.job.warehouse, self.job.publish, timeout)
        self._is_stored = True
        self.note(notices=(*self.run.notices, *notices))

    def _time_column(self) -> str | None:
        if self.window:
            return self.window.time
        problem = self.problem()
        return problem.columns.get("time") or (problem.audit.dates and problem.columns["step"])

    def _history(self) -> list[alerts.Point]:
        # The journal is read first: a run leaves it only once the warehouse has it.
        waiting = [
            point_of(run, result, outcome)
            for run in self._journal.finished()
            if run.job == self.job.name and run.run_id != self.run.run_id
            for outcome, found in run.by_outcome.items()
            for result in found.results
        ]
        try:
            return waiting + stored_points(self.job.warehouse, self.job.name, self.job.lock_timeout)
        except (OSError, InputError):
            self.note(
                notices=("Past runs could not be read, so alerts that need them were skipped.",)
            )
            return waiting

    def _fail(self, error: BaseException) -> None:
        """Results that are in are kept, though the run that brought them has failed."""
        if self._is_stored:
            return
        self.run = self._journal.with_failure(self.run, describe(error))
        if self.run.status == "running":
            self.note(status="failed", error=describe(error), finished_at=datetime.now(UTC))
            with suppress(InputError, OSError):
                self._deliver(min(self.job.lock_timeout, FAILURE_TIMEOUT))


def new_run(job: Job, window: Window | None = None) -> Run:
    return Run(
        job=job.name,
        window_start=window.start if window else None,
        window_end=window.end if window else None,
        gamma=job.gamma,
        seed=job.estimator.seed,
        settings=job.model_dump(mode="json", exclude_none=True) | {"file": str(job.file)},
    )


def check_destinations(job: Job) -> None:
    if job.publish:
        check_copy(job.publish)
    if job.reads_warehouse:
        check_warehouse(job.warehouse, must_exist=True, timeout=job.lock_timeout)
        return
    # This job can be fitted without the warehouse, so it does not wait for it.
    with suppress(LockedError):
        check_warehouse(job.warehouse, must_exist=False, timeout=0)


def describe(error: BaseException) -> str:
    if not isinstance(error, Exception):
        return f"Interrupted ({type(error).__name__})."
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return text.encode(errors="backslashreplace").decode()
