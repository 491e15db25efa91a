"""Reading what a job needs: its log, cut to a window, and its reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from d2ope.core.problem import Problem
from d2ope.core.schedules import Window
from d2ope.jobs.fingerprint import fingerprint
from d2ope.jobs.job import Job
from d2ope.loading.load import load_problem, selection_for
from d2ope.logs import windows
from d2ope.logs.selection import Selection
from d2ope.pipeline.preflight import check_settings
from d2ope.tables.read import read
from d2ope.tables.source import Source
from d2ope.warehouse.connection import when_unlocked

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Tables:
    """A job's rows. With a window, `log` is `cut.frame`."""

    job: Job
    log: pl.DataFrame
    reference: pl.DataFrame | None
    cut: windows.Cut | None

    @classmethod
    def read(cls, job: Job, window: Window | None) -> Tables:
        needs_past = job.gamma > 0 or job.log.history > 0
        selection = selection_for(job.log.spec, job.policies)
        selection = replace(selection, window=window, needs_past=needs_past)
        log = _read_source(job.log.source, job, selection)
        cut = None if window is None else windows.cut(log, job.log.spec, job.gamma, window)
        reference = _read_source(job.reference, job) if job.reference else None
        return cls(job, cut.frame if cut else log, reference, cut)

    @property
    def fingerprint(self) -> str:
        return fingerprint(*(frame for frame in (self.log, self.reference) if frame is not None))

    def problem(self) -> Problem:
        job = self.job
        if self.cut:
            self.cut.require_rows()
        problem = load_problem(
            *(self.log, job.log.spec, job.policies, job.gamma, self.reference),
            seed=job.estimator.seed,
            base=job.file.parent,
            decided=self.cut.decided if self.cut else None,
        )
        # Settings that do not suit this log fail now, in `check` too, and not once a server is up.
        check_settings(problem.log, job.estimator)
        return problem


def _read_source(source: Source, job: Job, selection: Selection | None = None) -> pl.DataFrame:
    """Waits while the source's database is locked."""
    return when_unlocked(
        lambda: read(source, job.warehouse, selection),
        source.path or job.warehouse,
        job.lock_timeout,
    )
