"""The step column as numbers that rise evenly with time."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import polars as pl
from numpy.typing import NDArray

from d2ope.reading.tables import values
from d2ope.reading.tables.rows import Rows

Clock = NDArray[Any]
FIRST_YEAR, LAST_YEAR = 1900, 2199
# The unit of a code such as 20251231, by its number of digits.
_UNITS = {
    8: timedelta(days=1),
    10: timedelta(hours=1),
    12: timedelta(minutes=1),
    14: timedelta(seconds=1),
}


def read_clock(log: Rows, name: str) -> Clock:
    column = clock_column(log, log.column(name))
    log.refuse(
        column,
        column.is_null() | ~column.is_finite(),
        "Every row needs a number or a time that orders it within its episode.",
    )
    return column.to_numpy()


def clock_column(log: Rows, column: pl.Series) -> pl.Series:
    """Times count microseconds. A code for a date, such as 202512, counts in its own unit."""
    numbers = values.as_numbers(log, column)
    if values.scalars(column).dtype.is_temporal() or not numbers.is_finite().all():
        return numbers
    distinct = numbers.drop_nulls().unique()
    counts = _decoded(distinct) if len(distinct) else None
    return numbers if counts is None else numbers.replace_strict(distinct, counts, default=None)


def _decoded(codes: pl.Series) -> pl.Series | None:
    if not codes.is_between(1, 1e14).all():
        return None
    whole = codes.cast(pl.Int64)
    if (codes != whole).any():
        # 01.2026, or 2026.01.
        digits = ((codes - whole) * 10_000).round().cast(pl.Int64)
        if ((codes - whole) * 10_000 - digits).abs().gt(0.05).any():
            return None
        months = _counted(digits, whole, 12)
        if months is None and (digits % 100 == 0).all():
            return _counted(whole, digits // 100, 12)
        return months
    for base, periods in ((10, 4), (100, 12)):
        if (found := _counted(whole // base, whole % base, periods)) is not None:
            return found
    text = whole.cast(pl.String)
    if _counted(whole // 100, whole % 100, 53) is not None:
        return _since_1970((text + "1").str.to_date("%G%V%u", strict=False), timedelta(weeks=1))
    length = len(text[0])
    if length not in _UNITS or (text.str.len_chars() != length).any():
        return None
    if not text.str.head(4).cast(pl.Int64).is_between(FIRST_YEAR, LAST_YEAR).all():
        return None
    times = text.str.pad_end(14, "0").str.to_datetime("%Y%m%d%H%M%S", strict=False)
    return _since_1970(times, _UNITS[length])


def _counted(year: pl.Series, period: pl.Series, periods: int) -> pl.Series | None:
    fits = year.is_between(FIRST_YEAR, LAST_YEAR).all() and period.is_between(1, periods).all()
    return year * periods + period if fits else None


def _since_1970(times: pl.Series, unit: timedelta) -> pl.Series | None:
    return None if times.has_nulls() else times.dt.epoch("s") // int(unit.total_seconds())
