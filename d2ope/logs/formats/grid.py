"""A grid of text cells, as in a CSV file or a sheet: find its header and type its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from d2ope.errors import InputError
from d2ope.logs import cells, frames, limits, names

HEAD_ROWS = 200
_FEW = 30


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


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
    text = [name for name, dtype in frame.schema.items() if dtype == pl.String]
    frame = frame.with_columns(frame[name].str.strip_chars().replace("", None) for name in text)
    is_empty = pl.all_horizontal(pl.all().is_null())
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


def _typed(text: pl.Series, mark: cells.Mark | None) -> pl.Series:
    """A few values such as 5% and 10% may be labels, so they stay text until a role needs more."""
    typed = cells.typed(text, mark)
    may_be_labels = cells.has_units(text.head(HEAD_ROWS)) and text.n_unique() <= _FEW
    return text if may_be_labels and cells.typed(text).equals(typed) else typed
