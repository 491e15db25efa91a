"""Folds for a log in partitions. A row's cluster follows from its keys, wherever the row lies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from d2ope.core.partition import Partition
from d2ope.core.settings import Settings
from d2ope.core.whole import WholeLog, buckets_of
from d2ope.estimator.folds import (
    SamplingUnits,
    Split,
    UnitSplit,
    plan_for,
    plan_for_groups,
    split_log,
)


class Splitter(Protocol):
    def of(self, partition: Partition) -> Split: ...


@dataclass(frozen=True)
class _OfOnlyPartition:
    split: Split

    def of(self, partition: Partition) -> Split:
        return self.split


@dataclass(frozen=True)
class _ByBucket:
    buckets: UnitSplit
    transitions: int
    by_unit: bool

    def of(self, partition: Partition) -> Split:
        return self.buckets.at(
            SamplingUnits(*buckets_of(partition, self.transitions, self.by_unit))
        )


def splitter_for(whole: WholeLog, settings: Settings) -> Splitter:
    """Raises `InputError` if the log is too short for these settings."""
    if whole.buckets is None:
        return _OfOnlyPartition(split_log(whole.samples.fair.log, settings))
    of_episodes, of_units = np.count_nonzero(whole.buckets[:, 0], axis=1)
    transitions, horizon = whole.totals.transitions, whole.samples.fair.log.horizon
    group = buckets_of(whole.samples.fair, transitions, by_unit=True)[0]
    plan = plan_for_groups(whole.samples.fair.log, group, whole.buckets[1, 0], settings)
    units = int(of_units) if whole.has_units else None
    plan = plan or plan_for(transitions, horizon, units, settings)
    rows, starts = whole.buckets[int(plan.by_unit)]
    if not plan.by_unit:
        plan = plan._replace(folds=max(2, min(plan.folds, of_episodes // plan.blocks)))
    return _ByBucket(UnitSplit.draw(rows, starts, plan, settings.seed), transitions, plan.by_unit)
