"""The map step: a worker reads its own partitions, and gives back their sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from d2ope.core.audit import Audit
from d2ope.core.partition import Partition
from d2ope.core.totals import Totals
from d2ope.core.transitions import Sample
from d2ope.core.whole import Address
from d2ope.estimator.buckets import Splitter
from d2ope.estimator.folds import Fold, Split
from d2ope.estimator.missing_rewards import MissingRewardModel, completed, predict_missing
from d2ope.pipeline.held_out import Fits, HeldOut, sum_rows

# For each fold. More would only add to what the last stage has to gather.
MOST_TASKS = 32


@dataclass(frozen=True)
class View:
    """How a partition is seen for one policy, one outcome and one set of starts."""

    totals: Totals
    splitter: Splitter
    policy: str
    outcome: str | None
    segment: str | None
    starts_are_fixed: bool
    usual_reward: float
    missing: Sequence[MissingRewardModel] | None

    def of(self, partition: Partition) -> tuple[Sample, Split]:
        log, split = partition.transitions(self.totals, self.outcome), self.splitter.of(partition)
        if self.missing is not None:
            log = completed(log, *predict_missing(log, split, self.missing))
        sample, start_subcluster = (
            partition.sample(log, self.policy, self.totals),
            split.start_subcluster,
        )
        if self.segment is not None:
            segment = partition.segment(self.segment, self.totals)
            if start_subcluster is not None:
                start_subcluster = start_subcluster[segment.members[sample.start]]
            sample = sample.within(segment)
        return sample, replace(
            split, start_subcluster=None if self.starts_are_fixed else start_subcluster
        )


def in_tasks(addresses: Sequence[Address]) -> list[list[Address]]:
    count = min(MOST_TASKS, len(addresses))
    return [list(addresses[first::count]) for first in range(count)]


def sum_partitions(
    addresses: Sequence[Address], view: View, fold: Fold, fits: Fits, audit: Audit
) -> HeldOut | None:
    """None if they hold nothing of this fold."""
    total = None
    for address in addresses:
        if found := _sum_partition(address.read(), view, fold, fits, audit):
            total = found if total is None else total + found
    return total


def _sum_partition(
    partition: Partition, view: View, fold: Fold, fits: Fits, audit: Audit
) -> HeldOut | None:
    sample, split = view.of(partition)
    rows, starts = split.held_out(sample, fold)
    if not len(rows) + len(starts):
        return None
    # The audit knows episodes by their keys, since each partition numbers its own.
    keys, of_starts = partition.episodes.key, sample.start_episode
    sample = replace(
        sample,
        episode=keys[sample.episode],
        start_episode=None if of_starts is None else keys[of_starts],
    )
    return sum_rows(sample, split, fold, rows, starts, fits, audit, view.usual_reward)
