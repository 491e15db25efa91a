"""A spreadsheet's last row of totals, which would pass for a decision with a huge reward."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import cells
from d2ope.util.validation import listed

_LABELS = {"total", "totals", "grand total", "sum"}
LEAST_TERMS = 3
# In a short part of a folder, small whole numbers could add up by chance.
LEAST_ROWS_IN_A_PART = 10


class Earlier(NamedTuple):
    """The rows of a file that came in earlier batches, and the sum of each column of numbers."""

    rows: int
    sums: Mapping[str, float]

    def and_then(self, batch: pl.DataFrame) -> Earlier:
        numbers = [one.cast(pl.Float64).fill_nan(None) for one in batch if one.dtype.is_numeric()]
        sums = {one.name: self.sums.get(one.name, 0) + float(one.sum()) for one in numbers}
        return Earlier(self.rows + batch.height, sums)


NO_ROWS = Earlier(0, {})


def refuse_totals(
    part: pl.DataFrame, where: str, *, is_whole: bool, earlier: Earlier = NO_ROWS
) -> None:
    rows = earlier.rows + part.height
    if rows <= (LEAST_TERMS if is_whole else LEAST_ROWS_IN_A_PART):
        return
    sums = [
        column.name for column in part if _ends_in_its_sum(column, earlier.sums.get(column.name, 0))
    ]
    is_labelled = any(map(_ends_in_a_label, part))
    is_sparse = any(column.null_count() == 1 and column[-1:].has_nulls() for column in part)
    if len(sums) > 1 or (is_labelled and (sums or is_sparse)):
        evidence = f": in {listed(sums, 4)} it holds the sum of the rows above" if sums else ""
        raise InputError(
            f"The last row of {where}, row {rows:,}, looks like a row of totals{evidence}. "
            "Delete it."
        )


def _ends_in_a_label(column: pl.Series) -> bool:
    is_label = column.dtype == pl.String and (column[-1] or "").strip(" :").lower() in _LABELS
    return is_label and (column == column[-1]).sum() == 1


def _ends_in_its_sum(column: pl.Series, earlier: float) -> bool:
    if column.dtype == pl.String and cells.has_units(column[-1:]):
        column = cells.typed(column)
    if not column.dtype.is_numeric() or not column[-1]:
        return False
    last, above = float(column[-1]), column[:-1].cast(pl.Float64).fill_nan(None)
    gap = abs(earlier + float(above.sum()) - last)
    if not gap <= 0.5 + 1e-4 * abs(last) or (not earlier and (above != 0).sum() < LEAST_TERMS):
        return False
    # Cells are often shown rounded. A sum that does not stand out has to be exact, and a fraction.
    stands_out = (above.abs() < abs(last)).all() and gap <= 1e-3 * abs(last)
    return stands_out or (gap <= 1e-9 * abs(last) and last * 4 % 1 != 0)
