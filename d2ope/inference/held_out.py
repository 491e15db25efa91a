"""The map step: stream one part of a fold's held-out rows through its models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from d2ope.core.transitions import Sample, States
from d2ope.debias.bound import sum_clipped
from d2ope.debias.folds import Fold, Split
from d2ope.debias.sums import Models, Sums, Traits, sum_terms, terms
from d2ope.diagnostics.overlap import Overlap, count_overlap
from d2ope.diagnostics.row_sums import Tally, tally_terms
from d2ope.util.arrays import Floats, Ints

ROWS_PER_PART = 250_000
CELLS_PER_CHUNK = 2_000_000
MAX_CHUNK = 16_384


@dataclass(frozen=True)
class HeldOut:
    """All that is kept of held-out rows."""

    sums: Sums
    tally: Tally
    overlap: Overlap
    clipped: Floats
    traits: Traits

    def __add__(self, other: HeldOut) -> HeldOut:
        added = ("sums", "tally", "overlap", "clipped")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in added})


def part_count(split: Split) -> int:
    """Parts for each fold. It depends on the log alone, so that any runner adds up the same."""
    return -(-len(split.row_group) * split.repeats // len(split.folds) // ROWS_PER_PART)


def sum_part(
    sample: Sample,
    split: Split,
    fold: Fold,
    part: tuple[int, int],
    models: Models,
    logging_probabilities: Callable[[States], Floats],
) -> HeldOut:
    """`part` is (index, count)."""
    rows, starts = (np.array_split(all_, part[1])[part[0]] for all_ in split.held_out(sample, fold))
    position = np.zeros(split.groups, dtype=np.int64)
    position[fold.groups] = np.arange(len(fold.groups))
    usual_reward = float(np.median(sample.reward[:: -(-len(sample) // 10_000)]))

    def summed(rows: Ints, starts: Ints) -> HeldOut:
        chunk, groups = sample.subset(rows, starts), len(fold.groups)
        found, row_group = terms(chunk, models), position[split.row_group[rows]]
        start_group = np.zeros_like(starts)
        if split.start_group is not None:
            start_group = position[split.start_group[starts]]
        return HeldOut(
            sum_terms(found, row_group, start_group, groups),
            tally_terms(found, chunk, row_group, groups, usual_reward),
            count_overlap(chunk, logging_probabilities),
            sum_clipped(found, chunk, models.traits.extent),
            models.traits,
        )

    size = min(MAX_CHUNK, CELLS_PER_CHUNK // len(sample.actions))
    count = max(1, -(-max(len(rows), len(starts)) // size))
    return reduce(
        HeldOut.__add__, map(summed, np.array_split(rows, count), np.array_split(starts, count))
    )
