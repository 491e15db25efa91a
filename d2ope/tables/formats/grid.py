"""A grid of text cells, as in a CSV file or a sheet: find its header and type its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from d2ope.errors import InputError
from d2ope.tables import cells, frames, limits, names

HEAD_ROWS = 200
_FEW = 30
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_WHOLE_OR_THOUSANDS = re.compile(r"-?(\d+([eE]\d+)?|[1-9]\d{0,2}\.\d{3})")


def filled(row: Sequence[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is about as full as the rows of data, which passes over any title."""
    counts = sorted(count for row in rows if (count := filled(row)))
    usual = counts[len(counts) // 2]
    least = max(usual - 1, min(usual, 2)) if usual < 5 else usual * 2 // 3 + 1
    return next(place for place, row in enumerate(rows) if filled(row) >= least)


def column_names(header: Sequence[str], where: str) -> list[str]:
    limits.COLUMNS.check(len(header), where)
    titles = [cell.replace("\ufeff", "").strip().strip('"') for cell in header]
    numeric = sum(bool(re.fullmatch(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", title)) for title in titles)
    if numeric > len(titles) / 2 and not any(re.search("(?i)reward", title) for title in titles):
        raise InputError(
            f"{where} seems to have no header: its first full row is mostly numbers. "
            "Put a name above every column."
        )
    titles = [title or f"Unnamed: {place}" for place, title in enumerate(titles)]
    frames.check_shape(0, titles, where)
    return titles


def typed_frame(frame: pl.DataFrame) -> pl.DataFrame:
    """Drop empty rows, repeats of the header and empty unnamed columns, and type the text.

    A column that reads with either decimal mark follows the others.
    """
    frame = pl.DataFrame([_plain_numbers(column) for column in frame.get_columns()])
    text = [name for name, dtype in frame.schema.items() if dtype == pl.String]
    frame = frame.with_columns(frame[name].str.strip_chars().replace("", None) for name in text)
    may_be_empty = all(column.has_nulls() for column in frame.get_columns())
    is_empty = pl.all_horizontal(pl.all().is_null()) if may_be_empty else pl.lit(False)
    titles = [pl.nth(frame.columns.index(n)).eq_missing(n) for n in text if not names.is_unnamed(n)]
    is_header = pl.all_horizontal(titles) if len(titles) > 1 else pl.lit(False)
    if frame.select((is_empty | is_header).any()).item():
        frame = frame.filter(~is_empty & ~is_header)
    marks = {cells.shown_mark(frame[name]) for name in text} - {None}
    if any(dtype.is_float() for dtype in frame.dtypes):
        marks.add(".")
    mark = marks.pop() if len(marks) == 1 else None
    return pl.DataFrame(
        [
            _typed(column, mark) if column.dtype == pl.String else column
            for column in frame.get_columns()
            if column.count() or not names.is_unnamed(column.name)
        ]
    )


def are_plain_floats(first_cells: Sequence[str | None]) -> bool:
    """Whether these are decimals as code writes them, and cannot be thousands such as 1.234."""
    present = [cell for cell in first_cells if cell]
    return all(map(_PLAIN_NUMBER.fullmatch, present)) and not all(
        map(_WHOLE_OR_THOUSANDS.fullmatch, present)
    )


def _plain_numbers(column: pl.Series) -> pl.Series:
    """A quick way for the usual column, which matters in a table of thousands of them."""
    if column.dtype != pl.String:
        return column
    integers = column.cast(pl.Int64, strict=False)
    if integers.count() and integers.cast(pl.String).equals(column):
        return integers
    if are_plain_floats(column.head(HEAD_ROWS).to_list()):
        floats = column.cast(pl.Float64, strict=False)
        if floats.null_count() == column.null_count():
            return floats
    return column


def _typed(text: pl.Series, mark: cells.Mark | None) -> pl.Series:
    """A few values such as 5% and 10% may be labels, so they stay text until a role needs more."""
    typed = cells.typed(text, mark)
    may_be_labels = cells.has_units(text.head(HEAD_ROWS)) and text.n_unique() <= _FEW
    return text if may_be_labels and cells.typed(text).equals(typed) else typed
