"""The map step: stream one part of a fold's held-out rows through its models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import starmap
from typing import NamedTuple

import numpy as np

from d2ope.core.audit import NO_AUDIT, Audit
from d2ope.core.transitions import Sample, States, Transitions
from d2ope.decisions.kept_rows import KeptRows
from d2ope.diagnostics.check_sums import CheckSums, sum_for_checks
from d2ope.diagnostics.overlap import Overlap, count_overlap, logging_at_rows
from d2ope.estimator.bound import ClippingBounds, sum_clipped
from d2ope.estimator.folds import Fold, Split
from d2ope.estimator.refits import OtherModels
from d2ope.estimator.row_sums import RowSums, sum_by_subcluster, sum_over_rows
from d2ope.estimator.sums import Models, Sums, sum_terms, terms
from d2ope.nuisance.fit_diagnostics import FitDiagnostics
from d2ope.util.arrays import Floats, Ints, some_of

CELLS_PER_CHUNK = 2_000_000
MAX_CHUNK = 16_384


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
    """For rows that are all at hand."""
    rows, starts = split.held_out(sample, fold)
    return sum_rows(sample, split, fold, rows, starts, fits, NO_AUDIT, usual_reward_of(sample))


def usual_reward_of(log: Transitions) -> float:
    return float(np.median(some_of(log.logged_rewards, 10_000)))


def sum_rows(
    sample: Sample,
    split: Split,
    fold: Fold,
    rows: Ints,
    starts: Ints,
    fits: Fits,
    audit: Audit,
    usual_reward: float,
) -> HeldOut:
    models, logging_probabilities, bounds, other = fits
    position = np.zeros(split.clusters, dtype=np.int64)
    position[fold.clusters] = np.arange(len(fold.clusters))

    def summed(rows: Ints, starts: Ints) -> HeldOut:
        chunk, clusters = sample.subset(rows, starts), len(fold.clusters)
        found, row_cluster = terms(chunk, models), position[split.row_cluster[rows]]
        start_cluster = np.zeros_like(starts)
        if split.start_cluster is not None:
            start_cluster = position[split.start_cluster[starts]]
        logging = logging_at_rows(chunk, logging_probabilities)
        fine = np.zeros((4, 1)) if sample.gamma else sum_by_subcluster(found, split, rows, starts)
        return HeldOut(
            sum_terms(found, row_cluster, start_cluster, clusters),
            sum_over_rows(found, chunk, row_cluster, clusters, usual_reward, fine),
            other.changes(found, chunk, split, rows, starts)
            if other
            else np.zeros((4, split.clusters)),
            count_overlap(chunk, logging),
            sum_for_checks(found, chunk, logging, audit, split.row_cluster[rows], split.clusters),
            sum_clipped(found, chunk, bounds),
            KeptRows.of(found, chunk, logging, audit),
            models.fit_diagnostics,
            bounds,
        )

    return reduce(HeldOut.__add__, starmap(summed, in_chunks(sample, rows, starts)))


def in_chunks(sample: Sample, rows: Ints, starts: Ints) -> Iterator[tuple[Ints, Ints]]:
    """So few at a time that the models' working arrays stay small."""
    size = min(MAX_CHUNK, CELLS_PER_CHUNK // len(sample.actions))
    count = max(1, -(-max(len(rows), len(starts)) // size))
    return zip(np.array_split(rows, count), np.array_split(starts, count), strict=True)
