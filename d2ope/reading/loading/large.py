"""A large log, a piece at a time: its pilot, and then its partitions and their sample."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.core.partition import Partition
from d2ope.core.totals import Totals
from d2ope.core.whole import BUCKETS, Address, WholeLog, count_buckets
from d2ope.reading.loading.reader import Reader
from d2ope.reading.loading.sampling import Sampler
from d2ope.reading.logs.endings import StepCounts
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.pieces import Pieces
from d2ope.reading.partitions.sorting import count_distinct
from d2ope.reading.tables import limits
from d2ope.util.keys import uniform
from d2ope.util.progress import RowCount
from d2ope.util.scratch import Scratch

_ENDINGS = 3


def read_whole(pieces: Pieces, reader: Reader, notes: Notes, scratch: Scratch) -> WholeLog:
    """The pilot must have settled the conventions in `notes`."""
    on_disk = scratch.is_shared or pieces.rows > sizes.IN_MEMORY_ROWS
    if not on_disk:
        actions = reader.spec.actions or notes.conventions["actions"]
        limits.PROBABILITIES.check(pieces.rows * len(actions), "The log")
    shelf, summed = _Shelf(scratch if on_disk else None), notes.for_partition()
    addresses, totals, by_step = _check_each(pieces, reader, summed, shelf)
    for (judge, about), figures in (summed.tallies or {}).items():
        judge(notes, *about, **figures)
    notes.counts.update(summed.counts)
    if notes.conventions["roles"].unit is not None:
        keys = (pl.Series(np.unique(one.read().episodes.unit_key)) for one in addresses)
        notes.count(units=count_distinct(keys, shelf.scratch))
    if by_step is not None:
        before = totals.transitions
        if (by_step.share_kept[by_step.endings > 0] < 1).any():
            addresses, totals = _thin_endings(addresses, by_step, reader.seed)
        by_step.report(before - totals.transitions, notes)
        notes.count(transitions=totals.transitions)
    has_units = notes.counts["units"] < notes.counts["episodes"]
    return _with_sample(addresses, Sampler(totals, sizes.FIT_ROWS, reader.seed), has_units, shelf)


def _with_sample(
    addresses: list[Address], sampler: Sampler, has_units: bool, shelf: _Shelf
) -> WholeLog:
    totals, taken = sampler.totals, []
    progress, buckets = RowCount("Sampling", totals.transitions), np.zeros((2, 2, BUCKETS), int)
    bounded: list[Address] = []
    for address in addresses:
        partition = address.read()
        buckets += count_buckets(partition, totals.transitions)
        taken.append(sampler.take(partition))
        bounded += shelf.bounded(address, partition)
        progress.advance(address.rows)
    return WholeLog(tuple(bounded), totals, sampler.samples(taken), buckets, has_units)


def _check_each(
    pieces: Pieces, reader: Reader, summed: Notes, shelf: _Shelf
) -> tuple[list[Address], Totals, StepCounts | None]:
    addresses, totals, by_step = [], [], None
    for place, piece in enumerate(pieces.watched("Checking")):
        own = summed.for_partition()
        checked = reader.check(piece, own, is_first=place == 0)
        partition = reader.ask(checked)
        summed.take_in(own)
        if (counts := checked.arranged.by_step) is not None:
            by_step = counts if by_step is None else by_step + counts
        totals.append(partition.totals())
        addresses.append(shelf.keep(partition))
        del piece, checked, partition
    return addresses, reduce(add, totals), by_step


def _thin_endings(
    addresses: list[Address], by_step: StepCounts, seed: int
) -> tuple[list[Address], Totals]:
    thinned, totals, share_kept = [], [], by_step.share_kept
    for address in addresses:
        partition = address.read()
        log = partition.log
        draw = uniform(seed % 2**63, _ENDINGS, partition.episodes.key[log.episode])
        is_kept = (log.discount > 0) | (draw < share_kept[np.searchsorted(by_step.steps, log.step)])
        partition = partition.subset(np.flatnonzero(is_kept), np.arange(len(log.start)))
        totals.append(partition.totals())
        thinned.append(address.write(partition))
    return thinned, reduce(add, totals)


class _Shelf:
    """Keeps partitions in the scratch folder, or with none in memory."""

    def __init__(self, scratch: Scratch | None) -> None:
        self.scratch = scratch

    def keep(self, partition: Partition) -> Address:
        place = self.scratch.new_file("partition") if self.scratch else partition
        return Address(place, 0).write(partition)

    def bounded(self, address: Address, partition: Partition) -> Iterator[Address]:
        """A partition with a very long episode is cut up, so that no worker need hold it all."""
        count = len(partition.log) // sizes.PIECE_ROWS
        if count < 2:
            yield address
            return
        rows, starts = np.arange(len(partition.log)), np.arange(len(partition.log.start))
        parts = zip(np.array_split(rows, count), np.array_split(starts, count), strict=True)
        yield address.write(partition.subset(*next(parts)))
        yield from (self.keep(partition.subset(*part)) for part in parts)
