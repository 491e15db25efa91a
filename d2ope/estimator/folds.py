"""Gather the log into clusters that are close to independent, and assign the clusters to folds.

A sampling unit is a user's `unit`, an episode or a stretch of time: the largest that leaves enough
of them. It is never split. A cluster is one sampling unit, or several where they are plentiful.
It is then made of subclusters, which keep a few sums of their own for a steadier variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from d2ope.core.settings import Settings
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.estimator.groups import arms_of_groups
from d2ope.util.arrays import Flags, Ints, some_of

# With 20 clusters Student's quantile is within 7% of the normal one, and with 400 within 0.3%.
MIN_SAMPLING_UNITS = 20
MIN_UNITS = 10
MIN_STARTS = 10
MIN_BLOCKS = 5
MIN_BLOCKS_OF_GROUPS = 2
MAX_CLUSTERS = 400
# With so many, the grouping moves a standard error by about 0.6%.
MAX_SUBCLUSTERS = 32 * MAX_CLUSTERS
# Below so many transitions: so many folds, and so many repeated splits. Where the log is small,
# one split would leave the answer to the luck of the seed.
FOLDS_AND_REPEATS = ((3_000, 4, 3), (40_000, 3, 2), (math.inf, 2, 1))
# With a horizon each step has its own Q and ω, learned from only its share of the rows.
REPEATS_WITH_HORIZON = 4
MAX_FIXED_STARTS = 300_000

Log = TypeVar("Log", bound=Transitions)


@dataclass(frozen=True)
class Fold:
    """The clusters that one set of models is not trained on. Folds are numbered from 1."""

    number: int
    clusters: Ints
    seed: int


@dataclass(frozen=True)
class Split:
    """The subcluster of each row and each start. Start states that are fixed have none.

    Attributes:
        folds: Those of every repeat, one repeat after another.
        units_kept_whole: False where there were too few units to hold any out.
        by_arm: Whether each cluster is a group that was given one action.
    """

    row_subcluster: Ints
    start_subcluster: Ints | None
    subclusters: int
    folds: tuple[Fold, ...]
    repeats: int
    units_kept_whole: bool
    by_arm: bool = False

    @property
    def clusters(self) -> int:
        return min(self.subclusters, MAX_CLUSTERS)

    @cached_property
    def row_cluster(self) -> Ints:
        return self.row_subcluster % MAX_CLUSTERS

    @cached_property
    def start_cluster(self) -> Ints | None:
        return None if self.start_subcluster is None else self.start_subcluster % MAX_CLUSTERS

    def held_out(self, log: Transitions, fold: Fold) -> tuple[Ints, Ints]:
        """The rows and the starts of a fold."""
        return self._members(log, self.is_held_out(fold))

    def is_held_out(self, fold: Fold) -> Flags:
        """Whether the fold holds out each cluster."""
        return np.isin(np.arange(self.clusters), fold.clusters)

    def training(self, log: Log, fold: Fold) -> Log:
        """What a fold's models learn from."""
        rows, starts = self._members(log, ~self.is_held_out(fold))
        if log.start_episode is None:
            starts = some_of(starts, MAX_FIXED_STARTS, fold.seed)
        return log.subset(rows, starts)

    def subset(self, rows: Ints | slice, starts: Ints) -> Split:
        of_starts = None if self.start_subcluster is None else self.start_subcluster[starts]
        return replace(self, row_subcluster=self.row_subcluster[rows], start_subcluster=of_starts)

    def within(self, starts: Flags) -> Split:
        """The split for some of the starts. They count as fixed if a fold would have too few."""
        if self.start_subcluster is None:
            return self
        clusters = np.unique(self.start_subcluster[starts] % MAX_CLUSTERS)
        enough = len(clusters) >= MIN_STARTS and all(
            np.isin(fold.clusters, clusters).sum() >= 2 for fold in self.folds
        )
        return replace(self, start_subcluster=self.start_subcluster[starts] if enough else None)

    def _members(self, log: Transitions, chosen: Flags) -> tuple[Ints, Ints]:
        rows = np.flatnonzero(chosen[self.row_cluster])
        if self.start_cluster is None:
            return rows, np.arange(len(log.start))
        return rows, np.flatnonzero(chosen[self.start_cluster])


class FoldPlan(NamedTuple):
    """Attributes:
    by_unit: Whether the sampling units are the user's units.
    blocks: How many clusters each fold needs.
    arms: The action of each sampling unit, where they are few and each keeps one.
    """

    folds: int
    repeats: int
    by_unit: bool
    units_kept_whole: bool
    blocks: int
    arms: Ints | None = None

    @property
    def least(self) -> int:
        """How many sampling units the folds need."""
        return max(MIN_SAMPLING_UNITS, self.folds * self.blocks)


def plan_folds(log: Transitions, settings: Settings) -> FoldPlan:
    logged = np.flatnonzero(np.bincount(log.episode))
    units = len(np.unique(log.episode_unit[logged]))
    of_rows = log.episode_unit[log.episode]
    sizes = np.bincount(of_rows, minlength=log.episode_unit.max() + 1)
    return plan_for_groups(log, of_rows, sizes, settings) or plan_for(
        len(log), log.horizon, units if units < len(logged) else None, settings
    )


def plan_for_groups(
    log: Transitions, group: Ints, sizes: Ints, settings: Settings
) -> FoldPlan | None:
    """Groups that each keep one action are never cut up, and every fold gets its share of each arm.

    `log` may be a sample. `group` is that of each of its rows, and `sizes` are the whole log's.
    """
    count = int(np.count_nonzero(sizes))
    blocks = MIN_BLOCKS if count >= 2 * MIN_BLOCKS else MIN_BLOCKS_OF_GROUPS
    blocks = max(blocks, settings.order if settings.order != "auto" else 0)
    if not 2 * blocks <= count <= MAX_CLUSTERS:
        return None
    if (arms := arms_of_groups(group, log.action, len(sizes))) is None:
        return None
    folds, repeats = folds_and_repeats(sizes.sum(), settings, log.horizon)
    rarest = int(np.unique(arms[sizes > 0], return_counts=True)[1].min())
    return FoldPlan(max(2, min(folds, rarest, count // blocks)), repeats, True, True, blocks, arms)


def folds_and_repeats(
    transitions: float, settings: Settings, horizon: int | None = None
) -> tuple[int, int]:
    folds, repeats = next(plan for rows, *plan in FOLDS_AND_REPEATS if transitions < rows)
    if horizon is not None and repeats > 1:
        repeats = REPEATS_WITH_HORIZON
    return (
        settings.folds if settings.folds != "auto" else folds,
        settings.repeats if settings.repeats != "auto" else repeats,
    )


def plan_for(
    transitions: int, horizon: int | None, units: int | None, settings: Settings
) -> FoldPlan:
    """`units` is None if each episode is its own. Raises `InputError` if the log is too short."""
    folds, repeats = folds_and_repeats(transitions, settings, horizon)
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


class SamplingUnits(NamedTuple):
    """The number of each row's sampling unit, and of each start's unless the starts are fixed."""

    of_rows: Ints
    of_starts: Ints | None


@dataclass(frozen=True)
class UnitSplit:
    """The subcluster of each sampling unit. `outline` has the folds, and no rows."""

    outline: Split
    subcluster: Ints

    @classmethod
    def draw(cls, rows: Ints, starts: Ints, plan: FoldPlan, seed: int) -> UnitSplit:
        """Split by the rows and starts of each sampling unit. Too few starts count as fixed."""
        rng, nowhere = np.random.default_rng(seed), np.zeros(0, dtype=np.int64)
        subcluster = _assign_subclusters(rows, rng)
        cluster = subcluster % MAX_CLUSTERS
        sizes = np.bincount(cluster, rows).astype(np.int64)
        enough = min(max(MIN_STARTS, 2 * plan.folds), len(sizes))
        are_fixed = np.count_nonzero(starts) < enough
        arm = np.zeros(len(sizes), dtype=np.int64)
        if plan.arms is not None:
            arm[cluster[rows > 0]] = plan.arms[rows > 0]
        has_start = np.bincount(cluster, starts * (not are_fixed)) > 0
        assigned = [
            fold
            for _ in range(plan.repeats)
            for fold in _assign_folds(sizes, has_start, arm, plan.folds, rng)
        ]
        outline = Split(
            row_subcluster=nowhere,
            start_subcluster=None if are_fixed else nowhere,
            subclusters=int(subcluster.max()) + 1,
            folds=tuple(
                Fold(number, clusters, int(rng.integers(2**31)))
                for number, clusters in enumerate(assigned, 1)
            ),
            repeats=plan.repeats,
            units_kept_whole=plan.units_kept_whole,
            by_arm=plan.arms is not None,
        )
        return cls(outline, subcluster)

    def at(self, units: SamplingUnits) -> Split:
        are_fixed = units.of_starts is None or self.outline.start_subcluster is None
        return replace(
            self.outline,
            row_subcluster=self.subcluster[units.of_rows],
            start_subcluster=None if are_fixed else self.subcluster[units.of_starts],
        )


def split_log(log: Transitions, settings: Settings) -> Split:
    """Split rows that are all at hand, whose sampling units can simply be numbered."""
    plan = plan_folds(log, settings)
    if plan.by_unit:
        of_rows, of_episodes = log.episode_unit[log.episode], log.episode_unit
    else:
        of_rows, of_episodes = _cut_long_episodes(log, plan.least)
    of_starts = None
    if log.start_episode is not None:
        of_starts = of_rows if log.gamma == 0 else of_episodes[log.start_episode]
    rows = np.bincount(of_rows, minlength=of_episodes.max() + 1)
    starts = np.bincount(of_rows[:0] if of_starts is None else of_starts, minlength=len(rows))
    return UnitSplit.draw(rows, starts, plan, settings.seed).at(SamplingUnits(of_rows, of_starts))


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


def _assign_subclusters(rows: Ints, rng: np.random.Generator) -> Ints:
    """Sampling units with no row come last, so that none is empty."""
    order = rng.permutation(len(rows))
    order = order[np.argsort(rows[order] == 0, kind="stable")]
    subcluster = np.empty(len(rows), dtype=np.int16)
    subcluster[order] = np.arange(len(rows)) % min(MAX_SUBCLUSTERS, int(np.count_nonzero(rows)))
    return subcluster


def _assign_folds(
    rows: Ints, has_start: Flags, arm: Ints, folds: int, rng: np.random.Generator
) -> list[Ints]:
    """Stratify, so that every fold gets its share of each arm, of rows and of starts."""
    order = np.lexsort((rng.random(len(rows)), rows, arm, ~has_start))
    assignment, filled = [], np.zeros(folds, dtype=np.int64)
    for stratum in np.split(order, np.flatnonzero(np.diff(arm[order])) + 1):
        for at in range(0, len(stratum), folds):
            turn = rng.permutation(folds)
            if len(stratum) - at < folds:
                turn = turn[np.argsort(filled[turn], kind="stable")][: len(stratum) - at]
            filled[turn] += 1
            assignment.append(turn)
    return [rng.permutation(order[np.concatenate(assignment) == fold]) for fold in range(folds)]
