"""A name for one state of the data."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from d2ope.reading.partitions.hashes import Hashes, SortedHashes, merged, sorted_hashes
from d2ope.reading.partitions.pieces import Pieces, StoredPiece
from d2ope.reading.tables.hashes import row_hashes
from d2ope.util.scratch import Scratch


class Hashed(NamedTuple):
    """A table's rows as hashes, in rising order and a batch at a time."""

    columns: Sequence[str]
    rows: int
    hashes: Iterable[Hashes]


@dataclass(frozen=True)
class HashesOfPieces:
    """The hashes of a large log's rows, worked out only when they are asked for."""

    pieces: Pieces
    columns: list[str]
    scratch: Scratch

    def __iter__(self) -> Iterator[Hashes]:
        of_piece = partial(_hashes_of, self.columns, self.scratch)
        return merged(list(self.pieces.map("Fingerprinting", of_piece)))


def _hashes_of(columns: list[str], scratch: Scratch, stored: StoredPiece) -> SortedHashes:
    return sorted_hashes(row_hashes(stored.read().frame[columns]), scratch)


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
