"""How a database hands over columns that only the checks read: for a sample of the rows, packed.

They travel as one column of JSON that is null elsewhere, so that they stay with their rows through
any filter and take next to no memory.
"""

from __future__ import annotations

import json

import polars as pl

from d2ope.reading.tables import cells

PACKED = "d2ope spare columns"
SAMPLE_ROWS = 50_000
MOST_COLUMNS = 200
LONGEST_TEXT = 100


def split_off(frame: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series | None]:
    return (frame.drop(PACKED), frame[PACKED]) if PACKED in frame.columns else (frame, None)


def unpacked(packed: pl.Series, only: str | None = None) -> list[pl.Series]:
    if not len(packed):
        return []
    fields = pl.Struct(dict.fromkeys([only] if only else json.loads(packed[0]), pl.String))
    return [cells.typed(column) for column in packed.str.json_decode(fields).struct.unnest()]
