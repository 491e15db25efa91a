"""`lag`: the newest decisions, whose rewards are not yet complete."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.logs.columns.clocks import clock_column
from d2ope.reading.logs.roles import Roles
from d2ope.reading.logs.waits import span_of
from d2ope.reading.logs.windows import without_outcomes
from d2ope.reading.tables import limits, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags


def last_time(log: Rows, roles: Roles) -> float:
    return float(_clock(log, roles).to_numpy().max(initial=np.iinfo(np.int64).min))


def without_the_newest(
    log: Rows, roles: Roles, lag: float | str, last: float | None, notes: Notes
) -> tuple[Rows, Flags]:
    """The log with no outcomes in those rows, which serve only as next states, and which they are.

    `last` is the whole log's last time, where these rows are a part of it.
    """
    clock = _clock(log, roles)
    span = span_of("lag", lag, log, clock.name)
    is_new = clock.to_numpy() > (last_time(log, roles) if last is None else last) - span
    notes.tally(_refuse_too_long, lag, clock.name, complete=np.sum(~is_new))
    return replace(log, frame=log.frame.with_columns(without_outcomes(log, roles, is_new))), is_new


def _clock(log: Rows, roles: Roles) -> pl.Series:
    name = roles.time or roles.step
    column = None if name is None else values.scalars(log.column(name))
    if column is None or not (roles.time or isinstance(column.dtype, pl.Date | pl.Datetime)):
        raise InputError("`lag` needs the time of each decision. Name that column with `time`.")
    clock = clock_column(log, column).alias(column.name)
    log.refuse(column, clock.is_null() | ~clock.is_finite(), "`lag` needs the time of every row.")
    return clock


def _refuse_too_long(notes: Notes, lag: float | str, name: str, complete: int) -> None:
    if complete < limits.LEAST_TRANSITIONS:
        raise InputError(
            f"`lag` is {lag!r}, and {complete:,} rows lie that far before the last time in "
            f"{name!r}. At least {limits.LEAST_TRANSITIONS} are needed. Export a longer stretch of "
            "the log, or wait until more rewards are complete."
        )
