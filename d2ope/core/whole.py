"""A log once it is read: where its partitions are, and what is known of them all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from d2ope.core.partition import Partition
from d2ope.core.totals import Spread, Totals
from d2ope.util.arrays import Ints
from d2ope.util.keys import mixed
from d2ope.util.scratch import unpickled

# Sampling units are hashed into so many buckets, and folds are then made of buckets.
BUCKETS = 2**16
# An episode with more than this share of the rows is cut into stretches, a fifth as long.
LONG_EPISODE = 1 / 20


@dataclass(frozen=True)
class Address:
    """Where a partition is: in a run's private folder, or here."""

    place: Path | Partition
    rows: int

    def __len__(self) -> int:
        return self.rows

    def read(self) -> Partition:
        if isinstance(self.place, Partition):
            return self.place
        return cast("Partition", unpickled(self.place))

    def remove(self) -> None:
        if isinstance(self.place, Path):
            self.place.unlink()


def buckets_of(partition: Partition, transitions: int, by_unit: bool) -> tuple[Ints, Ints | None]:
    """The bucket of each row and of each start. A reference's have none."""
    log, episodes = partition.log, partition.episodes
    of_episodes = mixed(episodes.unit_key if by_unit else episodes.key, 0) % BUCKETS
    of_rows, longest = of_episodes[log.episode], LONG_EPISODE * transitions
    if not by_unit and (is_long := episodes.length[log.episode] > longest).any():
        stretch = log.step[is_long] // max(1, int(longest / 5))
        of_rows[is_long] = mixed(episodes.key[log.episode[is_long]], stretch) % BUCKETS
    if log.start_episode is None:
        return of_rows, None
    return of_rows, of_rows if log.gamma == 0 else of_episodes[log.start_episode]


def count_buckets(partition: Partition, transitions: int) -> Ints:
    """Indexed by whether they go by unit, by rows or starts, and by bucket."""
    counts = np.zeros((2, 2, BUCKETS), dtype=np.int64)
    for by_unit in (0, 1):
        for kind, buckets in enumerate(buckets_of(partition, transitions, bool(by_unit))):
            counts[by_unit, kind] += 0 if buckets is None else np.bincount(buckets, None, BUCKETS)
    return counts


class Samples(NamedTuple):
    """`training` is `fair` with more of the rare rows, and weights that make up for them."""

    fair: Partition
    training: Partition


@dataclass(frozen=True)
class WholeLog:
    """Attributes:
    buckets: The sum of `count_buckets`. None for a small log, which is one partition and its own
        sample. Its folds follow from its contents, and not from the names of its episodes.
    has_units: Whether some unit has more than one episode.
    """

    partitions: tuple[Address, ...]
    totals: Totals
    samples: Samples
    buckets: Ints | None = None
    has_units: bool = False

    @property
    def training_totals(self) -> Totals:
        """The totals under the training sample's own weights, scaled to a mean of 1."""
        log = self.samples.training.log
        weight, start_weight = Spread.of(log.weight), Spread.of(log.start_weight)
        return replace(self.totals, weight=weight, start_weight=start_weight)

    @classmethod
    def of_one(cls, partition: Partition) -> WholeLog:
        address = Address(partition, len(partition.log))
        return cls((address,), partition.totals(), Samples(partition, partition))
