"""Cutting a window out of a log without biasing it.

Keeping just the rows inside the window would make every episode under way look like a new one, and
would keep a row that terminated at the edge while losing its neighbours that went on. So episodes
keep their earlier rows, which mark true starts, and the last `lag` serves only as next states.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.core.schedules import Window, shifted
from d2ope.errors import InputError
from d2ope.reading.logs.episodes import group_codes
from d2ope.reading.logs.roles import Roles, find_roles
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables import limits, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Ints

FOLLOWED_SHARE = 0.99
_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Span:
    """What a window was found to hold.

    Attributes:
        newest: When the last decision before the window's end was made.
    """

    newest: datetime | None
    window: Window
    lag: timedelta
    decisions: int

    def require_rows(self) -> None:
        if self.decisions < limits.LEAST_TRANSITIONS:
            newest = f"{self.newest:%Y-%m-%d %H:%M}" if self.newest else "none"
            raise InputError(
                f"The window {self.window}, less a lag of {self.lag}, holds "
                f"{self.decisions:,} decisions, and at least {limits.LEAST_TRANSITIONS} are "
                f"needed. The newest before its end: {newest}. Check that the log is being "
                "written, or lengthen the window."
            )


@dataclass(frozen=True)
class Cut(Span):
    """The rows that a window needs, and which of them were decided in it.

    Attributes:
        kept: Which of the log's rows `frame` has.
        blanked: The columns of `frame` from which the last rows' outcomes were taken out.
    """

    frame: pl.DataFrame
    kept: Flags
    blanked: list[pl.Series]
    decided: Flags


def cut(
    frame: pl.DataFrame, spec: LogSpec, gamma: float, window: Window, numbers: Ints | None = None
) -> Cut:
    """`frame` must have its derived columns. If it is a piece of the log, it has `numbers`."""
    log = Rows(frame, "the log", numbers=numbers)
    roles, clock = find_roles(log, spec, Notes()), _Clock.of(log, window)
    kept, inside, episode = _needed_rows(log, roles, clock, gamma > 0 or spec.history > 0)
    ticks, lag = clock.ticks[kept], window.lag
    if lag is None:
        waits = _waits(ticks, episode[kept]) if gamma > 0 else ticks[:0]
        lag = usual_wait(np.sort(waits), len(waits))
    waiting = ticks >= clock.at(shifted(window.end, -lag))
    frame, decided = frame.filter(kept), inside[kept] & ~waiting
    rows = (
        Rows(frame, "the window")
        if numbers is None
        else Rows(frame, log.title, numbers=numbers[kept])
    )
    # Every piece is rewritten, so that they keep the same types.
    blanked = without_outcomes(rows, roles, waiting) if waiting.any() or numbers is not None else []
    return Cut(
        clock.newest,
        window,
        lag,
        int(decided.sum()),
        frame.with_columns(blanked),
        kept,
        blanked,
        decided,
    )


def waits_in(
    frame: pl.DataFrame, spec: LogSpec, gamma: float, window: Window, numbers: Ints | None
) -> Ints:
    """Between the rows that `cut` would keep."""
    log = Rows(frame, "the log", numbers=numbers)
    clock = _Clock.of(log, window)
    kept, _, episode = _needed_rows(log, find_roles(log, spec, Notes()), clock, gamma > 0)
    return _waits(clock.ticks[kept], episode[kept])


def _needed_rows(
    log: Rows, roles: Roles, clock: _Clock, needs_past: bool
) -> tuple[Flags, Flags, Ints]:
    """The rows that a window needs, those that lie inside it, and each needed row's episode."""
    window, episode = clock.window, np.zeros(len(log), dtype=np.int64)
    before_end = clock.ticks < clock.at(window.end)
    inside = before_end & (clock.ticks >= clock.at(window.start)) if window.start else before_end
    if not needs_past:
        return inside, inside, episode
    if roles.episode is None:
        return before_end, inside, episode
    episode[before_end] = group_codes(replace(log, index=np.flatnonzero(before_end)), roles.episode)
    return before_end & np.isin(episode, episode[inside]), inside, episode


@dataclass(frozen=True)
class _Clock:
    """Microseconds. Times with no zone stay as the wall clock of the window's zone shows them."""

    ticks: Ints
    has_zone: bool
    window: Window

    @classmethod
    def of(cls, log: Rows, window: Window) -> _Clock:
        column = values.scalars(log.column(window.time, "`window.time`"))
        if len(log) and not isinstance(column.dtype, pl.Date | pl.Datetime):
            raise InputError(
                f"`window.time` is {column.name!r}, which holds {column.dtype} and not dates or "
                "times. Convert it in a query, for example with to_timestamp()."
            )
        log.refuse(column, column.is_null(), "A window needs the time of every row.")
        ticks = values.as_numbers(log, column).cast(pl.Int64).to_numpy()
        return cls(ticks, bool(getattr(column.dtype, "time_zone", None)), window)

    @property
    def newest(self) -> datetime | None:
        earlier = self.ticks[self.ticks < self.at(self.window.end)]
        return self.moment(earlier.max()) if len(earlier) else None

    def at(self, moment: datetime) -> int:
        return ((moment if self.has_zone else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND

    def moment(self, ticks: int) -> datetime:
        moment, zone = _EPOCH + int(ticks) * _MICROSECOND, self.window.end.tzinfo
        return moment.astimezone(zone) if self.has_zone else moment.replace(tzinfo=zone)


def _waits(ticks: Ints, episode: Ints) -> Ints:
    order = np.lexsort((ticks, episode))
    return np.asarray(np.diff(ticks[order])[np.diff(episode[order]) == 0])


def usual_wait(longest: Ints, count: int) -> timedelta:
    """The time within which 99% of rows are followed by the next.

    Of `count` waits, `longest` has at least the longest 1%, in rising order.
    """
    if not count:
        return timedelta(0)
    return int(longest[math.ceil((count - 1) * FOLLOWED_SHARE) - count]) * _MICROSECOND


def without_outcomes(log: Rows, roles: Roles, waiting: Flags) -> list[pl.Series]:
    """What followed the last rows may be filled in later, and must not change a rerun."""
    rows = np.flatnonzero(waiting)
    blanked = {
        name: values.as_floats(log, log.column(name)).clone().scatter(rows, None)
        for name in (roles.reward, *roles.outcomes)
    }
    if roles.terminated is not None:
        flags = values.as_flags(log, log.column(roles.terminated))
        flags = flags if flags.eq(False).any() else flags.fill_null(False)
        blanked[roles.terminated] = flags.clone().scatter(rows, False)
    return [column.alias(name) for name, column in blanked.items()]
