"""Gather the log into groups that are close to independent, and deal the groups into folds.

A piece is a unit, an episode or a stretch of time: the largest that leaves enough of them.
Pieces are never split. A group is one piece, or several where pieces are plentiful.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from d2ope.core.settings import Settings
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.util.arrays import Flags, Ints

MIN_PIECES = 20
MIN_UNITS = 10
MIN_STARTS = 10
MIN_BLOCKS = 5
MAX_GROUPS = 400
SMALL_LOG = 1_500
MEDIUM_LOG = 8_000
LARGE_LOG = 16_000
FULL_TRAINING_ROWS = 300_000
TRAINING_RUN = 1000

Log = TypeVar("Log", bound=Transitions)


@dataclass(frozen=True)
class Fold:
    """The groups that one set of models is not trained on."""

    groups: Ints
    seed: int


@dataclass(frozen=True)
class Split:
    """The group of each row and each start. Start states that are fixed have none.

    Attributes:
        folds: Those of every repeat, one repeat after another.
        units_kept_whole: False where there were too few units to hold any out.
    """

    row_group: Ints
    start_group: Ints | None
    groups: int
    folds: tuple[Fold, ...]
    repeats: int
    units_kept_whole: bool

    def held_out(self, log: Transitions, fold: Fold) -> tuple[Ints, Ints]:
        """The rows and the starts of a fold."""
        return self._members(log, np.isin(np.arange(self.groups), fold.groups))

    def training(self, log: Log, fold: Fold) -> Log:
        """What a fold's models learn from. On very large logs that grows as the square root."""
        rows, starts = self._members(log, ~np.isin(np.arange(self.groups), fold.groups))
        if len(rows) > FULL_TRAINING_ROWS:
            rng, share = np.random.default_rng(fold.seed), np.sqrt(FULL_TRAINING_ROWS / len(rows))
            rows = rows[(rng.random(len(log) // TRAINING_RUN + 1) < share)[rows // TRAINING_RUN]]
            if log.gamma == 0 and self.start_group is not None:
                starts = np.flatnonzero(np.isin(log.start, log.state[rows]))
            else:
                starts = np.sort(rng.permutation(starts)[:FULL_TRAINING_ROWS])
        return log.subset(rows, starts)

    def within(self, starts: Flags) -> Split:
        """The split for some of the starts. They count as fixed if a fold would have too few."""
        if self.start_group is None:
            return self
        groups = np.unique(self.start_group[starts])
        enough = len(groups) >= MIN_STARTS and all(
            np.isin(fold.groups, groups).sum() >= 2 for fold in self.folds
        )
        return replace(self, start_group=self.start_group[starts] if enough else None)

    def _members(self, log: Transitions, chosen: Flags) -> tuple[Ints, Ints]:
        rows = np.flatnonzero(chosen[self.row_group])
        if self.start_group is None:
            return rows, np.arange(len(log.start))
        return rows, np.flatnonzero(chosen[self.start_group])


def split_log(log: Transitions, settings: Settings) -> Split:
    rng = np.random.default_rng(settings.seed)
    folds = 4 - (len(log) >= MEDIUM_LOG) - (len(log) >= LARGE_LOG)
    folds = settings.folds if settings.folds != "auto" else folds
    repeats = settings.repeats if settings.repeats != "auto" else 1 + (len(log) < SMALL_LOG)
    blocks = max(MIN_BLOCKS, settings.order if settings.order != "auto" else 0)
    logged = np.flatnonzero(np.bincount(log.episode))
    units = len(np.unique(log.episode_unit[logged]))
    whole_units = len(logged) > units >= max(MIN_UNITS, 2 * blocks)
    if whole_units:
        folds = min(folds, units // blocks)
        row_piece, episode_piece = log.episode_unit[log.episode], log.episode_unit
    else:
        row_piece, episode_piece = _cut_long_episodes(log, max(MIN_PIECES, folds * blocks))
    start_piece = _start_pieces(log, row_piece, episode_piece, max(MIN_STARTS, 2 * folds))

    group = _gather(np.bincount(row_piece, minlength=episode_piece.max() + 1), rng)
    row_group, start_group = group[row_piece], None if start_piece is None else group[start_piece]
    rows = np.bincount(row_group)
    has_start = np.isin(np.arange(len(rows)), [] if start_group is None else np.unique(start_group))
    dealt = [hand for _ in range(repeats) for hand in _deal(rows, has_start, folds, rng)]
    return Split(
        row_group=row_group,
        start_group=start_group,
        groups=len(rows),
        folds=tuple(Fold(hand, int(rng.integers(2**31))) for hand in dealt),
        repeats=repeats,
        units_kept_whole=whole_units or units == len(logged),
    )


def _cut_long_episodes(log: Transitions, least: int) -> tuple[Ints, Ints]:
    """The piece of each row, and of each episode's start, with at least `least` pieces."""
    longest = len(log) // least
    if longest == 0:
        raise InputError(
            f"The log has {len(log)} transitions, and these folds and this order need {least}. "
            "Ask for fewer folds or a lower order, or give more rows."
        )
    lengths = np.bincount(log.episode, minlength=len(log.episode_unit))
    horizon = 1 / max(float(np.mean(1 - log.discount)), 1 / len(log))
    stretch = min(longest, max(round(10 * horizon), len(log) // (5 * least)))
    cuts = np.where(lengths > longest, -(-lengths // stretch), 1)
    first_piece = np.cumsum(cuts) - cuts
    position = np.arange(len(log)) - (np.cumsum(lengths) - lengths)[log.episode]
    within = position * cuts[log.episode] // lengths[log.episode]
    return first_piece[log.episode] + within, first_piece


def _start_pieces(
    log: Transitions, row_piece: Ints, episode_piece: Ints, least: int
) -> Ints | None:
    if log.start_episode is None:
        return None
    if log.gamma == 0:
        return row_piece
    pieces = episode_piece[log.start_episode]
    return pieces if len(np.unique(pieces)) >= least else None


def _gather(rows: Ints, rng: np.random.Generator) -> Ints:
    """The group of each piece. Pieces with a start and no row come last, so no group is empty."""
    order = rng.permutation(len(rows))
    order = order[np.argsort(rows[order] == 0, kind="stable")]
    group = np.empty(len(rows), dtype=np.int16)
    group[order] = np.arange(len(rows)) % min(MAX_GROUPS, int(np.count_nonzero(rows)))
    return group


def _deal(rows: Ints, has_start: Flags, folds: int, rng: np.random.Generator) -> list[Ints]:
    """Deal in rounds of like groups, so that every fold gets its share of rows and of starts."""
    order = np.lexsort((rng.random(len(rows)), rows, ~has_start))
    hands = np.concatenate([rng.permutation(folds) for _ in range(0, len(rows), folds)])
    return [rng.permutation(order[hands[: len(rows)] == hand]) for hand in range(folds)]
