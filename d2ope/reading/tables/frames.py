"""Frames from pandas, Arrow and polars, brought to one plain form."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import cells, limits
from d2ope.reading.tables.names import no_pattern
from d2ope.util.validation import listed

if TYPE_CHECKING:
    import pandas as pd

# RLlib packs an observation as a pickle, compressed by LZ4 and then written in base 64.
_PACKED = "BCJNG"


def is_pandas(table: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(table, pandas.DataFrame)


def pandas_types(table: Any) -> dict[str, Any]:
    """The types that a policy should see again, if the log came as a pandas frame."""
    if not is_pandas(table):
        return {}
    return {str(name): (name, dtype) for name, dtype in table.dtypes.items()}


def check_shape(rows: int, columns: Sequence[str], where: str) -> None:
    limits.check_size(rows, len(columns), where)
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(f"{where} has more than one column named {listed(repeated)}. Rename one.")


def from_pandas(table: pd.DataFrame, where: str) -> pl.DataFrame:
    check_shape(len(table), [str(name) for name in table.columns], where)
    if levels := [n for n in table.index.names if n is not None and n not in table.columns]:
        table = table.reset_index(levels)
    return pl.DataFrame([series(column).alias(str(name)) for name, column in table.items()])


def series(column: pd.Series[Any]) -> pl.Series:
    """A pandas column in polars. One that mixes types is read as the text of a file would be."""
    if column.dtype.name == "category":
        levels = pl.Series([str(level) for level in column.cat.categories], dtype=pl.String)
        codes = pl.Series(column.cat.codes.to_numpy()).replace(-1, None)
        return levels.gather(codes).cast(pl.Categorical)
    try:
        return pl.Series(pa.array(column, from_pandas=True))
    except (pa.ArrowException, pl.exceptions.PolarsError, OverflowError, TypeError, ValueError):
        text = column.map(_as_text, na_action="ignore").astype("str")
        return cells.typed(pl.Series(pa.array(text, pa.string(), from_pandas=True)))


def _as_text(value: Any) -> str:
    return str(value.tolist() if isinstance(value, np.ndarray) else value)


def tidy(frame: pl.DataFrame, where: str) -> pl.DataFrame:
    """Spread records over columns named `parent_field`, and unwrap extension types."""
    check_shape(frame.height, frame.columns, where)
    columns = [
        flat
        for column in frame.get_columns()
        for flat in _flattened(column.alias(no_pattern(column.name)))
    ]
    check_shape(frame.height, [column.name for column in columns], where)
    tidied = pl.DataFrame(columns)
    _refuse_pickles(tidied)
    return tidied


def _flattened(column: pl.Series) -> list[pl.Series]:
    if isinstance(column.dtype, pl.BaseExtension):
        return _flattened(column.ext.storage())
    if not isinstance(column.dtype, pl.Struct):
        return [column]
    fields = column.struct.unnest().get_columns()
    return [flat for f in fields for flat in _flattened(f.alias(f"{column.name}_{f.name}"))]


def _refuse_pickles(frame: pl.DataFrame) -> None:
    if "eps_id" not in frame.columns or "obs" not in frame.columns:
        return
    first = frame["obs"].head(1)
    if first.dtype == pl.Binary or (
        first.dtype == pl.String and first.str.starts_with(_PACKED).any()
    ):
        raise InputError(
            "Column 'obs' holds RLlib's compressed observations. They are pickles, which can run "
            "code, so they are not read. Export again without compression: "
            "config.offline_data(output_write_episodes=False, output_compress_columns=[])."
        )


def kind(column: pl.Series) -> str:
    """A column's type in a user's words."""
    if column.dtype == pl.String:
        column = cells.fully_typed(column.unique(maintain_order=True))
    dtype = column.dtype
    if dtype.is_nested():
        return "list"
    if dtype.is_temporal():
        return "time"
    if dtype == pl.Boolean:
        return "boolean"
    return "number" if dtype.is_numeric() or dtype == pl.Null else "category"
