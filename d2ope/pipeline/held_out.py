"""All that is kept of a chunk of held-out rows, for one target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from d2ope.core.audit import NO_AUDIT, Audit
from d2ope.core.transitions import Sample, States, Transitions
from d2ope.decisions.kept_rows import KeptRows
from d2ope.diagnostics.check_sums import CheckSums, sum_for_checks
from d2ope.diagnostics.overlap import Overlap, count_overlap, logging_at_states
from d2ope.estimator.bound import ClippingBounds, sum_clipped
from d2ope.estimator.folds import Fold, Split
from d2ope.estimator.refits import OtherModels
from d2ope.estimator.row_sums import RowSums, sum_by_subcluster, sum_over_rows
from d2ope.estimator.sums import Models, Sums, sum_terms, terms
from d2ope.nuisance.fit_diagnostics import FitDiagnostics
from d2ope.pipeline.shared_rows import in_chunks
from d2ope.util.arrays import Floats, some_of


@dataclass(frozen=True)
class HeldOut:
    """All that is kept of held-out rows."""

    sums: Sums
    row_sums: RowSums
    changes: Floats
    overlap: Overlap
    checks: CheckSums
    clipped: Floats
    kept: list[KeptRows]
    fit_diagnostics: FitDiagnostics
    bounds: ClippingBounds | None

    def __add__(self, other: HeldOut) -> HeldOut:
        added = ("sums", "row_sums", "changes", "overlap", "checks", "clipped", "kept")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in added})


class Fits(NamedTuple):
    models: Models
    logging_probabilities: Callable[[States], Floats] | None
    bounds: ClippingBounds | None
    other: OtherModels | None = None


def sum_fold(sample: Sample, split: Split, fold: Fold, fits: Fits) -> HeldOut:
    """One target's held-out sums, with its rows all at hand."""
    usual = usual_reward_of(sample)
    chunks = (
        sum_chunk(sample.subset(*some), split.subset(*some), fold, fits, NO_AUDIT, usual)
        for some in in_chunks(sample, *split.held_out(sample, fold))
    )
    return reduce(HeldOut.__add__, chunks)


def usual_reward_of(log: Transitions) -> float:
    return float(np.median(some_of(log.logged_rewards, 10_000)))


def sum_chunk(
    chunk: Sample, split: Split, fold: Fold, fits: Fits, audit: Audit, usual_reward: float
) -> HeldOut:
    """`split` is that of the chunk's own rows and starts, which the fold holds out."""
    models, logging_probabilities, bounds, other = fits
    clusters, position = len(fold.clusters), np.zeros(split.clusters, dtype=np.int64)
    position[fold.clusters] = np.arange(clusters)
    found, row_cluster = terms(chunk, models), position[split.row_cluster]
    start_cluster = np.zeros_like(chunk.start)
    if split.start_cluster is not None:
        start_cluster = position[split.start_cluster]
    at_states = logging_at_states(chunk, logging_probabilities)
    logging = at_states[chunk.state]
    fine = np.zeros((4, 1)) if chunk.gamma else sum_by_subcluster(found, split)
    return HeldOut(
        sum_terms(found, row_cluster, start_cluster, clusters),
        sum_over_rows(found, chunk, row_cluster, clusters, usual_reward, fine),
        other.changes(found, chunk, split) if other else np.zeros((4, split.clusters)),
        count_overlap(chunk, at_states, audit.reached),
        sum_for_checks(found, chunk, logging, audit, split.row_cluster, split.clusters),
        sum_clipped(found, chunk, bounds),
        KeptRows.of(found, chunk, logging, audit),
        models.fit_diagnostics,
        bounds,
    )
