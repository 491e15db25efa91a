"""The time between decisions: discounting by it, and what a cut on the calendar does to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.schedules import parse_duration
from d2ope.errors import InputError
from d2ope.reading.logs.columns.clocks import clock_column, read_clock
from d2ope.reading.logs.episodes import Episodes, intervals_of
from d2ope.reading.tables import names, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats

# A discount of exactly 0 would pass for a termination.
LEAST_DISCOUNT = 1e-12
MOST_LEFT_OUT = 0.5


@dataclass(frozen=True)
class Waits:
    """The wait after each row in episode order, in the units of the step column.

    Attributes:
        wait: Until the next decision, or NaN if the log does not show it.
        clock: Since a fixed moment, and `elapsed` since the episode began.
    """

    wait: Floats
    clock: Floats
    elapsed: Floats

    @classmethod
    def of(cls, log: Rows, step: str, episodes: Episodes, notes: Notes) -> Waits:
        ticks = read_clock(log, step)[episodes.row]
        wait = np.where(episodes.is_followed, np.append(intervals_of(ticks), np.nan), np.nan)
        after = replace(log, prefix=names.NEXT)
        if after.has(step):
            column = clock_column(after, after.column(step))
            stated = (column - clock_column(log, log.column(step))).to_numpy().astype(float)
            goes_on = np.zeros(len(log), dtype=bool)
            goes_on[episodes.row] = ~episodes.terminated
            log.refuse(
                after.column(step),
                (stated <= 0) & goes_on,
                f"That is a wait of zero or less. The next decision must come after {step!r}.",
            )
            wait = np.where(np.isnan(stated[episodes.row]), wait, stated[episodes.row])
        clock = ticks.astype(float) - float(notes.settled("clock origin", ticks.min))
        began = clock[episodes.is_first][np.cumsum(episodes.is_first) - 1]
        return cls(wait, clock, clock - began)

    def discounts(self, gamma: float, span: float) -> Floats:
        """γ^(wait / span)."""
        discount: Floats = np.maximum(gamma ** (self.wait / span), LEAST_DISCOUNT)
        return discount

    def near_calendar_cut(self, episodes: Episodes, has_next: Flags, notes: Notes) -> Flags | None:
        """The decisions within the longest wait of the time at which logging stopped.

        There a long wait is lost more often than a short one, so none of them can count.
        """
        is_cut = episodes.is_last & ~episodes.terminated & ~has_next
        found = notes.settled("calendar cut", lambda: self._calendar_cut(episodes, is_cut))
        return None if found is None else np.asarray(getattr(self, found[0]) > found[1])

    def _calendar_cut(self, episodes: Episodes, is_cut: Flags) -> tuple[str, float] | None:
        """The clock on which logging stopped, and the last time on it that counts."""
        known = self.wait[~np.isnan(self.wait)]
        if not len(known) or np.ptp(known) == 0 or not is_cut.any():
            return None
        # Logging may stop on one date, or a fixed time after each episode began.
        for name, clock in (("clock", self.clock), ("elapsed", self.elapsed)):
            is_near = clock > (last := clock.max() - known.max())
            under_way = len(np.unique(episodes.episode[is_near]))
            if 2 * (is_cut & is_near).sum() >= max(is_cut.sum(), under_way / 2):
                return name, float(max(last, np.quantile(clock, 1 - MOST_LEFT_OUT)))
        return None


def span_of(option: str, span: float | str, log: Rows, name: str) -> float:
    """An option's span in the units of a column's clock."""
    holds_times = values.scalars(log.column(name)).dtype.is_temporal()
    if holds_times != isinstance(span, str):
        kind, example = ("times", 'a span such as "1d"') if holds_times else ("numbers", "a number")
        raise InputError(f"`{option}` is {span!r}, and {name!r} holds {kind}. Give {example}.")
    return parse_duration(span) / timedelta(microseconds=1) if isinstance(span, str) else span
