"""A grid of text cells, as in a CSV file or a sheet: find its header and type its columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import cells, frames, limits, names
from d2ope.reading.tables.source import Reading

HEAD_ROWS = 200
_FEW = 30
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_VALUE = re.compile(r"(?i)[-+]?\d*[.,]?\d+(e[-+]?\d+)?|true|false|\d{4}-\d\d-\d\d[ T]\d.*")
_WHOLE_OR_THOUSANDS = re.compile(r"-?(\d+([eE]\d+)?|[1-9]\d{0,2}\.\d{3})")


def filled(row: Sequence[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is about as full as the rows of data, which passes over any title."""
    counts = sorted(count for row in rows if (count := filled(row)))
    usual = counts[len(counts) // 2]
    least = max(usual - 1, min(usual, 2)) if usual < 5 else usual * 2 // 3 + 1
    return next(place for place, row in enumerate(rows) if filled(row) >= least)


def column_names(
    header: Sequence[str], data: Sequence[Sequence[str]], where: str, reading: Reading
) -> list[str]:
    limits.COLUMNS.check(len(header), where)
    titles = [cell.replace("\ufeff", "").strip().strip('"') for cell in header]
    if _is_a_row_of_data(titles, data):
        raise InputError(
            f"{where} seems to have no header: its first full row holds values, like the rows "
            "below it. Put a name above every column."
        )
    titles = [names.no_pattern(title) or f"Unnamed: {place}" for place, title in enumerate(titles)]
    if repeated := {title for title, count in Counter(titles).items() if count > 1}:
        unused = repeated - reading.used(list(dict.fromkeys(titles)))
        titles = [
            f"{title} ({at})" if title in unused else title for at, title in enumerate(titles)
        ]
    frames.check_shape(0, titles, where)
    return titles


def _is_a_row_of_data(titles: Sequence[str], data: Sequence[Sequence[str]]) -> bool:
    is_value = [bool(_VALUE.fullmatch(title)) for title in titles]
    if any(re.search("(?i)reward", title) for title in titles):
        return False
    below = zip(*(row for row in data[:20] if len(row) == len(titles)), strict=True)
    of_values = [all(_VALUE.fullmatch(cell.strip()) for cell in column) for column in below]
    above_values = [own for own, is_below in zip(is_value, of_values, strict=False) if is_below]
    return sum(is_value) > len(titles) / 2 or (len(above_values) > 1 and all(above_values))


def typed_parts(
    parts: Sequence[pl.DataFrame], used: Collection[str], labels: Collection[str]
) -> list[pl.DataFrame]:
    """The parts, with each column's type decided once, over all of them.

    Empty rows, repeats of the header and empty unnamed columns are dropped. A column that reads
    with either decimal mark follows the others.
    """
    frame, ends = (
        pl.concat(parts, how="vertical_relaxed"),
        np.cumsum([part.height for part in parts]),
    )
    as_spelt = {name for name in labels if _has_labels_spelt_apart(frame[name])}
    frame = pl.DataFrame([one if one.name in as_spelt else _plain_numbers(one) for one in frame])
    text = [name for name, dtype in frame.schema.items() if dtype == pl.String]
    frame = frame.with_columns(frame[name].str.strip_chars().replace("", None) for name in text)
    if (is_noise := _empty_or_header(frame, text)).any():
        frame, ends = frame.filter(~is_noise), ends - np.append(0, is_noise.cum_sum())[ends]
    text = [name for name in text if name not in as_spelt]
    mark = _decimal_mark(frame, text)
    frame = pl.DataFrame(
        [
            _typed(column, mark, column.name in used) if column.name in text else column
            for column in frame
            if column.count() or not names.is_unnamed(column.name)
        ]
    )
    return [frame[first:end] for first, end in pairwise([0, *ends.tolist()])]


def _has_labels_spelt_apart(column: pl.Series) -> bool:
    return column.dtype == pl.String and bool(
        cells.spelt_apart(column.unique().str.strip_chars().unique())
    )


def _empty_or_header(frame: pl.DataFrame, text: Sequence[str]) -> pl.Series:
    may_be_empty = all(column.has_nulls() for column in frame)
    is_empty = pl.all_horizontal(pl.all().is_null()) if may_be_empty else pl.lit(False)
    titles = [_is_title(name) for name in text if not names.is_unnamed(name)]
    is_header = pl.all_horizontal(titles) if len(titles) > 1 else pl.lit(False)
    return frame.select(is_empty | is_header).to_series()


def _is_title(name: str) -> pl.Expr:
    """Files that were joined end to end each bring a byte-order mark before their header."""
    title = name.strip()
    return pl.col(name).is_in([title, f"\ufeff{title}", f'\ufeff"{title}"']).fill_null(False)


def _decimal_mark(frame: pl.DataFrame, text: Sequence[str]) -> cells.Mark | None:
    """The one that the table shows, if it shows just one and some column needs it."""
    if not any(cells.reads_both_ways(frame[name]) for name in text):
        return None
    marks = {cells.shown_mark(frame[name]) for name in text} - {None}
    if any(dtype.is_float() for dtype in frame.dtypes):
        marks.add(".")
    return marks.pop() if len(marks) == 1 else None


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


def _typed(text: pl.Series, mark: cells.Mark | None, is_used: bool) -> pl.Series:
    """A few values such as 5% and 10% may be labels, so they stay text until a role needs more."""
    typed = cells.typed(text, mark, is_used=is_used)
    may_be_labels = cells.has_units(text.head(HEAD_ROWS)) and text.n_unique() <= _FEW
    return text if may_be_labels and cells.typed(text, is_used=is_used).equals(typed) else typed
