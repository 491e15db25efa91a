"""Gather what the checks on a log's meaning need, while the table is still at hand."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import polars as pl

from d2ope.core.audit import Groupings, SampledDecisions
from d2ope.core.notes import Notes
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.reading.loading.end_flags import find_end_flag, warn_of_end_flag
from d2ope.reading.loading.unused import find_groupings, plain_values, sample_unused
from d2ope.reading.logs.columns.clocks import clock_column
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.tables import values
from d2ope.util.arrays import Floats, Ints, some_of

# Among the conventions of `Notes`: the times of the first and the last decision, and the seconds
# from one decision to the next.
DATES, MEAN_WAIT = "dates", "mean wait"
PERIODS = 10
ROWS_OF_EACH_KIND = 20_000


def look_at_unused(
    decisions: Decisions,
    arranged: Arranged,
    packed: pl.Series | None,
    of_policies: Collection[str],
    gamma: float,
    notes: Notes,
) -> Groupings:
    """Warn of an end flag that was not named, and give the columns that could be ids."""
    frame, roles = decisions.log.frame, decisions.roles
    unused = sample_unused(frame, packed, {*roles.columns, *of_policies}, arranged)
    if gamma > 0:
        episodes = arranged.episodes[unused.places]
        state = [plain_values(frame[name].gather(episodes.row)) for name in roles.state]
        flag = find_end_flag(
            [*unused.columns, *(column for column in state if column is not None)],
            is_open=arranged.counts[unused.places] & ~episodes.terminated & ~episodes.truncated,
            is_last=arranged.episodes.is_last[unused.places],
            step=episodes.step,
        )
        if flag:
            warn_of_end_flag(flag, roles.terminated is not None, notes)
    return find_groupings(unused, arranged, "unit" if gamma or roles.episode else "episode")


def sample_decisions(
    decisions: Decisions, arranged: Arranged, log: Transitions
) -> SampledDecisions | None:
    if not len(log):
        return None
    episodes = arranged.episodes
    is_left_out = arranged.counts & ~arranged.successors.is_known & ~episodes.terminated
    is_left_out &= decisions.has_action[episodes.row] & (log.gamma > 0)
    kinds = [np.flatnonzero(arranged.usable), np.flatnonzero(is_left_out)]
    kept, left_out = (some_of(places, ROWS_OF_EACH_KIND) for places in kinds)
    places = np.concatenate([kept, left_out])
    rows = episodes.row[places]
    weight = np.repeat(
        [len(kinds[0]) / len(kept), len(kinds[1]) / max(len(left_out), 1)],
        [len(kept), len(left_out)],
    )
    if decisions.weight is not None:
        weight *= decisions.weight[rows]
    propensity = None
    is_known = log.propensity is not None and not np.isnan(log.propensity).any()
    if is_known and log.action_range is None:
        column = decisions.log.column(decisions.roles.propensity or "")
        propensity = values.as_floats(decisions.log, column).to_numpy()[rows]
    return SampledDecisions(
        states=log.states[places],
        action=decisions.action[rows],
        rewards={name: reward.to_numpy()[rows] for name, reward in decisions.rewards.items()},
        propensity=propensity,
        weight=weight / weight[: len(kept)].sum(),
        episode=episodes.episode[places],
        terminated=episodes.terminated[places],
        left_out=is_left_out[places],
    )


def find_periods(
    decisions: Decisions, arranged: Arranged, notes: Notes
) -> tuple[Ints | None, tuple[str, ...]]:
    """Cut the log's time into parts with about as many rows. Gives each one's start too."""
    log, roles = decisions.log, decisions.roles
    name = roles.time or roles.step
    if name is None or (roles.time is None and log.column(name).dtype.is_numeric()):
        return None, ()
    column = values.scalars(log.column(name))
    if roles.time is None and not isinstance(column.dtype, pl.Date | pl.Datetime):
        return None, ()
    rows = arranged.episodes.row[arranged.usable]
    clock = clock_column(log, column)
    numbers = clock.gather(rows)
    notes.tally(_refuse_blank_times, name, known=numbers.count())
    ticks = numbers.cast(pl.Float64).to_numpy()
    decided = arranged.episodes.row[arranged.counts]
    notes.tally(_settle_dates, ends=_first_and_last(clock.gather(decided), column.gather(decided)))
    if isinstance(column.dtype, pl.Date | pl.Datetime):
        _tally_waits(clock, arranged, notes)
    edges, starts = notes.settled("periods", lambda: _periods(ticks, column.gather(rows)))
    if len(starts) < 2:
        return None, ()
    period = np.where(np.isnan(ticks), -1, np.searchsorted(edges[1:], ticks, side="right"))
    return period.astype(np.int8), starts


def _refuse_blank_times(notes: Notes, name: str, known: int) -> None:
    if not known:
        raise InputError(f"`time` is {name!r}, which is blank in every row. Name another column.")


def _periods(ticks: Floats, times: pl.Series) -> tuple[Floats, tuple[str, ...]]:
    known = np.flatnonzero(~np.isnan(ticks))
    if not len(known):
        return ticks[:0], ()
    known = some_of(known, ROWS_OF_EACH_KIND)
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
