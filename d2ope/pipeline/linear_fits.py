"""The pass over a fold's training rows, which gives the sums that its linear fits need."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np

from d2ope.core.transitions import Sample
from d2ope.estimator.folds import Fold, Split
from d2ope.estimator.sums import Models
from d2ope.nuisance.moments import PARTS, Moments, Parts, added
from d2ope.pipeline.held_out import in_chunks

ModelMoments = dict[str, Moments]


def moments_of(training: Sample, parts: Parts, models: Models) -> Iterator[ModelMoments]:
    """One for each chunk."""
    rows, starts = np.arange(len(training)), np.arange(len(training.start))
    for some_rows, some_starts in in_chunks(training, rows, starts):
        own = Parts(parts.of_rows[some_rows], parts.of_starts[some_starts])
        yield models.moments(training.subset(some_rows, some_starts), own)


def moments_of_partition(
    sample: Sample, split: Split, fold: Fold, models: Models
) -> Iterator[ModelMoments]:
    """A row's part follows from its cluster, so that the partitions make no difference."""
    rows, starts = split.not_held_out(sample, fold)
    of_starts = 0 * starts if split.start_cluster is None else split.start_cluster[starts]
    parts = Parts(split.row_cluster[rows] % PARTS, of_starts % PARTS)
    return moments_of(sample.with_only(rows, starts), parts, models)


def total(moments: Iterable[ModelMoments]) -> ModelMoments:
    def both(first: ModelMoments, second: ModelMoments) -> ModelMoments:
        return {name: added(own, second[name]) for name, own in first.items()}

    return reduce(both, moments)
