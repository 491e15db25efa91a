"""A job's dealings with its warehouse, with no Prefect in them."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from d2ope.errors import InputError
from d2ope.job import Job
from d2ope.logs import load_problem, read
from d2ope.logs.spec import Source
from d2ope.warehouse.connection import when_unlocked
from d2ope.warehouse.fingerprint import fingerprint
from d2ope.warehouse.runs import Run, save
from d2ope.warehouse.schema import check_warehouse

if TYPE_CHECKING:
    import polars as pl

    from d2ope.data import Problem

# The error matters more than its record, so it is not held back for long.
FAILURE_TIMEOUT = 5.0


@dataclass(frozen=True)
class Inputs:
    """A job's checked log and policies, and what `ope.runs` notes about reading them."""

    problem: Problem
    data_fingerprint: str
    seconds: float


class Attempt:
    """A run in progress. `run` holds what is known of it so far."""

    def __init__(self, job: Job) -> None:
        """Start a run of `job`. Raises `InputError` if its warehouse could not take the results."""
        check_warehouse(job.warehouse, must_exist=job.reads_warehouse, timeout=job.lock_timeout)
        self.job = job
        self.run = Run(
            job=job.name,
            gamma=job.gamma,
            seed=job.estimator.seed,
            settings=job.model_dump(mode="json", exclude_none=True),
        )
        self._inputs: Inputs | None = None

    def note(self, **facts: Any) -> None:
        self.run = replace(self.run, **facts)

    def inputs(self) -> Inputs:
        """The checked log and policies. They are read, and the policies asked, only once."""
        if self._inputs is None:
            self._inputs = _load(self.job)
            self.note(
                data_fingerprint=self._inputs.data_fingerprint,
                transitions=len(self._inputs.problem.log),
                load_seconds=self._inputs.seconds,
            )
        return self._inputs

    def ended(self, **facts: Any) -> Run:
        return replace(self.run, finished_at=datetime.now(UTC), **facts)

    @contextmanager
    def recording_failure(self) -> Iterator[None]:
        """If the block fails or is interrupted, store the run as failed, and raise as before."""
        try:
            yield
        except BaseException as error:
            if self.run.status != "failed":  # Blocks may nest.
                self._record(error)
            raise

    def _record(self, error: BaseException) -> None:
        self.run = self.ended(status="failed", error=_describe(error))
        try:
            save(self.job.warehouse, self.run, min(self.job.lock_timeout, FAILURE_TIMEOUT))
        except (InputError, OSError):
            error.add_note("(The warehouse could not take the record of this failed run.)")


def _describe(error: BaseException) -> str:
    if not isinstance(error, Exception):
        return f"Interrupted ({type(error).__name__})."
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return text.encode(errors="backslashreplace").decode()


def _load(job: Job) -> Inputs:
    started = time.perf_counter()
    log = read_source(job.log.source, job)
    reference = read_source(job.reference, job) if job.reference else None
    problem = load_problem(
        log,
        job.log.spec,
        job.policies,
        job.gamma,
        reference=reference,
        seed=job.estimator.seed,
        base=job.file.parent,
    )
    digest = fingerprint(log) if reference is None else fingerprint(log, reference)
    return Inputs(problem, digest, time.perf_counter() - started)


def read_source(source: Source, job: Job) -> pl.DataFrame:
    """The rows of one of the job's sources, waiting while its database is locked."""
    return when_unlocked(
        lambda: read(source, job.warehouse), source.path or job.warehouse, job.lock_timeout
    )
