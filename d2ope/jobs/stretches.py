"""The stretches of a job's log on either side of a launch, as problems to value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from typing import Self

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.core.problem import Problem
from d2ope.core.schedules import Window
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import Job
from d2ope.policies.composed import Candidate
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs import windows
from d2ope.reading.logs.episodes import Episodes, sequences
from d2ope.reading.logs.roles import Roles, find_roles
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.pieces import DECIDED, NUMBER, Piece, Pieces, StoredPiece
from d2ope.reading.partitions.shuffle import KEY
from d2ope.reading.tables import names, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Ints
from d2ope.util.scratch import Scratch

NEVER = datetime(3000, 1, 1, tzinfo=UTC)
EPISODE, UNIT = "d2ope episode", "d2ope unit"


@dataclass(frozen=True)
class Stretch:
    """The rows that were decided in some span of time, with their past and their next states.

    Attributes:
        spec: The job's, less what only its own results need.
    """

    job: Job
    spec: LogSpec
    rows: Piece | Pieces
    span: windows.Span
    reference: pl.DataFrame | None
    scratch: Scratch

    @classmethod
    def read(
        cls, job: Job, time: str, start: datetime | None, end: datetime | None, scratch: Scratch
    ) -> Self:
        """Read a stretch of the log. With no `end`, it ends as the whole log would."""
        spec = job.log.spec.model_copy(update={"time": time, "segments": (), "row_by_row": ()})
        # Uneven waits need a lag, or the last rows would be those that were soon followed.
        has_lag = job.window is not None or (spec.keeps_gaps and end is not None)
        lag = job.window.lag if job.window else None if has_lag else timedelta(0)
        tables = Tables.read(
            job, Window(time, start, job.schedule.local(end or NEVER), lag), scratch
        )
        span, rows = tables.cut, tables.log
        assert span is not None
        if end is None and spec.keeps_gaps and span.newest:
            return cls.read(job, time, start, span.newest + timedelta(microseconds=1), scratch)
        if isinstance(rows, Pieces):
            return cls(job, spec, rows, span, tables.reference, scratch)
        assert isinstance(span, windows.Cut)
        return cls(job, spec, Piece.of(rows, span.decided), span, tables.reference, scratch)

    def only_from(self, start: datetime) -> Self:
        """The earlier rows stay, and still show the range of the actions."""
        narrowed = partial(_decided_from, self.spec, replace(self.span.window, start=start))
        rows = self.rows
        if isinstance(rows, Piece):
            rows = Piece(narrowed(rows.table.clone))
        else:
            stored = [StoredPiece(len(one), partial(narrowed, one.table)) for one in rows.stored]
            rows = replace(rows, stored=stored)
        pieces = [rows] if isinstance(rows, Piece) else rows
        decisions = sum(int(piece.table[DECIDED].sum()) for piece in pieces)
        return replace(self, rows=rows, span=replace(self.span, decisions=decisions))

    def problem(self, policies: Mapping[str, Candidate], gamma: float, **keys: object) -> Problem:
        """The problem for the reward alone. `keys` take the place of those under [log]."""
        job, rows = self.job, self.rows
        # The job has vouched for its policies, or else they are asked about the rows all at once.
        keys = {"row_by_row": tuple(policies) if isinstance(rows, Pieces) else (), **keys}
        problem = load_problem(
            rows if isinstance(rows, Pieces) else rows.table.drop(DECIDED),
            *(self.spec.model_copy(update=keys), policies, gamma, self.reference),
            seed=job.estimator.seed,
            base=job.file.parent,
            decided=None if isinstance(rows, Pieces) else rows.decided,
            minimize=job.compare.minimize,
            zone=job.schedule.timezone,
            scratch=self.scratch,
        )
        return replace(problem, outcomes={})

    @cached_property
    def sample(self) -> Sampled:
        """All of it, or of a log in pieces as many as the fits could learn from."""
        rows = self.rows
        if isinstance(rows, Pieces):
            count = 1 + int(np.sum(np.cumsum([*map(len, rows.stored)]) < sizes.FIT_ROWS))
            joined = Piece.joined(one.read() for one in rows.stored[:count])
            rows = Piece(joined.table.drop(NUMBER, KEY))
        return Sampled(replace(self, rows=rows, reference=None), rows)

    @property
    def has_episodes(self) -> bool:
        """Rows that carry their own next states need none, once a reference gives the starts."""
        sample = self.sample
        is_loose = sample.has_next_columns and self.reference is not None
        return self.job.gamma > 0 and not (is_loose and sample.roles.episode is None)


def _decided_from(spec: LogSpec, window: Window, read: Callable[[], pl.DataFrame]) -> pl.DataFrame:
    piece = Piece(read())
    alone = spec.model_copy(update={"history": 0})
    inside = windows.cut(piece.frame, alone, 0, replace(window, lag=timedelta(0))).kept
    return piece.table.with_columns(pl.col(DECIDED) & pl.Series(inside))


@dataclass(frozen=True)
class Sampled:
    """Whole episodes of a stretch, in memory. Each array has an entry for each of `episodes`."""

    stretch: Stretch
    piece: Piece

    @cached_property
    def roles(self) -> Roles:
        return find_roles(self._log, self.stretch.spec, Notes())

    @cached_property
    def _log(self) -> Rows:
        return Rows(self.piece.frame, "the log")

    @cached_property
    def episodes(self) -> Episodes:
        spec = self.stretch.spec
        gaps = "keep" if spec.keeps_gaps else spec.gaps
        return sequences(self._log, self.roles, self._has(self.roles.action), gaps, Notes())

    @property
    def is_decided(self) -> Flags:
        return np.asarray(self.piece.table[DECIDED].to_numpy()[self.episodes.row])

    @property
    def is_start(self) -> Flags:
        return self.episodes.is_first & self.is_decided

    @property
    def starts(self) -> pl.DataFrame:
        """The first rows of the episodes that begin in the stretch."""
        return self.piece.frame[self.episodes.row[self.is_start]]

    @property
    def has_next_columns(self) -> bool:
        return any(self._log.has(names.NEXT + name) for name in self.roles.state)

    @property
    def complete_steps(self) -> Ints:
        """The step of each decision whose reward is in."""
        return self.episodes.step[self._is_complete[self.episodes.row]]

    def as_single_decisions(self, policies: Mapping[str, Candidate]) -> Problem:
        """The rows as single decisions, so that the last of each episode counts too."""
        counts, horizon = self._is_complete, self.stretch.spec.horizon
        if horizon is not None:
            counts[self.episodes.row[self.episodes.step >= horizon]] = False
        rows = Piece(self.piece.table.with_columns(pl.Series(DECIDED, counts)))
        alone = {"horizon": None, "discount_per": None, "history": 0, "lag": None}
        return replace(self.stretch, rows=rows).problem(
            policies, 0, missing_rewards="zero", **alone
        )

    def begun_in_it(self) -> Sampled:
        episode = self.episodes.episode
        return self._regrouped(np.isin(episode, episode[self.is_start]), episode)

    def begun_anew(self, every: int | None = None) -> Sampled:
        """Each episode begins where the stretch does, and again after `every` steps."""
        episode, step, never = self.episodes.episode, self.episodes.step, np.iinfo(np.int32).max
        first = np.full(episode.max() + 1, never)
        np.minimum.at(first, episode[self.is_decided], step[self.is_decided])
        since = step - first[episode]
        return self._regrouped(since >= 0, episode * never + since // (every or never))

    def _regrouped(self, kept: Flags, episode: Ints) -> Sampled:
        """The parts of one episode stay one unit."""
        table = self.piece.table[self.episodes.row[kept]].with_columns(
            pl.Series(EPISODE, np.unique(episode[kept], return_inverse=True)[1]),
            pl.Series(UNIT, self.episodes.episode[kept]),
        )
        roles = {"episode": EPISODE, "unit": self.roles.unit or UNIT}
        spec, piece = self.stretch.spec.model_copy(update=roles), Piece(table)
        return Sampled(replace(self.stretch, spec=spec, rows=piece), piece)

    @property
    def _is_complete(self) -> Flags:
        """Whether each row is complete, in the user's order."""
        may_be_blank = self.stretch.spec.missing_rewards != "error"
        is_in = self._has(self.roles.action) & (may_be_blank | self._has(self.roles.reward))
        return np.asarray(is_in & self.piece.table[DECIDED].to_numpy())

    def _has(self, column: str) -> Flags:
        return values.scalars(self._log.column(column)).is_not_null().to_numpy()
