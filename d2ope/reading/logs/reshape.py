"""What `history` and `horizon` add to the state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.core.transitions import StateColumn, States
from d2ope.reading.logs.columns.encoding import Scaling
from d2ope.reading.logs.episodes import Episodes
from d2ope.reading.logs.states import with_column
from d2ope.util.arrays import Flags, Floats, Ints


def previous_rows(episodes: Episodes, is_separate: Flags, entries: int) -> Ints:
    """For each stored state, the row whose decision led to it, or -1 if there is none."""
    previous = np.full(entries, -1)
    followed, separate = np.flatnonzero(episodes.is_followed), np.flatnonzero(is_separate)
    previous[followed + 1] = followed
    previous[len(episodes) : len(episodes) + len(separate)] = separate
    return previous


def with_history(states: States, outcomes: States, previous: Ints, length: int) -> States:
    """Add the state, action and reward of the last `length` rows. Before a start they are missing.

    `outcomes` holds each row's action and reward.
    """
    blocks, columns = [states.values], list(states.columns)
    earlier = previous
    for lag in range(1, length + 1):
        for table in (states, outcomes):
            blocks.append(np.where(earlier[:, None] < 0, np.nan, table.values[earlier]))
            columns += [
                replace(column, name=f"{column.name}_lag{lag}", offers=None)
                for column in table.columns
            ]
        earlier = np.where(earlier < 0, -1, previous[earlier])
    return States(np.hstack(blocks, dtype=np.float32), tuple(columns))


def has_whole_history(episodes: Episodes, length: int) -> Flags:
    """False just after a gap, where blank history would make a row look like a start."""
    position = np.arange(len(episodes))
    run_begins = np.append(True, ~episodes.is_followed[:-1])
    run_length = position - np.maximum.accumulate(np.where(run_begins, position, 0))
    return np.asarray(run_length >= np.minimum(episodes.step, length))


def with_clock(states: States, episodes: Episodes, previous: Ints, notes: Notes) -> States:
    """Add the number of steps taken, on which the value of a fixed horizon depends."""
    taken: Floats = np.where(previous < 0, 0.0, episodes.step[previous] + 1.0)
    taken[: len(episodes)] = episodes.step
    scaling = notes.settled("clock", lambda: Scaling.of(pl.Series(taken[: len(episodes)])))
    column = StateColumn("steps_taken", scaling.shift, scaling.scale)
    return with_column(states, column, scaling(pl.Series(taken)))
