"""Putting in order more hashes than fit in memory. Each worker sorts its own, into a file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from d2ope.reading.partitions import sizes
from d2ope.util.scratch import Scratch

Hashes: TypeAlias = NDArray[np.uint64]
SortedHashes: TypeAlias = Path | Hashes


def sorted_hashes(hashes: Hashes, scratch: Scratch | None) -> SortedHashes:
    if scratch is None:
        return np.sort(hashes)
    with (path := scratch.new_file("hashes")).open("wb") as file:
        np.save(file, np.sort(hashes))
    return path


def merged(parts: Sequence[SortedHashes]) -> Iterator[Hashes]:
    """All the hashes, rising, a range at a time. Equal ones come in the same batch."""
    count = 1 + sum(len(_opened(part)) for part in parts) // sizes.HASHES_AT_ONCE
    edges = np.array([2**64 * at // count for at in range(1, count)], dtype=np.uint64)
    cuts = [[0, *np.searchsorted(_opened(part), edges).tolist(), None] for part in parts]
    for spans in zip(*map(pairwise, cuts), strict=True):
        taken = [
            _opened(part)[slice(*span)].copy() for part, span in zip(parts, spans, strict=True)
        ]
        yield np.sort(np.concatenate(taken))


def count_distinct(parts: Sequence[SortedHashes]) -> int:
    return sum(int(np.count_nonzero(np.diff(some))) + 1 for some in merged(parts) if len(some))


def _opened(part: SortedHashes) -> Hashes:
    return np.load(part, mmap_mode="r") if isinstance(part, Path) else part
