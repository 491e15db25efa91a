"""Files of one folder that hold the same rows, such as a.csv beside a.parquet or a (1).csv."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeVar

import polars as pl

from d2ope.core.notes import Notes

File = TypeVar("File")
# Fewer rows could be the same by chance.
LEAST_ROWS, ROWS_COMPARED = 10, 1000


def warn_of_copies(
    rows: Mapping[File, int], first_rows: Callable[[File], pl.DataFrame], notes: Notes
) -> None:
    """Warn of files that hold the same rows. Only files of one length are looked into."""
    lengths = Counter(rows.values())
    seen: dict[tuple[int, bytes], File] = {}
    for file, count in rows.items():
        if count >= LEAST_ROWS and lengths[count] > 1:
            hashes = _hashes(first_rows(file).head(ROWS_COMPARED))
            original = seen.setdefault((count, hashes.to_numpy().tobytes()), file)
            if original != file and hashes.n_unique() > 1:
                notes.warn(
                    "files_are_copies",
                    f"{file} and {original} seem to hold the same {count:,} rows, so each counts "
                    "twice and the interval is too narrow. Remove one, or name the log's files "
                    "with a glob.",
                )
                return


def _hashes(part: pl.DataFrame) -> pl.Series:
    """Text may have kept fewer of a number's digits."""
    columns = [
        one.cast(pl.Float32) if one.dtype.is_float() else one
        for one in part
        if one.dtype != pl.Object
    ]
    return pl.DataFrame(sorted(columns, key=lambda one: one.name)).hash_rows()
