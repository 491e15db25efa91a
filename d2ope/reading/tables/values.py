"""Columns read as the numbers, flags or times that their role needs."""

from __future__ import annotations

from contextlib import suppress

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import cells
from d2ope.reading.tables.rows import Rows

_TICKS_PER_DAY = {"ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_897


def is_text(column: pl.Series) -> bool:
    return isinstance(column.dtype, pl.String | pl.Categorical | pl.Enum)


def as_text(column: pl.Series) -> pl.Series:
    return column.dt.to_string() if column.dtype == pl.Duration else column.cast(pl.String)


def scalars(column: pl.Series) -> pl.Series:
    """`column` with one plain value in each row: text is typed, and [x] is x."""
    if isinstance(column.dtype, pl.BaseExtension):
        column = column.ext.storage()
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if isinstance(column.dtype, pl.List) and column.list.len().max() == 1:
        return scalars(column.list.first())
    if column.dtype == pl.Binary:
        return _bytes_as_text(column)
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise InputError(
            f"Column {column.name!r} holds {column.dtype}, and one value in each row is needed. "
            "Reduce it to one number or label."
        )
    if is_text(column):
        typed = cells.fully_typed(column.cast(pl.String))
        return typed if typed.dtype == pl.String else scalars(typed)
    refuse_impossible_times(column)
    return column.fill_nan(None) if column.dtype.is_float() else column


def _bytes_as_text(column: pl.Series) -> pl.Series:
    """A UUID is 16 bytes. Some writers also store plain text as bytes."""
    with suppress(pl.exceptions.PolarsError):
        if not (column.bin.size() == 16).all():
            return cells.typed(column.cast(pl.String))
    return "0x" + column.bin.encode("hex")


def impossible_times(column: pl.Series) -> pl.Series:
    """Where a date or a time lies outside the years 1 to 9999, as a database's infinity does."""
    if not isinstance(column.dtype, pl.Date | pl.Datetime):
        return pl.repeat(False, len(column), eager=True)
    per_day = _TICKS_PER_DAY[column.dtype.time_unit] if isinstance(column.dtype, pl.Datetime) else 1
    days = column.to_physical().cast(pl.Float64) / per_day
    return ~days.is_between(_FIRST_DAY, _LAST_DAY).fill_null(True)


def refuse_impossible_times(column: pl.Series) -> None:
    if column.dtype.is_temporal() and (bad := impossible_times(column)).any():
        raise InputError(
            f"Column {column.name!r} holds a time outside the years 1 to 9999 in row "
            f"{bad.arg_true()[0] + 1}. It may be infinity, or a count in the wrong unit. "
            "Correct it, or leave it blank."
        )


def as_numbers(rows: Rows, column: pl.Series) -> pl.Series:
    """Int64 where that is exact, or else Float64. Times count microseconds."""
    column = scalars(column)
    if column.dtype == pl.String:
        column = _spelt_out(rows, column)
    if isinstance(column.dtype, pl.Date):
        column = column.cast(pl.Datetime("us"))
    if isinstance(column.dtype, pl.Datetime | pl.Duration):
        column = column.dt.cast_time_unit("us")
    if column.dtype.is_temporal() or column.dtype == pl.Boolean:
        return column.to_physical().cast(pl.Int64)
    if column.dtype.is_integer():
        exact = column.cast(pl.Int64, strict=False)
        if exact.null_count() == column.null_count():
            return exact
    return column.cast(pl.Float64)


def as_floats(rows: Rows, column: pl.Series) -> pl.Series:
    column = scalars(column)
    if column.dtype.is_temporal():
        raise InputError(f"Column {column.name!r} holds times, and plain numbers are needed.")
    return as_numbers(rows, column).cast(pl.Float64)


def as_flags(rows: Rows, column: pl.Series) -> pl.Series:
    column = scalars(column)
    if column.dtype.is_decimal():
        column = column.cast(pl.Float64)
    text = cells.without(as_text(column), cells.MISSING)
    flags = column if column.dtype == pl.Boolean else cells.truth(text)
    rows.refuse(
        column, flags.is_null() & text.is_not_null(), "It must be true or false, or 1 or 0."
    )
    return flags


def _spelt_out(rows: Rows, text: pl.Series) -> pl.Series:
    """Text that did not read as numbers can still be yes and no."""
    text = cells.without(text, cells.MISSING)
    flags = cells.truth(text)
    if flags.null_count() > text.null_count():
        not_number = text.is_not_null() & text.cast(pl.Float64, strict=False).is_null()
        rows.refuse(text, *(cells.why_not_typed(text) or (not_number, "It must be a number.")))
    return flags
