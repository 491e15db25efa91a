"""The sizes that bound a run's memory."""

import polars as pl

# The fits learn from about so many transitions. A log with no more rows is read whole.
FIT_ROWS = 400_000
# A longer table goes through the scratch folder, as does text of more bytes than this.
IN_MEMORY_ROWS = 1_500_000
IN_MEMORY_BYTES = 200_000_000
# Parquet objects of more bytes than this are read where they are, and not copied first.
FETCHED_BYTES = 30_000_000
PIECE_ROWS = 400_000
PIECE_CELLS = 12_000_000
PILOT_ROWS = 100_000
HASHES_AT_ONCE = 8_000_000
DUCKDB_MEMORY = "700MB"


def width_of(table: pl.DataFrame) -> int:
    """A row's width in cells of eight bytes, of which a list has many."""
    lists = [column for column in table if column.dtype.is_nested()]
    return table.width + int(sum(one.estimated_size() for one in lists) / 8 / max(table.height, 1))


def piece_rows(columns: int) -> int:
    return max(1, min(PIECE_ROWS, PIECE_CELLS // max(columns, 1)))


def batch_rows(columns: int) -> int:
    """How many are read at a time."""
    return max(1, piece_rows(columns) // 4)
