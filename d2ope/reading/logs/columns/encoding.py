"""State columns as standardised numbers and category codes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from d2ope.core.transitions import StateColumn
from d2ope.errors import InputError
from d2ope.reading.tables import cells, limits, names, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Floats

# Text with more distinct numbers than this is a damaged numeric column. With fewer it may well be
# categories such as 1, 2 and 3+.
_MOST_NUMERIC_CATEGORIES = 12
_FARTHEST = 1e30


@dataclass(frozen=True)
class Scaling:
    """(x - median) / standard deviation. Integers lose `pivot` exactly before they are rounded."""

    pivot: int
    shift: float
    scale: float

    @classmethod
    def of(cls, numbers: pl.Series) -> Scaling:
        # Sorting makes the sums, and so the last digit of the scale, independent of row order.
        present = np.sort(numbers.drop_nulls().to_numpy())
        if not len(present):
            return cls(0, 0.0, 1.0)
        pivot = int(present[len(present) // 2]) if numbers.dtype.is_integer() else 0
        offsets = _minus(pl.Series(present), pivot)
        shift = float(offsets[(len(offsets) - 1) // 2] / 2 + offsets[len(offsets) // 2] / 2)
        reach = float(max(offsets[-1] / 2 - shift / 2, shift / 2 - offsets[0] / 2))
        spread = 2 * float(np.std((offsets / 2 - shift / 2) / reach)) * reach if reach else 0.0
        return cls(pivot, shift, spread or 1.0)

    def __call__(self, numbers: pl.Series) -> Floats:
        with np.errstate(over="ignore"):
            halved = (_minus(numbers, self.pivot) / 2 - self.shift / 2) / self.scale
        return np.clip(halved, -_FARTHEST, _FARTHEST) * 2


def _minus(numbers: pl.Series, pivot: int) -> Floats:
    if pivot and numbers.dtype.is_integer():
        exact = pl.first().cast(pl.Int128) - pl.lit(pivot, pl.Int128)
        return numbers.to_frame().select(exact.cast(pl.Float64)).to_series().to_numpy()
    return np.asarray(numbers.cast(pl.Float64).to_numpy() - float(pivot))


@dataclass(frozen=True)
class Encoder:
    """Turns one of the log's columns into stored columns: several, if it holds lists."""

    name: str
    columns: tuple[StateColumn, ...]
    scalings: tuple[Scaling, ...] = ()

    def __call__(self, rows: Rows) -> Iterator[Floats]:
        column = rows.column(self.name, "the state")
        if self.columns[0].levels:
            yield category_codes(column, self.columns[0].levels)
            return
        width = _width(rows, column)
        if width not in (None, len(self.columns)):
            raise InputError(
                f"Column {column.name!r} of {rows.title} has {width} values in each row, and the "
                f"state column {self.name!r} has {len(self.columns)}. Give them the same length."
            )
        elements = _elements(rows, column, len(self.columns))
        for scaling, numbers in zip(self.scalings, elements, strict=True):
            yield scaling(numbers)


def fit_encoders(
    log: Rows,
    state: Sequence[str],
    copies: int,
    after: Rows | None,
    distinct: Mapping[str, pl.Series],
) -> list[Encoder]:
    """Encoders in an order of their own, fitted on the log's rows. `after` may add categories.

    `copies` is how many times `history` will repeat each column. Where `log` is a sample,
    `distinct` has the whole log's values of text.
    """
    widths = {name: _width(log, log.column(name)) or 1 for name in state}
    stored = sum(widths.values()) * copies + 2 * (copies - 1)
    limits.STATE_COLUMNS.check(stored, "The state")
    limits.CELLS.check(stored * len(log), "The state")
    return [
        _fit(log, name, widths[name], after, distinct) for name in sorted(state, key=names.natural)
    ]


def encode(encoders: Sequence[Encoder], rows: Rows) -> Iterator[Floats]:
    for encoder in encoders:
        yield from encoder(rows)


def _fit(
    log: Rows, name: str, width: int, after: Rows | None, distinct: Mapping[str, pl.Series]
) -> Encoder:
    column = log.column(name)
    # A damaged column of numbers is refused at its row: here, or else in a later partition.
    if _is_category(column, log) if name not in distinct else _is_category(distinct[name]):
        both = [column, *([] if after is None else [after.column(name)])]
        found = {level for one in both for level in _levels(distinct.get(one.name, one))}
        if found:
            return Encoder(name, (StateColumn(name, levels=tuple(sorted(found))),))
    scalings = tuple(Scaling.of(numbers) for numbers in _elements(log, column, width))
    titles = [name] if width == 1 else [f"{name}[{place}]" for place in range(width)]
    columns = tuple(
        StateColumn(title, scaling.pivot + scaling.shift, scaling.scale)
        for title, scaling in zip(titles, scalings, strict=True)
    )
    return Encoder(name, columns, scalings)


def _is_category(column: pl.Series, log: Rows | None = None) -> bool:
    """Text is a category unless it spells numbers, booleans or times, as it would in a CSV file."""
    if column.dtype != pl.String:
        return values.is_text(column) or column.dtype == pl.Binary
    _refuse_ids_early(column)
    found = cells.fully_typed(column.unique(maintain_order=True))
    if found.dtype != pl.String:
        return False
    words = cells.without(found, cells.MISSING).drop_nulls()
    if words.str.to_lowercase().is_in(["yes", "no"]).all():
        return False
    if len(words) > _MOST_NUMERIC_CATEGORIES and cells.why_not_typed(words.head(10_000)):
        fault = cells.why_not_typed(column)
        if fault and log is not None:
            log.refuse(column, *fault)
        return not fault
    return True


def _refuse_ids_early(column: pl.Series) -> None:
    """Refuse a column of ids by its first rows, which spares reading the rest."""
    first = column.head(5 * limits.CATEGORIES.most)
    if first.n_unique() > limits.CATEGORIES.most and cells.fully_typed(first).dtype == pl.String:
        found = _category_text(first).drop_nulls()
        if not cells.why_not_typed(found):
            limits.CATEGORIES.check(
                found.n_unique(), f"The state column {column.name!r}", exact=False
            )


def _category_text(column: pl.Series) -> pl.Series:
    if not values.is_text(column):
        column = values.scalars(column)
    text = values.as_text(column).str.strip_chars().str.normalize("NFC")
    # A reference may hold 2.0 or 2 where the log has the category "2".
    return cells.without(text.str.replace(r"^(-?\d+)\.0$", "$1"), cells.MISSING)


def _levels(column: pl.Series) -> list[str]:
    found = _category_text(column.unique()).drop_nulls().unique()
    limits.CATEGORIES.check(len(found), f"The state column {column.name!r}")
    return found.to_list()


def category_codes(column: pl.Series, levels: Sequence[str]) -> Floats:
    """Each row's index into `levels`, or NaN."""
    column = column.cast(pl.String) if values.is_text(column) else _category_text(column)
    found = column.drop_nulls().unique()
    codes = _category_text(found).cast(pl.Enum(levels), strict=False).to_physical()
    mapped = column.replace_strict(found, codes, default=None, return_dtype=pl.Float64)
    return mapped.to_numpy()


def unknown_categories(encoder: Encoder, rows: Rows) -> list[str]:
    levels = encoder.columns[0].levels
    return sorted({*_levels(rows.column(encoder.name))} - {*levels}) if levels else []


def _as_lists(column: pl.Series) -> pl.Series | None:
    """Lists and nested arrays as flat lists, or None for a column of single values."""
    if column.dtype == pl.String and column.drop_nulls().head(1).str.contains(r"^c?[\[{(]").any():
        column = cells.fully_typed(column)
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if not isinstance(column.dtype, pl.List):
        return None
    while isinstance(column.dtype, pl.List) and isinstance(column.dtype.inner, pl.List | pl.Array):
        column = column.list.eval(pl.element().explode())
    return column


def _width(rows: Rows, column: pl.Series) -> int | None:
    """How many values each row holds, or None if every row is missing."""
    if column.null_count() == len(column):
        return None
    if isinstance(column.dtype, pl.Array) and not column.dtype.inner.is_nested():
        return column.dtype.size
    lists = _as_lists(column)
    if lists is None:
        return 1
    lengths = lists.list.len()
    width = int(lengths.drop_nulls().mode().sort()[-1])
    rows.refuse(
        ("a list of length " + lengths.cast(pl.String)).alias(column.name),
        (lengths != width) | (lengths == 0),
        f"Lists in the state must all have the same length, and most here have length {width}. "
        "If they list the actions on offer, name the column with `available`.",
    )
    return width


def _elements(rows: Rows, column: pl.Series, width: int) -> Iterator[pl.Series]:
    lists = _as_lists(column)
    for place in range(width):
        element = column if lists is None else lists.list.get(place, null_on_oob=True)
        numbers = values.as_numbers(rows, element)
        rows.refuse(
            numbers, numbers.is_infinite(), "Use a finite number, or leave it empty if unknown."
        )
        yield numbers
