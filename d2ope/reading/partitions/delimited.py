"""Large CSV files in batches, with each column still read one way, by evidence from all its values.

A first pass keeps a few rows that bear witness to every form that a cell takes. Each batch is then
typed together with them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path

import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import parts
from d2ope.reading.tables.formats import delimited, grid
from d2ope.reading.tables.formats.totals import NO_ROWS, refuse_totals
from d2ope.reading.tables.source import Reading

# So many values of a column are kept as they are, since labels are judged by their spelling.
MOST_VALUES = 1_100
MOST_FORMS = 2_000


class TypedText:
    def __init__(self, files: Sequence[Path], reading: Reading) -> None:
        self._reading, self._dialects = reading, delimited.dialects(files, reading)
        self._first = next(iter(self._dialects.values()))
        self._floats = self._first.floats
        parts.refuse_other_columns(
            {file: pl.DataFrame(schema=one.columns) for file, one in self._dialects.items()}
        )

    @property
    def columns(self) -> list[str]:
        return self._first.columns

    def first_cells(self, file: Path) -> pl.DataFrame:
        with closing(delimited.batches(file, self._dialects[file], [])) as read:
            return next(read, pl.DataFrame())

    def batches(self, file: Path) -> Iterator[pl.DataFrame]:
        witnesses, columns = self._witnesses, self._first.columns
        used, labels = self._reading.used(columns), self._reading.labels(columns)
        schema = grid.typed_parts([witnesses], used, labels)[0].schema
        last, earlier = None, NO_ROWS
        for cells in self._cells(file):
            earlier = earlier if last is None else earlier.and_then(last)
            last = grid.typed_parts([witnesses, cells], used, labels)[1]
            for name in [name for name in schema if last.schema.get(name) != schema[name]][:1]:
                raise InputError(
                    f"Column {name!r} of {file} is written in too many ways to be read in "
                    "batches. Write its values alike, or convert the log to Parquet."
                )
            yield last[schema.names()]
        if last is not None and last.height:
            refuse_totals(last, str(file), is_whole=False, earlier=earlier)

    def _cells(self, file: Path) -> Iterator[pl.DataFrame]:
        if file in self._dialects:
            for cells in delimited.batches(file, self._dialects[file], self._floats):
                yield cells[self._first.columns]

    @cached_property
    def _witnesses(self) -> pl.DataFrame:
        try:
            return self._find_witnesses()
        except pa.ArrowInvalid:
            # A column that began as plain decimals holds something else further down.
            self._floats = []
            return self._find_witnesses()

    def _find_witnesses(self) -> pl.DataFrame:
        seen = {name: _Seen() for name in self._first.columns}
        kept = []
        for cells in (cells for file in self._dialects for cells in self._cells(file)):
            rows = {row for column in cells for row in seen[column.name].new_rows(column)}
            kept.append(cells[sorted(rows)])
        return pl.concat(kept)


class _Seen:
    """The values and the forms that one column has shown so far."""

    def __init__(self) -> None:
        self._values, self._forms = (pl.Series(dtype=pl.String) for _ in range(2))

    def new_rows(self, column: pl.Series) -> list[int]:
        if column.dtype != pl.String:
            filled = column.is_not_null().arg_true().head(int(self._values.is_empty()))
            self._values.extend(column[filled].cast(pl.String))
            return filled.to_list()
        firsts = column.arg_unique()
        values = column[firsts]
        found = _first_unseen(values, self._values, MOST_VALUES)
        if len(self._forms) < MOST_FORMS:
            found += _first_unseen(_forms(values), self._forms, MOST_FORMS)
        return firsts[found].to_list()


def _first_unseen(texts: pl.Series, seen: pl.Series, most: int) -> list[int]:
    """The places of texts that are not in `seen`, which they then join."""
    if len(seen) >= most:
        return []
    is_new = texts.is_first_distinct() & ~texts.is_in(seen.implode())
    places = is_new.arg_true().head(most - len(seen))
    seen.extend(texts[places])
    return places.to_list()


def _forms(values: pl.Series) -> pl.Series:
    """What is left of a cell once the digits that cannot bear on its reading are blurred.

    A number keeps its sign, its marks, a leading 0 and its length. In a date, what counts is
    whether each field could be a month or a day.
    """
    is_long = values.str.len_bytes() > 40
    forms = values.str.head(40).zip_with(is_long, values)
    forms = forms.str.replace_all(r"(^|[-/.])(1[3-9]|2\d|3[01])([-/.])", "${1}DD${3}")
    return forms.str.replace_all(r"(^|\D)0", "${1}Z").str.replace_all(r"\d", "9")
