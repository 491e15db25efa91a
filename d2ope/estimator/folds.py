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
MAX_FIXED_STARTS = 300_000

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
        """What a fold's models learn from."""
        rows, starts = self._members(log, ~np.isin(np.arange(self.clusters), fold.clusters))
        if log.start_episode is None:
            starts = some_of(starts, MAX_FIXED_STARTS, fold.seed)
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
    blocks: How many clusters each fold needs.
    """

    folds: int
    repeats: int
    by_unit: bool
    units_kept_whole: bool
    blocks: int

    @property
    def least(self) -> int:
        """How many sampling units the folds need."""
        return max(MIN_SAMPLING_UNITS, self.folds * self.blocks)


def plan_folds(log: Transitions, settings: Settings) -> FoldPlan:
    logged = np.flatnonzero(np.bincount(log.episode))
    units = len(np.unique(log.episode_unit[logged]))
    return plan_for(len(log), log.horizon, units if units < len(logged) else None, settings)


def plan_for(
    transitions: int, horizon: int | None, units: int | None, settings: Settings
) -> FoldPlan:
    """`units` is None if each episode is its own. Raises `InputError` if the log is too short."""
    folds, repeats = next(plan for rows, *plan in FOLDS_AND_REPEATS if transitions < rows)
    if horizon is not None and repeats > 1:
        repeats = REPEATS_WITH_HORIZON
    folds = settings.folds if settings.folds != "auto" else folds
    repeats = settings.repeats if settings.repeats != "auto" else repeats
    blocks = max(MIN_BLOCKS, settings.order if settings.order != "auto" else 0)
    if units is not None and units >= max(MIN_UNITS, 2 * blocks):
        return FoldPlan(min(folds, units // blocks), repeats, True, True, blocks)
    plan = FoldPlan(folds, repeats, False, units is None, blocks)
    if transitions < plan.least:
        raise InputError(
            f"The log has {transitions} transitions, and these folds and this order need "
            f"{plan.least}. Ask for fewer folds or a lower order, or give more rows."
        )
    return plan


def split_log(log: Transitions, settings: Settings) -> Split:
    rng = np.random.default_rng(settings.seed)
    plan = plan_folds(log, settings)
    if plan.by_unit:
        row_sampling_unit, episode_sampling_unit = log.episode_unit[log.episode], log.episode_unit
    else:
        row_sampling_unit, episode_sampling_unit = _cut_long_episodes(log, plan.least)
    start_sampling_unit = _sampling_units_of_starts(
        log, row_sampling_unit, episode_sampling_unit, max(MIN_STARTS, 2 * plan.folds)
    )

    cluster = assign_clusters(
        np.bincount(row_sampling_unit, minlength=episode_sampling_unit.max() + 1), rng
    )
    row_cluster, start_cluster = (
        cluster[row_sampling_unit],
        None if start_sampling_unit is None else cluster[start_sampling_unit],
    )
    rows = np.bincount(row_cluster)
    folds = draw_folds(rows, rows[:0] if start_cluster is None else start_cluster, plan, rng)
    return Split(row_cluster, start_cluster, len(rows), folds, plan.repeats, plan.units_kept_whole)


def draw_folds(
    rows: Ints, with_start: Ints, plan: FoldPlan, rng: np.random.Generator
) -> tuple[Fold, ...]:
    """From each cluster's number of rows, and the clusters that hold a start."""
    has_start = np.isin(np.arange(len(rows)), with_start)
    assigned = [
        fold
        for _ in range(plan.repeats)
        for fold in _assign_folds(rows, has_start, plan.folds, rng)
    ]
    return tuple(Fold(fold, int(rng.integers(2**31))) for fold in assigned)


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


def assign_clusters(rows: Ints, rng: np.random.Generator) -> Ints:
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
