"""A large log, a piece at a time: its pilot, and then its partitions and their sample."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.partition import Partition
from d2ope.core.totals import Totals
from d2ope.core.whole import BUCKETS, Address, WholeLog, count_buckets
from d2ope.reading.loading.reader import Reader
from d2ope.reading.loading.sampling import Sampler
from d2ope.reading.logs.endings import StepCounts
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.hashes import SortedHashes, count_distinct, sorted_hashes
from d2ope.reading.partitions.pieces import Pieces, StoredPiece
from d2ope.reading.tables import limits
from d2ope.util.arrays import Ints
from d2ope.util.keys import uniform
from d2ope.util.scratch import Scratch
from d2ope.util.workers import Workers

_ENDINGS = 3


class _Checked(NamedTuple):
    """One piece's partition. `settled` has the conventions that it had to decide itself."""

    address: Address
    totals: Totals
    notes: Notes
    settled: dict[Hashable, Any]
    by_step: StepCounts | None
    units: SortedHashes | None


def read_whole(pieces: Pieces, reader: Reader, notes: Notes, scratch: Scratch) -> WholeLog:
    """The pilot must have settled the conventions in `notes`."""
    on_disk = scratch.is_shared or pieces.rows > sizes.IN_MEMORY_ROWS
    if not on_disk:
        actions = reader.spec.actions or notes.conventions["actions"]
        limits.PROBABILITIES.check(pieces.rows * len(actions), "The log")
    shelf = _Shelf(scratch if on_disk else None)
    checked = _check_each(pieces, reader, notes.conventions, shelf)
    _add_up_notes(checked, notes)
    addresses, totals = [one.address for one in checked], reduce(add, (c.totals for c in checked))
    if counted := [one.by_step for one in checked if one.by_step is not None]:
        by_step, before = reduce(add, counted), totals.transitions
        if (by_step.share_kept[by_step.endings > 0] < 1).any():
            thin = partial(_thin_endings, by_step, reader.seed, shelf)
            addresses, totals = _replaced(
                addresses, pieces.workers.map("Thinning", thin, addresses)
            )
        by_step.report(before - totals.transitions, notes)
        notes.count(transitions=totals.transitions)
    sampler = Sampler(totals, sizes.FIT_ROWS, reader.seed)
    whole = _with_sample(addresses, sampler, shelf, pieces.workers)
    has_units = notes.counts["units"] < notes.counts["episodes"]
    return replace(whole, has_units=has_units or whole.samples.fair.log.count is not None)


def part_of(
    whole: WholeLog,
    keep: Callable[[Partition], Partition],
    seed: int,
    scratch: Scratch | None,
    workers: Workers,
) -> WholeLog:
    """What `keep` leaves of each partition, with a sample of its own. `whole` is used up."""
    on_disk = not isinstance(whole.partitions[0].place, Partition)
    shelf = _Shelf(scratch if on_disk else None)
    kept = workers.map("Holding out", partial(_kept, keep, shelf), whole.partitions)
    addresses, totals = _replaced(whole.partitions, kept)
    part = _with_sample(addresses, Sampler(totals, sizes.FIT_ROWS, seed), shelf, workers)
    return replace(part, has_units=whole.has_units)


def _kept(
    keep: Callable[[Partition], Partition], shelf: _Shelf, address: Address
) -> tuple[Address, Totals]:
    partition = keep(address.read())
    return shelf.keep(partition), partition.totals()


def _check_each(
    pieces: Pieces, reader: Reader, conventions: dict[Hashable, Any], shelf: _Shelf
) -> list[_Checked]:
    """A question that the pilot never met is settled by the first piece that does meet it."""
    check, found = partial(_check, reader, conventions, shelf), []
    for stored, first_try in zip(pieces.stored, pieces.map("Checking", check), strict=True):
        agrees = not first_try.settled.keys() & conventions.keys()
        found.append(first_try if agrees else check(stored))
        conventions.update(found[-1].settled)
    return found


def _check(
    reader: Reader, conventions: dict[Hashable, Any], shelf: _Shelf, stored: StoredPiece
) -> _Checked:
    given = conventions.copy()
    notes = Notes(conventions=given.copy()).for_partition()
    checked = reader.check(stored.read(), notes, is_first=stored.is_first)
    partition, units = reader.ask(checked), None
    if checked.decisions.roles.unit is not None:
        # Keys fill only the lower half of a hash's range.
        keys = np.unique(partition.episodes.unit_key).astype(np.uint64) << np.uint64(1)
        units = sorted_hashes(keys, shelf.scratch)
    return _Checked(
        address=shelf.keep(partition),
        totals=partition.totals(),
        notes=replace(notes, conventions={}),
        settled={asked: one for asked, one in notes.conventions.items() if asked not in given},
        by_step=checked.arranged.by_step,
        units=units,
    )


def _add_up_notes(checked: Sequence[_Checked], notes: Notes) -> None:
    summed = notes.for_partition()
    for one in checked:
        summed.take_in(one.notes)
    for (judge, about), figures in (summed.tallies or {}).items():
        judge(notes, *about, **figures)
    notes.counts.update(summed.counts)
    if units := [one.units for one in checked if one.units is not None]:
        notes.count(units=count_distinct(units))


def _thin_endings(
    by_step: StepCounts, seed: int, shelf: _Shelf, address: Address
) -> tuple[Address, Totals]:
    partition = address.read()
    log, share_kept = partition.log, by_step.share_kept
    draw = uniform(seed % 2**63, _ENDINGS, partition.episodes.key[log.episode])
    is_kept = (log.discount > 0) | (draw < share_kept[np.searchsorted(by_step.steps, log.step)])
    partition = partition.subset(np.flatnonzero(is_kept), np.arange(len(log.start)))
    return shelf.keep(partition), partition.totals()


def _replaced(
    addresses: Sequence[Address], thinned: Iterator[tuple[Address, Totals]]
) -> tuple[list[Address], Totals]:
    kept, totals = [], []
    for old, (new, own) in zip(addresses, thinned, strict=True):
        old.remove()
        kept.append(new)
        totals.append(own)
    return kept, reduce(add, totals)


def _with_sample(
    addresses: Sequence[Address], sampler: Sampler, shelf: _Shelf, workers: Workers
) -> WholeLog:
    bounded, taken, buckets = [], [], np.zeros((2, 2, BUCKETS), int)
    found = workers.map("Sampling", partial(_sample, sampler, shelf), addresses)
    for address, (sample, counts, smaller) in zip(addresses, found, strict=True):
        taken.append(sample)
        buckets += counts
        bounded += smaller or [address]
        if smaller:
            address.remove()
    return WholeLog(tuple(bounded), sampler.totals, sampler.samples(taken), buckets)


def _sample(
    sampler: Sampler, shelf: _Shelf, address: Address
) -> tuple[Partition, Ints, list[Address]]:
    partition = address.read()
    counts = count_buckets(partition, sampler.totals.transitions).astype(np.int32)
    return sampler.take(partition), counts, [*map(shelf.keep, _cut_up(partition))]


def _cut_up(partition: Partition) -> Iterator[Partition]:
    """Nothing, unless it has a very long episode. No worker then need hold all of that."""
    count = len(partition.log) // sizes.PIECE_ROWS
    if count > 1:
        rows, starts = np.arange(len(partition.log)), np.arange(len(partition.log.start))
        for part in zip(np.array_split(rows, count), np.array_split(starts, count), strict=True):
            yield partition.subset(*part)


@dataclass(frozen=True)
class _Shelf:
    """Keeps partitions in the scratch folder, or with none in memory."""

    scratch: Scratch | None

    def keep(self, partition: Partition) -> Address:
        place = self.scratch.pickled(partition, "partition") if self.scratch else partition
        return Address(place, len(partition.log))
