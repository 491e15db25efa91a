"""A hash of each row's cells. It is pandas', since polars' changes between its releases."""

from __future__ import annotations

import numpy as np
import polars as pl
from numpy.typing import NDArray


def row_hashes(frame: pl.DataFrame) -> NDArray[np.uint64]:
    """The order of the columns does not count."""
    from pandas.util import hash_array

    rows = np.zeros(frame.height, dtype=np.uint64)
    for name in sorted(frame.columns):
        rows = hash_array(rows + np.uint64(1)) ^ _cell_hashes(frame[name])
    return rows


def _cell_hashes(column: pl.Series) -> NDArray[np.uint64]:
    from pandas.util import hash_array

    if column.dtype.is_temporal():
        column = column.to_physical()
    if column.dtype.is_float():
        cells = column.cast(pl.Float64).fill_null(0).to_numpy()
    elif column.dtype == pl.Boolean or column.dtype in (pl.Int8, pl.Int16, pl.Int32, pl.Int64):
        cells = column.cast(pl.Int64).fill_null(0).to_numpy()
    else:
        cells = _as_text(column).fill_null("").to_numpy()
    hashes: NDArray[np.uint64] = hash_array(cells) + column.is_null().to_numpy().astype(np.uint64)
    return hashes


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return pl.Series([repr(cell) for cell in column.to_list()], dtype=pl.String)
    return column.cast(pl.String)
