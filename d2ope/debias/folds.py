"""Gather the log into clusters that are close to independent, and assign the clusters to folds.

A sampling unit is a user's `unit`, an episode or a stretch of time: the largest that leaves enough
of them. It is never split. A cluster is one sampling unit, or several where they are plentiful.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from d2ope.core.settings import Settings
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.util.arrays import Flags, Ints, some_of

MIN_SAMPLING_UNITS = 20
MIN_UNITS = 10
MIN_STARTS = 10
MIN_BLOCKS = 5
MAX_CLUSTERS = 400
# Below so many transitions: so many folds, and so many repeated splits. Where the log is small,
# one split would leave the answer to the luck of the seed.
FOLDS_AND_REPEATS = ((3_000, 4, 3), (40_000, 3, 2), (math.inf, 2, 1))
# With a horizon each step has its own Q and ω, learned from only its share of the rows.
REPEATS_WITH_HORIZON = 4
FULL_TRAINING_ROWS = 300_000
TRAINING_RUN = 1000

Log = TypeVar("Log", bound=Transitions)


@dataclass(frozen=True)
class Fold:
    """The clusters that one set of models is not trained on."""

    clusters: Ints
    seed: int


@dataclass(frozen=True)
class Split:
    """The cluster of each row and each start. Start states that are fixed have none.

    Attributes:
        folds: Those of every repeat, one repeat after another.
        units_kept_whole: False where there were too few units to hold any out.
    """

    row_cluster: Ints
    start_cluster: Ints | None
    clusters: int
    folds: tuple[Fold, ...]
    repeats: int
    units_kept_whole: bool

    def held_out(self, log: Transitions, fold: Fold) -> tuple[Ints, Ints]:
        """The rows and the starts of a fold."""
        return self._members(log, np.isin(np.arange(self.clusters), fold.clusters))

    def training(self, log: Log, fold: Fold) -> Log:
        """What a fold's models learn from. On very large logs that grows as the square root."""
        rows, starts = self._members(log, ~np.isin(np.arange(self.clusters), fold.clusters))
        if len(rows) > FULL_TRAINING_ROWS:
            rng, share = np.random.default_rng(fold.seed), np.sqrt(FULL_TRAINING_ROWS / len(rows))
            rows = rows[(rng.random(len(log) // TRAINING_RUN + 1) < share)[rows // TRAINING_RUN]]
            if log.gamma == 0 and self.start_cluster is not None:
                starts = np.flatnonzero(np.isin(log.start, log.state[rows]))
            else:
                starts = some_of(starts, FULL_TRAINING_ROWS, fold.seed)
        return log.subset(rows, starts)

    def within(self, starts: Flags) -> Split:
        """The split for some of the starts. They count as fixed if a fold would have too few."""
        if self.start_cluster is None:
            return self
        clusters = np.unique(self.start_cluster[starts])
        enough = len(clusters) >= MIN_STARTS and all(
            np.isin(fold.clusters, clusters).sum() >= 2 for fold in self.folds
        )
        return replace(self, start_cluster=self.start_cluster[starts] if enough else None)

    def _members(self, log: Transitions, chosen: Flags) -> tuple[Ints, Ints]:
        rows = np.flatnonzero(chosen[self.row_cluster])
        if self.start_cluster is None:
            return rows, np.arange(len(log.start))
        return rows, np.flatnonzero(chosen[self.start_cluster])


class FoldPlan(NamedTuple):
    """Attributes:
    by_unit: Whether the sampling units are the user's units.
    least: Otherwise, how many sampling units the folds need.
    """

    folds: int
    repeats: int
    by_unit: bool
    units_kept_whole: bool
    least: int


def plan_folds(log: Transitions, settings: Settings) -> FoldPlan:
    """Raises `InputError` if the log is too short for these settings."""
    folds, repeats = next(plan for rows, *plan in FOLDS_AND_REPEATS if len(log) < rows)
    if log.horizon is not None and repeats > 1:
        repeats = REPEATS_WITH_HORIZON
    folds = settings.folds if settings.folds != "auto" else folds
    repeats = settings.repeats if settings.repeats != "auto" else repeats
    blocks = max(MIN_BLOCKS, settings.order if settings.order != "auto" else 0)
    logged = np.flatnonzero(np.bincount(log.episode))
    units = len(np.unique(log.episode_unit[logged]))
    by_unit = len(logged) > units >= max(MIN_UNITS, 2 * blocks)
    least = max(MIN_SAMPLING_UNITS, folds * blocks)
    if by_unit:
        folds = min(folds, units // blocks)
    elif len(log) < least:
        raise InputError(
            f"The log has {len(log)} transitions, and these folds and this order need {least}. "
            "Ask for fewer folds or a lower order, or give more rows."
        )
    return FoldPlan(folds, repeats, by_unit, by_unit or units == len(logged), least)


def split_log(log: Transitions, settings: Settings) -> Split:
    rng = np.random.default_rng(settings.seed)
    folds, repeats, by_unit, units_kept_whole, least = plan_folds(log, settings)
    if by_unit:
        row_sampling_unit, episode_sampling_unit = log.episode_unit[log.episode], log.episode_unit
    else:
        row_sampling_unit, episode_sampling_unit = _cut_long_episodes(log, least)
    start_sampling_unit = _sampling_units_of_starts(
        log, row_sampling_unit, episode_sampling_unit, max(MIN_STARTS, 2 * folds)
    )

    cluster = _assign_clusters(
        np.bincount(row_sampling_unit, minlength=episode_sampling_unit.max() + 1), rng
    )
    row_cluster, start_cluster = (
        cluster[row_sampling_unit],
        None if start_sampling_unit is None else cluster[start_sampling_unit],
    )
    rows = np.bincount(row_cluster)
    has_start = np.isin(
        np.arange(len(rows)), [] if start_cluster is None else np.unique(start_cluster)
    )
    assigned = [fold for _ in range(repeats) for fold in _assign_folds(rows, has_start, folds, rng)]
    return Split(
        row_cluster=row_cluster,
        start_cluster=start_cluster,
        clusters=len(rows),
        folds=tuple(Fold(fold, int(rng.integers(2**31))) for fold in assigned),
        repeats=repeats,
        units_kept_whole=units_kept_whole,
    )


def _cut_long_episodes(log: Transitions, least: int) -> tuple[Ints, Ints]:
    """The sampling unit of each row and of each episode's start. There are at least `least`."""
    longest = len(log) // least
    lengths = np.bincount(log.episode, minlength=len(log.episode_unit))
    effective_horizon = 1 / max(float(np.mean(1 - log.discount)), 1 / len(log))
    stretch = min(longest, max(round(10 * effective_horizon), len(log) // (5 * least)))
    cuts = np.where(lengths > longest, -(-lengths // stretch), 1)
    first_stretch = np.cumsum(cuts) - cuts
    position = np.arange(len(log)) - (np.cumsum(lengths) - lengths)[log.episode]
    within = position * cuts[log.episode] // lengths[log.episode]
    return first_stretch[log.episode] + within, first_stretch


def _sampling_units_of_starts(
    log: Transitions, row_sampling_unit: Ints, episode_sampling_unit: Ints, least: int
) -> Ints | None:
    if log.start_episode is None:
        return None
    if log.gamma == 0:
        return row_sampling_unit
    of_starts = episode_sampling_unit[log.start_episode]
    return of_starts if len(np.unique(of_starts)) >= least else None


def _assign_clusters(rows: Ints, rng: np.random.Generator) -> Ints:
    """The cluster of each sampling unit. Those with no row come last, so no cluster is empty."""
    order = rng.permutation(len(rows))
    order = order[np.argsort(rows[order] == 0, kind="stable")]
    cluster = np.empty(len(rows), dtype=np.int16)
    cluster[order] = np.arange(len(rows)) % min(MAX_CLUSTERS, int(np.count_nonzero(rows)))
    return cluster


def _assign_folds(rows: Ints, has_start: Flags, folds: int, rng: np.random.Generator) -> list[Ints]:
    """Stratify by size, so that every fold gets its share of rows and of starts."""
    order = np.lexsort((rng.random(len(rows)), rows, ~has_start))
    assignment = np.concatenate([rng.permutation(folds) for _ in range(0, len(rows), folds)])
    return [rng.permutation(order[assignment[: len(rows)] == fold]) for fold in range(folds)]
