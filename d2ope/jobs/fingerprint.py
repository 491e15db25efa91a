"""A name for one state of the data."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from d2ope.reading.partitions.pieces import Pieces
from d2ope.reading.partitions.sorting import sorted_by
from d2ope.reading.tables.hashes import row_hashes
from d2ope.util.scratch import Scratch


class Hashed(NamedTuple):
    """A table's rows as hashes, in rising order and a batch at a time."""

    columns: Sequence[str]
    rows: int
    hashes: Iterable[NDArray[np.uint64]]


@dataclass(frozen=True)
class SortedHashes:
    """Those of a table in pieces. They are sorted on disk."""

    pieces: Pieces
    columns: list[str]
    scratch: Scratch

    def __iter__(self) -> Iterator[NDArray[np.uint64]]:
        hashes = (
            pl.DataFrame({"hash": row_hashes(piece.frame[self.columns])})
            for piece in self.pieces.watched("Fingerprinting")
        )
        return (batch["hash"].to_numpy() for batch in sorted_by(["hash"], hashes, self.scratch))


def fingerprint(*tables: pl.DataFrame | Hashed) -> str:
    """A digest of the tables' cells that ignores the order of rows and of columns."""
    digest = hashlib.sha256()
    for table in tables:
        hashed = table
        if isinstance(hashed, pl.DataFrame):
            hashed = Hashed(hashed.columns, hashed.height, [np.sort(row_hashes(hashed))])
        digest.update(json.dumps([sorted(hashed.columns), hashed.rows]).encode())
        for batch in hashed.hashes:
            digest.update(batch.astype("<u8").tobytes())
    return digest.hexdigest()[:32]
