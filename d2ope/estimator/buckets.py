"""Folds for a log in partitions. A row's cluster follows from its keys, wherever the row lies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from d2ope.core.partition import Partition
from d2ope.core.settings import Settings
from d2ope.core.whole import WholeLog, buckets_of
from d2ope.estimator.folds import MIN_STARTS, Split, assign_clusters, draw_folds, plan_for
from d2ope.util.arrays import Ints


@dataclass(frozen=True)
class BucketSplit:
    """`outline` has the folds, and no rows."""

    outline: Split
    cluster: Ints
    transitions: int
    by_unit: bool

    def of(self, partition: Partition) -> Split:
        rows, starts = buckets_of(partition, self.transitions, self.by_unit)
        are_fixed = starts is None or self.outline.start_cluster is None
        start_cluster = None if are_fixed else self.cluster[starts]
        return replace(self.outline, row_cluster=self.cluster[rows], start_cluster=start_cluster)


def split_buckets(whole: WholeLog, settings: Settings) -> BucketSplit:
    """Raises `InputError` if the log is too short for these settings."""
    of_episodes, of_units = np.count_nonzero(whole.buckets[:, 0], axis=1)
    transitions, horizon = whole.totals.transitions, whole.samples.fair.log.horizon
    plan = plan_for(transitions, horizon, int(of_units) if whole.has_units else None, settings)
    rows, starts = whole.buckets[int(plan.by_unit)]
    if not plan.by_unit:
        plan = plan._replace(folds=max(2, min(plan.folds, of_episodes // plan.blocks)))
    rng = np.random.default_rng(settings.seed)
    cluster, nowhere = assign_clusters(rows, rng), np.zeros(0, dtype=np.int64)
    are_fixed = np.count_nonzero(starts) < max(MIN_STARTS, 2 * plan.folds)
    sizes = np.bincount(cluster, rows).astype(np.int64)
    folds = draw_folds(sizes, nowhere if are_fixed else cluster[starts > 0], plan, rng)
    outline = Split(
        nowhere,
        None if are_fixed else nowhere,
        len(sizes),
        folds,
        plan.repeats,
        plan.units_kept_whole,
    )
    return BucketSplit(outline, cluster, transitions, plan.by_unit)
