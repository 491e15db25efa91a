"""A name for one state of the data."""

from __future__ import annotations

import hashlib
import json

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pandas.util import hash_array


def fingerprint(*frames: pl.DataFrame) -> str:
    """A digest of the frames' cells that ignores the order of rows and of columns.

    A query may give its rows in any order. Polars' own hashes change between its releases, and
    this one is stored, so it rests on those of pandas.
    """
    digest = hashlib.sha256()
    for frame in frames:
        names = sorted(frame.columns)
        rows = np.zeros(frame.height, dtype=np.uint64)
        for name in names:
            rows = hash_array(rows + np.uint64(1)) ^ _cell_hashes(frame[name])
        digest.update(json.dumps([names, frame.height]).encode())
        digest.update(np.sort(rows).astype("<u8").tobytes())
    return digest.hexdigest()[:32]


def _cell_hashes(column: pl.Series) -> NDArray[np.uint64]:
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
