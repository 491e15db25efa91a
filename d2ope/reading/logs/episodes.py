"""Rows put in order: which episode each belongs to, and which row follows which."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.logs.columns.clocks import Clock, read_clock
from d2ope.reading.logs.roles import Roles, unread_end_flags
from d2ope.reading.tables import cells, names, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats, Ints
from d2ope.util.text import quoted

# Steps count as evenly spaced if this share of them is within the tolerance of the usual one.
# The tolerance takes in jitter, daylight saving and the lengths of months.
_EVEN_SHARE = 0.6
_TOLERANCE = 0.11
_LONGEST_GAP = 1_000_000


@dataclass(frozen=True)
class Episodes:
    """The log's rows, episode by episode and in order within each.

    Attributes:
        row: Its place in the user's table.
        step: Decisions since the episode began, those that a gap hides included.
    """

    row: Ints
    episode: Ints
    step: Ints
    terminated: Flags
    truncated: Flags

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Ints | Flags) -> Episodes:
        return Episodes(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def is_first(self) -> Flags:
        return np.asarray(self.step == 0)

    @property
    def is_last(self) -> Flags:
        return np.append(self.is_first[1:], True)

    @property
    def is_followed(self) -> Flags:
        """Whether the next row is the very next decision of the same episode."""
        return np.append(np.diff(self.step) == 1, False)


def group_codes(log: Rows, name: str) -> Ints:
    """A number from 0 for each value of an episode or unit column."""
    column = plain_ids(log.column(name))
    _refuse_rounded_ids(log, column)
    log.refuse(column, column.is_null(), "Every row needs one. Fill it in, or remove the row.")
    return (column.rank("dense").cast(pl.Int64) - 1).to_numpy()


def plain_ids(column: pl.Series) -> pl.Series:
    if values.is_text(column):
        return cells.without(column.cast(pl.String).str.strip_chars(), cells.MISSING)
    return values.scalars(column)


def _refuse_rounded_ids(log: Rows, column: pl.Series) -> None:
    """A spreadsheet shows a long number to 6 digits and keeps 15, and so merges its neighbours."""
    if column.dtype == pl.String:
        is_rounded = column.str.contains(r"^\d([.,]\d{1,5})?E\+(1[1-9]|[2-9]\d)$")
    elif column.dtype.is_numeric() and (is_rounded := column.cast(pl.Float64) >= 1e11).any():
        ids = column.filter(is_rounded).unique().sort().head(10_000).to_list()
        written = [f"{one:.14e}" if isinstance(one, float) else str(one) for one in ids]
        digits = max(len(text.partition("e")[0].replace(".", "").rstrip("0")) for text in written)
        unit = 10.0 ** (len(f"{ids[-1]:.0f}") - 15)
        are_close = len(ids) == 1 or min(b - a for a, b in pairwise(ids)) <= 100 * unit
        is_exact_to_15 = all(
            float(text) == float(one) for text, one in zip(written, ids, strict=True)
        )
        is_shown_to_6 = column.dtype.is_float() and digits <= 6 and is_exact_to_15
        if not (is_shown_to_6 or (digits == 15 and is_exact_to_15 and unit > 1 and are_close)):
            return
    else:
        return
    log.refuse(
        column,
        is_rounded,
        "A spreadsheet seems to have rounded these ids, which merges different ones. Export them "
        "again from their source, as text.",
    )


def single_decisions(log: Rows, roles: Roles, keys: Sequence[NDArray[Any]]) -> Episodes:
    """The episodes when gamma is 0, which only say which rows belong together."""
    row: Ints = np.arange(len(log))
    episode = row
    if roles.episode is not None:
        episode = group_codes(log, roles.episode)
        clocks = [] if roles.step is None else [read_clock(log, roles.step)]
        row = sort_order(episode, *clocks, *keys)
    step = _steps(episode[row], np.ones(len(log), dtype=np.int64))
    return Episodes(row, episode[row], step, *np.zeros((2, len(log)), dtype=bool))


def loose_transitions(log: Rows, roles: Roles, has_action: Flags, notes: Notes) -> Episodes:
    """Rows that carry their own next state need no order, once a reference gives the starts."""
    terminated, truncated = _end_flags(log, roles, has_action, notes)
    notes.note(
        "independent_rows",
        "The log has no episode column, so its rows were treated as independent transitions. "
        "If they come from episodes, name the column with `episode`.",
    )
    row = np.arange(len(log))
    return Episodes(row, row, np.zeros_like(row), terminated, truncated)


def sequences(
    log: Rows, roles: Roles, has_action: Flags, gaps: str | None, notes: Notes
) -> Episodes:
    terminated, truncated = _end_flags(log, roles, has_action, notes)
    clock = None if roles.step is None else read_clock(log, roles.step)
    if roles.episode is None:
        episode = _episodes_in_file_order(log, roles, terminated | truncated, clock, notes)
    else:
        episode = group_codes(log, roles.episode)
    row = sort_order(episode) if clock is None else sort_order(episode, clock)
    continues = np.diff(episode[row]) == 0
    strides = np.ones(len(log), dtype=np.int64)
    if clock is None:
        _doubt_file_order(log, roles, row, continues, notes)
    else:
        intervals = intervals_of(clock[row])[continues]
        _refuse_repeats(log, roles, row[1:][continues][intervals == 0])
        strides[1:][continues] = _strides(intervals, gaps, notes)
    _refuse_rows_after_end(log, row[:-1], row[1:], continues & terminated[row[:-1]])
    # Where logging stopped and began again, the next row is not known to be the next decision.
    strides[1:] = np.maximum(strides[1:], 1 + (continues & truncated[row[:-1]]))
    return Episodes(
        row, episode[row], _steps(episode[row], strides), terminated[row], truncated[row]
    )


def sort_order(*keys: NDArray[Any]) -> Ints:
    """The stable order by the first key, then the second, and so on."""
    frame = pl.DataFrame({str(place): key for place, key in enumerate(keys)})
    order = frame.select(pl.arg_sort_by(frame.columns, maintain_order=True))
    return order.to_series().cast(pl.Int64).to_numpy()


def _steps(episode: Ints, strides: Ints) -> Ints:
    total = np.cumsum(strides)
    is_first = np.append(True, np.diff(episode) != 0)
    return np.asarray(total - np.maximum.accumulate(np.where(is_first, total, 0)))


def intervals_of(clock: Clock) -> Floats:
    """Integers are subtracted exactly: a float cannot tell neighbouring nanoseconds apart."""
    with np.errstate(over="ignore"):
        difference = np.diff(clock)
    return (difference.view(np.uint64) if clock.dtype == np.int64 else difference).astype(float)


def _end_flags(log: Rows, roles: Roles, has_action: Flags, notes: Notes) -> tuple[Flags, Flags]:
    if roles.terminated is None:
        taken = [*roles.state, roles.truncated, roles.action, roles.reward]
        for name in unread_end_flags(log.frame, taken):
            raise InputError(
                f"Does column {name!r} mean `terminated` or `truncated`? If the episode really "
                f"ended there and no reward can follow, set `terminated` to {quoted(name)}. "
                "If only the logging stopped, as at a time limit, set `truncated` to "
                f"{quoted(name)}. If it mixes the two, split it into two columns."
            )
    terminated = _flags(log, roles.terminated, has_action)
    truncated = _flags(log, roles.truncated, has_action)
    is_done = names.plain(roles.terminated or "") in names.DONE
    if is_done and truncated.any() and terminated[truncated].all():
        notes.warn(
            "done_includes_truncated",
            f"{roles.terminated!r} is true wherever {roles.truncated!r} is, so those episodes "
            "count as terminated. If only their logging stopped, give `terminated` a column that "
            "is false there.",
        )
    return terminated, truncated


def _flags(log: Rows, name: str | None, has_action: Flags) -> Flags:
    if name is None:
        return np.zeros(len(log), dtype=bool)
    flags = values.as_flags(log, log.column(name))
    # A sheet may mark only the ends. Beside explicit falses, a blank could be either.
    if not flags.all():
        log.refuse(flags, flags.is_null().to_numpy() & has_action, "Set it to true or false.")
    return flags.fill_null(False).to_numpy()


def _episodes_in_file_order(
    log: Rows, roles: Roles, ends: Flags, clock: Clock | None, notes: Notes
) -> Ints:
    alike = names.like_role("episode", log.frame.columns) + names.like_role(
        "unit", log.frame.columns
    )
    remedy = "Name the column with `episode`" + (f" (is it {alike[0]!r}?)" if alike else "")
    if not ends.any():
        if clock is None or len(np.unique(clock)) < len(clock):
            raise InputError(
                f"The log has no column 'episode_id' and no end flags, so its episodes cannot be "
                f"told apart. {remedy}, or set `gamma` to 0 if each row is a decision on its own. "
                "Rows with `next_` columns need no episodes if a `reference` gives the starts."
            )
        is_counter = not alike and np.ptp(intervals_of(np.sort(clock))) == 0
        notes.warn(
            "one_trajectory",
            f"The log has no episode column, so it was read as one trajectory. {remedy} if not.",
            "ok" if is_counter else "caution",
        )
        return np.zeros(len(log), dtype=np.int64)
    begins = np.append(True, ends[:-1])
    if clock is not None and roles.step is not None:
        falls = np.append(False, clock[1:] <= clock[:-1]) & ~begins
        log.refuse(
            log.column(roles.step),
            falls & (clock != clock.min()),
            f"With no episode column the rows must be in order, and this one is not. {remedy}.",
        )
        begins |= falls
    notes.warn(
        "episodes_in_file_order",
        "The log has no episode column, so its episodes were read in file order, each up to an "
        f"end flag. {remedy} if their rows are mixed.",
        "caution" if alike else "ok",
    )
    return np.asarray(np.cumsum(begins) - 1)


def _doubt_file_order(log: Rows, roles: Roles, row: Ints, continues: Flags, notes: Notes) -> None:
    """With no step column the file's order is used. Warn if a time column contradicts it."""
    spare = [column for column in log.frame.columns if column not in roles.state]
    for name in names.like_role("step", spare):
        column = log.frame[name]
        if column.dtype.is_numeric() or column.dtype.is_temporal():
            falls = (column.gather(row[1:]) < column.gather(row[:-1])).fill_null(False)
            if (falls.to_numpy() & continues).any():
                notes.warn(
                    "rows_out_of_order",
                    f"The log has no step column, so rows were taken in file order, but {name!r} "
                    "runs backwards within episodes. If it is the time, set `step` to "
                    f"{quoted(name)}.",
                    "unreliable",
                )
                return
    if roles.episode is not None and continues.any():
        notes.note(
            "steps_in_file_order",
            "The log has no step column, so each episode's rows were taken in file order.",
        )


def warn_of_late_starts(log: Rows, step: str, episodes: Episodes, notes: Notes) -> None:
    """Where most episodes count from 0 or 1, one that begins later has lost its start."""
    first_steps = read_clock(log, step)[episodes.row[episodes.is_first]]
    origin = notes.settled("first step", first_steps.min)
    late = int((first_steps > origin).sum())
    notes.tally(_judge_late_starts, origin, late=late, episodes=len(first_steps))


def _judge_late_starts(notes: Notes, origin: float, late: int, episodes: int) -> None:
    if origin in (0, 1) and 0 < late <= episodes / 2:
        notes.warn(
            "late_starts",
            f"{late:,} of {episodes:,} episodes begin after step {origin:g}, and their "
            "first rows still count as start states. If they were already under way, give the "
            "true starts as a `reference`.",
            "caution" if late > episodes / 10 else "ok",
        )


def _refuse_repeats(log: Rows, roles: Roles, repeated: Ints) -> None:
    if len(repeated):
        place = log.first_of(int(repeated.min()), len(repeated))
        raise InputError(
            f"The same episode and step are repeated in {place}. That is a wait of zero. Remove "
            f"duplicate rows, or give `step` a column finer than {roles.step!r}. If each user's "
            "episodes count from 1, join both into one id."
        )


def _refuse_rows_after_end(log: Rows, row: Ints, following: Ints, goes_on: Flags) -> None:
    if goes_on.any():
        first = int(following[goes_on].argmin())
        raise InputError(
            f"An episode goes on in {log.place(following[goes_on][first])} after it terminated "
            f"in {log.place(row[goes_on][first])}. Only an episode's last row can be terminated. "
            "Remove the later rows, or give them an episode of their own."
        )


def _strides(intervals: Floats, gaps: str | None, notes: Notes) -> Ints:
    """How many decisions each interval spans."""
    if not len(intervals) or gaps == "keep":
        return np.ones(len(intervals), dtype=np.int64)
    spacing = notes.settled("spacing", lambda: _spacing(intervals, gaps, notes))
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.ones(len(intervals)) if spacing is None else intervals / spacing
    return np.clip(np.rint(ratio), 1, _LONGEST_GAP).astype(np.int64)


def _spacing(intervals: Floats, gaps: str | None, notes: Notes) -> float | None:
    """The interval between decisions. Unless `gaps` says, only even spacing has gaps."""
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = intervals / usual
    if np.mean(np.abs(ratio - 1) <= _TOLERANCE) >= _EVEN_SHARE and np.mean(ratio <= 0.5) <= 0.01:
        return usual
    if gaps == "cut":
        # So many decisions are missing that only the shortest waits show the spacing.
        return float(np.quantile(intervals, 0.05, method="lower"))
    notes.note(
        "irregular_steps",
        "The steps are irregularly spaced. Each row counts as one step, so gamma discounts per "
        "decision. To discount by elapsed time, set `discount_per`. If decisions are missing in "
        'the long waits, set `gaps` to "cut".',
    )
    return None
