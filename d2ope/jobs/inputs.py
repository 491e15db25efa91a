"""Reading what a job needs: its log, cut to a window, and its reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.schedules import Window
from d2ope.jobs.fingerprint import Hashed, HashesOfPieces, fingerprint
from d2ope.jobs.job import Job
from d2ope.pipeline.preflight import check_settings
from d2ope.reading.loading.load import load_problem, selection_for
from d2ope.reading.loading.opening import open_pieces
from d2ope.reading.logs import windows
from d2ope.reading.logs.columns.derived import added_by, with_derived
from d2ope.reading.logs.selection import Selection
from d2ope.reading.partitions.pieces import Pieces
from d2ope.reading.partitions.windows import cut_pieces
from d2ope.reading.tables import spare
from d2ope.reading.tables.read import is_database, read
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.scratch import Scratch
from d2ope.util.workers import THIS_PROCESS, Workers
from d2ope.warehouse.connection import when_unlocked

REPEATED_LOOKS = Finding(
    "repeated_looks",
    "ok",
    "This job looks at a growing log again and again, and each interval holds for one look. A gate "
    "that acts on the first clear answer is wrong far more often than the level says. Set "
    "`planned_transitions` under [estimator], to the size at which you expect to decide.",
)


@dataclass(frozen=True)
class Tables:
    """A job's rows. With a window, `log` has those that it needs.

    Attributes:
        identifying: The cells of `log` that say which state of the data this is.
    """

    job: Job
    log: pl.DataFrame | Pieces
    reference: pl.DataFrame | None
    cut: windows.Span | None
    identifying: pl.DataFrame | Hashed
    findings: tuple[Finding, ...]
    scratch: Scratch
    q_at: pl.DataFrame | None = None

    @classmethod
    def read(
        cls,
        job: Job,
        window: Window | None,
        scratch: Scratch | None = None,
        workers: Workers = THIS_PROCESS,
    ) -> Tables:
        scratch = scratch or scratch_for(job)
        selection = replace(selection_for(job.log.spec, job.candidates, job.gamma), window=window)
        reading = Reading(selection, job.schedule.timezone, typed_by_part={}, scratch=scratch)
        with scratch.writing():
            in_pieces = _read_pieces(job, selection, reading, scratch, workers)
            log, cut, identifying = in_pieces or _read_whole(job, selection, reading)
        of_reference = Reading(None, reading.zone, reading.notes, scratch=scratch)
        reference, q_at = (
            _read_source(one, job, of_reference) if one else None
            for one in (job.reference, job.q_at)
        )
        findings = tuple(reading.notes.findings)
        return cls(job, log, reference, cut, identifying, findings, scratch, q_at)

    @property
    def fingerprint(self) -> str:
        with self.scratch.writing():
            return fingerprint(*(t for t in (self.identifying, self.reference) if t is not None))

    def problem(self) -> Problem:
        job = self.job
        if self.cut:
            self.cut.require_rows()
        spec = job.log.spec
        if job.window and spec.time is None:
            spec = spec.model_copy(update={"time": job.window.time})
        problem = load_problem(
            *(self.log, spec, job.given_policies, job.gamma, self.reference),
            seed=job.estimator.seed,
            base=job.file.parent,
            q_at=self.q_at,
            decided=self.cut.decided if isinstance(self.cut, windows.Cut) else None,
            minimize=job.compare.minimize,
            zone=job.schedule.timezone,
            findings=(*self.findings, *[REPEATED_LOOKS] * (job.looks_again and job.alerts.gates)),
            scratch=self.scratch,
            explain=job.compare.explain,
        )
        # Settings that do not suit this log fail now, in `check` too, and not once a server is up.
        check_settings(problem, job.estimator, job.compare)
        if job.shipped is None:
            return problem
        # It brings the estimator's libraries, which a run with bad input never needs.
        from d2ope.pipeline.launch import with_launch

        shipped, local = job.shipped, job.schedule.local
        is_one = spec.propensity is not None and not problem.whole.totals.propensity.varies
        is_one &= (problem.columns["propensity"] or "") in added_by(spec)
        return with_launch(
            problem, shipped.policy, local(shipped.since), local, has_one_propensity=is_one
        )


def scratch_for(job: Job) -> Scratch:
    runner = job.runner
    return Scratch(runner.scratch, is_shared=runner.dask is not None and runner.shares_disk)


def _read_whole(
    job: Job, selection: Selection, reading: Reading
) -> tuple[pl.DataFrame, windows.Cut | None, pl.DataFrame]:
    spec, window = job.log.spec, selection.window
    log = with_derived(_read_source(job.log.source, job, reading), spec, reading.zone)
    by_part = [one for one in (reading.typed_by_part or {}).values() if len(one) == log.height]
    identifying = log.with_columns(one for one in by_part if one.name in log)
    cut = None if window is None else windows.cut(log, spec, job.gamma, window)
    if cut:
        log, identifying = cut.frame, identifying.filter(cut.kept).with_columns(cut.blanked)
    return log, cut, identifying[_identifying_columns(log.columns, job, selection)]


def _read_pieces(
    job: Job, selection: Selection, reading: Reading, scratch: Scratch, workers: Workers
) -> tuple[Pieces, windows.Span | None, Hashed] | None:
    source, spec, has_reference = job.log.source, job.log.spec, job.reference is not None
    pieces = when_unlocked(
        lambda: open_pieces(
            source,
            spec,
            job.candidates,
            job.gamma,
            has_reference,
            reading,
            scratch,
            workers,
            job.warehouse,
        ),
        source.path or job.warehouse,
        job.lock_timeout,
    )
    if pieces is None:
        return None
    columns, span = _identifying_columns(next(iter(pieces)).frame.columns, job, selection), None
    if selection.window is not None:
        pieces, span = cut_pieces(pieces, spec, job.gamma, selection.window, scratch)
    return pieces, span, Hashed(columns, pieces.rows, HashesOfPieces(pieces, columns, scratch))


def _identifying_columns(columns: list[str], job: Job, selection: Selection) -> list[str]:
    source, aside = job.log.source, {spare.PACKED}
    if source.path is None or (isinstance(source.path, Path) and is_database(source.path, source)):
        as_read = [name for name in columns if name not in added_by(job.log.spec)]
        aside |= selection.columns(as_read) - selection.answer_rests_on(as_read)
    return [name for name in columns if name not in aside]


def _read_source(source: Source, job: Job, reading: Reading) -> pl.DataFrame:
    """Waits while the source's database is locked."""
    return when_unlocked(
        lambda: read(source, job.warehouse, reading),
        source.path or job.warehouse,
        job.lock_timeout,
    )
