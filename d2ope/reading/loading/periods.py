"""The log's time in parts with about as many rows each, for the check of drift."""

from __future__ import annotations

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.loading.unused import as_times, spare_columns
from d2ope.reading.logs.columns.clocks import clock_column
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.logs.windows import FOLLOWED_SHARE
from d2ope.reading.tables import values
from d2ope.util.arrays import Floats, Ints, some_of

# Among the conventions of `Notes`: the times of the first and the last decision, the seconds from
# one decision to the next, and the column that was taken for `time` although nobody named it.
DATES, MEAN_WAIT, UNNAMED_TIME = "dates", "mean wait", "unnamed time"
PERIODS = 10
ROWS_FOR_EDGES = 20_000
ROWS_TO_FIND_A_TIME = 500
# A column that is blank more often records an outcome, such as the time of a purchase.
LEAST_FILLED = 0.95


def find_periods(
    decisions: Decisions, arranged: Arranged, packed: pl.Series | None, notes: Notes
) -> tuple[Ints | None, tuple[str, ...]]:
    """Each transition's period, and when each period begins."""
    times = _named_times(decisions, arranged, notes)
    if times is None:
        times = _unnamed_times(decisions, arranged, packed, notes)
    if times is None:
        return None, ()
    ticks = clock_column(decisions.log, times).cast(pl.Float64).to_numpy()[arranged.episodes.row]
    last = notes.settled("last fair time", lambda: _last_fair_time(ticks, arranged))
    ticks = np.where(ticks <= last, ticks, np.nan)[arranged.usable]
    rows = arranged.episodes.row[arranged.usable]
    edges, starts = notes.settled("periods", lambda: _periods(ticks, times.gather(rows)))
    if len(starts) < 2:
        return None, ()
    period = np.where(np.isnan(ticks), -1, np.searchsorted(edges[1:], ticks, side="right"))
    return period.astype(np.int8), starts


def _named_times(decisions: Decisions, arranged: Arranged, notes: Notes) -> pl.Series | None:
    log, roles = decisions.log, decisions.roles
    name = roles.time or roles.step
    if name is None or (roles.time is None and log.column(name).dtype.is_numeric()):
        return None
    column = values.scalars(log.column(name))
    holds_dates = isinstance(column.dtype, pl.Date | pl.Datetime)
    if roles.time is None and not holds_dates:
        return None
    clock, row = clock_column(log, column), arranged.episodes.row
    notes.tally(_refuse_blank_times, name, known=clock.gather(row[arranged.usable]).count())
    decided = row[arranged.counts]
    notes.tally(_settle_dates, ends=_first_and_last(clock.gather(decided), column.gather(decided)))
    if holds_dates:
        _tally_waits(clock, arranged, notes)
    return column


def _unnamed_times(
    decisions: Decisions, arranged: Arranged, packed: pl.Series | None, notes: Notes
) -> pl.Series | None:
    """Blank where a database did not hand the column over."""
    frame = decisions.log.frame
    name = notes.settled(UNNAMED_TIME, lambda: _only_time(decisions, arranged, packed))
    if name is None:
        return None
    rows = np.arange(frame.height) if name in frame else _handed_over(packed, frame.height)
    found = [as_times(one) for one in spare_columns(frame, packed, rows, only=name)]
    if not found or found[0] is None:
        return None
    return found[0].clear(frame.height).scatter(rows, found[0])


def _only_time(decisions: Decisions, arranged: Arranged, packed: pl.Series | None) -> str | None:
    """The one unused column of times, or the only one of them that moves within episodes."""
    frame, episodes = decisions.log.frame, arranged.episodes
    places = np.flatnonzero(np.isin(episodes.row, _handed_over(packed, frame.height)))
    places = places[:ROWS_TO_FIND_A_TIME]
    unused = spare_columns(frame, packed, episodes.row[places], decisions.roles.columns)
    times = [
        one
        for one in map(as_times, unused)
        if one is not None and one.count() >= LEAST_FILLED * len(places)
    ]
    if len(times) > 1:
        goes_on = pl.Series(episodes.is_followed[places])
        times = [one for one in times if (one.shift(-1) != one).filter(goes_on).any()]
    return times[0].name if len(times) == 1 else None


def _handed_over(packed: pl.Series | None, rows: int) -> Ints:
    return np.arange(rows) if packed is None else np.flatnonzero(packed.is_not_null().to_numpy())


def _last_fair_time(ticks: Floats, arranged: Arranged) -> float:
    """Within one wait of the export, a row that ends is kept and a row that goes on is lost."""
    episodes = arranged.episodes
    is_lost = arranged.counts & ~arranged.successors.is_known & ~episodes.terminated
    waits = np.diff(ticks)[episodes.is_followed[:-1]]
    waits = waits[~np.isnan(waits)]
    if arranged.by_step is None or not is_lost.any() or not len(waits):
        return np.inf
    last = np.nanmax(ticks) - np.quantile(waits, FOLLOWED_SHARE, method="higher")
    return float(max(last, np.nanmedian(ticks)))


def _refuse_blank_times(notes: Notes, name: str, known: int) -> None:
    if not known:
        raise InputError(f"`time` is {name!r}, which is blank in every row. Name another column.")


def _periods(ticks: Floats, times: pl.Series) -> tuple[Floats, tuple[str, ...]]:
    known = np.flatnonzero(~np.isnan(ticks))
    if not len(known):
        return ticks[:0], ()
    known = some_of(known, ROWS_FOR_EDGES)
    in_order = known[np.argsort(ticks[known], kind="stable")]
    firsts = in_order[np.arange(PERIODS) * len(in_order) // PERIODS]
    firsts = firsts[np.unique(ticks[firsts], return_index=True)[1]]
    return ticks[firsts], tuple(map(_as_written, times.gather(firsts)))


def _first_and_last(clock: pl.Series, times: pl.Series) -> list[tuple[float, str]]:
    ends = [at for at in (clock.arg_min(), clock.arg_max()) if at is not None]
    return [(clock[at], _as_written(times[at])) for at in ends]


def _settle_dates(notes: Notes, ends: list[tuple[float, str]]) -> None:
    notes.conventions[DATES] = (min(ends)[1], max(ends)[1]) if ends else None


def _tally_waits(microseconds: pl.Series, arranged: Arranged, notes: Notes) -> None:
    row, places = arranged.episodes.row, np.flatnonzero(arranged.episodes.is_followed)
    waits = (microseconds.gather(row[places + 1]) - microseconds.gather(row[places])) / 1e6
    notes.tally(_settle_mean_wait, seconds=waits.sum(), waits=waits.count())


def _settle_mean_wait(notes: Notes, seconds: float, waits: int) -> None:
    # Rounded, so that it does not depend on the order in which partitions were added.
    notes.conventions[MEAN_WAIT] = float(f"{seconds / waits:.4g}") if seconds > 0 else None


def _as_written(moment: object) -> str:
    return str(moment).removesuffix(" 00:00:00")
