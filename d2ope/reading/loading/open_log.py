"""A log that is read once, and can then be put to one set of policies after another.

A stream cannot be read again, and a database's table may have grown meanwhile.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from d2ope.core.notes import Notes
from d2ope.core.problem import Problem
from d2ope.policies.composed import AnyPolicy
from d2ope.reading.loading.load import (
    checked_gamma,
    load_problem,
    origins,
    read_rows,
    selection_for,
)
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables.read import as_frame
from d2ope.reading.tables.source import Reading, Source
from d2ope.util import forks
from d2ope.util.scratch import Scratch
from d2ope.util.workers import Workers


@dataclass(frozen=True)
class OpenLog:
    """A log that awaits its policies. They may read only the state, and one row at a time."""

    load: Callable[..., Problem]
    origins: Mapping[str, Any]
    workers: Workers

    @classmethod
    def read(
        cls,
        log: Any,
        spec: LogSpec,
        gamma: float,
        reference: Any,
        seed: int,
        minimize: Sequence[str],
        scratch: Scratch,
        workers: Workers,
    ) -> OpenLog:
        log = Source.at(log) if isinstance(log, str | os.PathLike) else log
        gamma, given, notes = checked_gamma(gamma, spec), origins(log, spec, reference), Notes()
        # A forked process cannot use polars, so there each `problem` reads the tables afresh.
        if not forks.inherited_polars():
            reading = partial(Reading, zone="UTC", notes=notes, scratch=scratch)
            has_reference = reference is not None
            with scratch.writing():
                wanted = reading(selection_for(spec, {}, gamma))
                log = read_rows(log, spec, {}, gamma, has_reference, None, wanted, scratch, workers)
                if reference is not None:
                    reference = as_frame(reference, "reference", reading(None))
        load = partial(
            load_problem,
            log,
            spec,
            gamma=gamma,
            reference=reference,
            seed=seed,
            minimize=minimize,
            findings=notes.findings,
            scratch=scratch,
            workers=workers,
        )
        return cls(load, given, workers)

    def problem(self, policies: Mapping[str, AnyPolicy], *, with_sql: bool = False) -> Problem:
        problem = self.load(policies, with_sql=with_sql)
        return replace(problem, asked={**problem.asked, **self.origins})
