"""How a cluster's score changes when other clusters train the models.

Cluster c helps to train the models that value cluster d, and d those that value c. So the folds'
errors go together, which scores that treat the models as fixed cannot see. Valuing the same cluster
with other models shows the size of that effect. Repeated splits provide those models. With a single
split, the next fold's stand in.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from d2ope.core.transitions import Sample
from d2ope.estimator.chain import influence_on_mean
from d2ope.estimator.folds import Split
from d2ope.estimator.sums import Models, Terms, terms
from d2ope.nuisance import Towers
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.memo import remembered

# About so many rows are valued a second time, however large the log.
MOST_REVALUED = 150_000


def over_repeats(scores_by_repeat: Floats) -> Floats:
    """Deviations whose squares sum to the variance of (repeats, orders, clusters) scores."""
    departures = scores_by_repeat - scores_by_repeat.mean(axis=0)
    refits: Floats = np.hstack(list(departures)) / math.sqrt(max(len(departures) - 1, 1))
    return refits


class _NoTau:
    def towers(self, sample: Sample) -> Towers:
        at_rows = np.zeros((len(sample), 0))
        return Towers(at_rows, at_rows, np.zeros((len(sample.states), 0)))


class OtherModels(NamedTuple):
    """Another fold's models, and the share of the subclusters that they value."""

    models: Models
    share: float

    def changes(self, own: Terms, chunk: Sample, split: Split) -> Floats:
        """By cluster: the change in Σ w δ, the rows' weight, the change in Σ Q̄ and the starts'."""
        count = math.ceil(self.share * split.subclusters)
        some_rows: Ints = np.flatnonzero(split.row_subcluster < count)
        some_starts, start_cluster = some_rows[:0], some_rows[:0]
        if split.start_subcluster is not None and split.start_cluster is not None:
            some_starts = np.flatnonzero(split.start_subcluster < count)
            start_cluster = split.start_cluster[some_starts]
        if not len(some_rows) + len(some_starts):
            return np.zeros((4, split.clusters))
        part = chunk.subset(some_rows, some_starts)
        # Every policy revalues the same states, so they share those states' features too.
        key = "revalued", some_rows.tobytes(), chunk.start[some_starts].tobytes()
        states = remembered(chunk.states.memo, key, lambda: part.states)
        other = terms(replace(part, states=states), replace(self.models, tau=_NoTau()))
        at_rows = (own.w * own.delta)[some_rows] - other.w * other.delta
        at_starts = own.start_value[some_starts] - other.start_value
        return np.array(
            [
                sum_by(cluster, weight * one, split.clusters)
                for cluster, weight, change in (
                    (split.row_cluster[some_rows], other.weight, at_rows),
                    (start_cluster, other.start_weight, at_starts),
                )
                for one in (change, 1)
            ]
        )


def over_folds(changes: Sequence[Floats], whole_weight: float) -> Floats:
    """Like one order of `over_repeats`, from each fold's `OtherModels.changes`.

    `whole_weight` is that of all the rows, of which only some may have been valued twice.
    """
    refits = np.zeros(changes[0].shape[1])
    for fold in changes:
        for totals, weights in np.split(fold, 2):
            if weights.any():
                refits += influence_on_mean(totals, weights) / len(changes)
    share = sum(fold[1].sum() for fold in changes) / whole_weight
    # A difference of two has twice the variance of one.
    return refits * math.sqrt(share / 2)
