"""The shallow tree that gains most. Each leaf takes one action, or stays as logged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from d2ope.decisions.improving.bands import Bands
from d2ope.decisions.improving.cuts import AS_LOGGED, Cuts, Fork, Leaf, Tree, actions_of
from d2ope.util.arrays import Flags, Floats, Ints

LEAST_EXAMPLES = 10
MOST_UNSUPPORTED = 0.01
# The top levels each try the best cuts of so many columns, and grow all that lies below each.
LEVELS_AHEAD, COLUMNS_AHEAD = 2, 2
FOLDS = 4
# In standard errors: what rows that the tree never saw must show, for there to be a rule at all.
BORNE_OUT = 1.64
# A barer tree is preferred unless it does worse on those rows by so many standard errors.
SIMPLICITY = 0.5
# Many levels allow many cuts. Each further one adds this to the square of a fork's bar.
CHANCE_OF_A_LEVEL = 0.25
# In standard errors: how much less a part of a leaf must gain, to be judged on its own.
CLEARLY_LESS = 3.5


class Bar(NamedTuple):
    """The standard errors of gain that a leaf needs to act, and a fork to be kept."""

    leaf: float
    fork: float


# The search picks the best of many cuts, so how high the bar must be depends on the log.
BARS = (Bar(4.0, 4.0), Bar(3.0, 3.0), Bar(2.5, 2.0), Bar(2.0, 1.0))


@dataclass(frozen=True)
class Evidence:
    """What each row says of each action, against leaving things as logged.

    Attributes:
        codes: The band of each row in each column.
        gain: Weighted, and 0 where the action is not on offer or not supported.
        unsupported: Whether the action is on offer, and the log seldom takes it in such states.
        examples: How many decisions took the action.
        cluster: Rows of different clusters are independent.
    """

    bands: Sequence[Bands]
    codes: Ints
    gain: Floats
    unsupported: Flags
    examples: Floats
    weight: Floats
    cluster: Ints

    @cached_property
    def figures(self) -> Floats:
        """The rows' figures whose sums over a leaf give its `worth`."""
        shortfall = self.weight[:, None] * (self.unsupported - MOST_UNSUPPORTED)
        return np.column_stack([self.gain, self.gain**2, shortfall, self.examples, self.weight])

    def gain_of(self, tree: Tree, rows: Ints) -> Floats:
        actions = actions_of(tree, self.codes, rows)
        return np.where(actions == AS_LOGGED, 0, self.gain[rows, actions])

    def exceeds(self, gains: Floats, rows: Ints, errors: float) -> bool:
        """Whether their sum is so many standard errors above 0. Few clusters need more."""
        cluster = self.cluster[rows]
        sums, weights = np.bincount(cluster, gains), np.bincount(cluster, self.weight[rows])
        clusters = np.count_nonzero(weights)
        if clusters < 2 or sums.sum() <= 0:
            return False
        squares = np.sum((sums - weights * sums.sum() / weights.sum()) ** 2)
        error = np.sqrt(squares * clusters / (clusters - 1))
        return bool(sums.sum() > -stdtrit(clusters - 1, ndtr(-errors)) * error)


def best_tree(evidence: Evidence, depth: int) -> Tree:
    """Cross-validation chooses the bar, and whether anything is to change at all."""
    rows = np.arange(len(evidence.codes))
    fold = np.unique(evidence.cluster, return_inverse=True)[1] % FOLDS
    unseen = np.zeros((len(BARS), len(rows)))
    for own in np.unique(fold) if fold.any() else ():
        fitted, checked = rows[fold != own], rows[fold == own]
        tree = grown(evidence, fitted, depth)
        for gains, bar in zip(unseen, BARS, strict=True):
            gains[checked] = evidence.gain_of(pruned(tree, evidence, fitted, bar), checked)
    best = unseen[unseen.sum(axis=1).argmax()]
    if not evidence.exceeds(best, rows, BORNE_OUT):
        return Leaf()
    bar = next(
        bar
        for bar, gains in zip(BARS, unseen, strict=True)
        if not evidence.exceeds(best - gains, rows, SIMPLICITY)
    )
    tree = pruned(grown(evidence, rows, depth), evidence, rows, bar)
    return trimmed(tree, evidence, rows, depth if evidence.bands else 0)


def worth(sums: Floats) -> Floats:
    """Each action's gain in a leaf, less a standard error. Staying as logged comes last."""
    actions = sums.shape[-1] // 4
    gain, squares, shortfall, examples = (
        sums[..., first : first + actions] for first in range(0, 4 * actions, actions)
    )
    is_allowed = (shortfall <= 0) & (examples > LEAST_EXAMPLES - 0.5)
    assured = np.where(is_allowed, gain - np.sqrt(np.abs(squares)), -np.inf)
    return np.concatenate([assured, np.zeros_like(sums[..., -1:])], axis=-1)


def grown(evidence: Evidence, rows: Ints, depth: int) -> Tree:
    tree = _best_below(evidence, rows, depth if evidence.bands else 0, LEVELS_AHEAD)[0]
    return _polished(_polished(tree, evidence, rows), evidence, rows)


def pruned(tree: Tree, evidence: Evidence, rows: Ints, bar: Bar) -> Tree:
    leaf = _leaf(evidence, rows)[0]
    if not evidence.exceeds(evidence.gain_of(leaf, rows), rows, bar.leaf):
        leaf = Leaf()
    if isinstance(tree, Leaf):
        return leaf
    left, right = tree.sides(evidence.codes, rows)
    fork = tree._replace(
        left=pruned(tree.left, evidence, left, bar), right=pruned(tree.right, evidence, right, bar)
    )
    added = evidence.gain_of(fork, rows) - evidence.gain_of(leaf, rows)
    by_chance = CHANCE_OF_A_LEVEL * _further_levels(fork, evidence, rows)
    return fork if evidence.exceeds(added, rows, np.sqrt(bar.fork**2 + by_chance)) else leaf


def trimmed(tree: Tree, evidence: Evidence, rows: Ints, depth: int) -> Tree:
    """A leaf may owe all of its gain to a part. The rest then stays as logged."""
    if isinstance(tree, Fork):
        left, right = tree.sides(evidence.codes, rows)
        return tree._replace(
            left=trimmed(tree.left, evidence, left, depth - 1),
            right=trimmed(tree.right, evidence, right, depth - 1),
        )
    if not depth or tree.action == AS_LOGGED:
        return tree
    gain, weight = evidence.gain_of(tree, rows), evidence.weight[rows]
    excess = gain - weight * gain.sum() / weight.sum()
    cuts = Cuts.of(evidence.bands, evidence.codes[rows], np.column_stack([excess, weight]), 1)
    for cut in cuts.best(cuts.spread):
        fork = cuts.fork(cut)
        fork = Fork(fork.column, fork.goes_left ^ (cuts.left[cut, 0] < 0), left=tree)
        kept = fork.goes_left[evidence.codes[rows, fork.column]]
        contrast = excess * (kept - np.average(kept, weights=weight))
        bar = np.sqrt(CLEARLY_LESS**2 + _further_levels(fork, evidence, rows))
        if (
            evidence.exceeds(contrast, rows, bar)
            and not evidence.exceeds(gain[~kept], rows[~kept], BARS[-1].leaf)
            and worth(evidence.figures[rows[kept]].sum(axis=0))[tree.action] > 0
        ):
            return trimmed(fork, evidence, rows, depth)
    return tree


def _further_levels(fork: Fork, evidence: Evidence, rows: Ints) -> int:
    """How many levels of a category a fork names, beyond the two that any cut needs."""
    if evidence.bands[fork.column].is_ordered:
        return 0
    return max(int(np.count_nonzero(np.bincount(evidence.codes[rows, fork.column]))) - 2, 0)


def _leaf(evidence: Evidence, rows: Ints) -> tuple[Leaf, float]:
    found = worth(evidence.figures[rows].sum(axis=0))
    return Leaf(int(found.argmax()) if found.max() > 0 else AS_LOGGED), float(found.max())


def _best_below(evidence: Evidence, rows: Ints, depth: int, ahead: int) -> tuple[Tree, float]:
    found: list[tuple[Tree, float]] = [_leaf(evidence, rows)]
    for fork in _promising(evidence, rows, depth, ahead) if depth else ():
        (left, of_left), (right, of_right) = (
            _best_below(evidence, side, depth - 1, ahead - 1)
            for side in fork.sides(evidence.codes, rows)
        )
        found.append((fork._replace(left=left, right=right), of_left + of_right))
    return max(found, key=lambda one: one[1])


def _promising(evidence: Evidence, rows: Ints, depth: int, ahead: int) -> Iterator[Fork]:
    """A cut may gain at once, or only sort the rows so that the next ones can."""
    actions = evidence.gain.shape[1]
    cuts = Cuts.of(evidence.bands, evidence.codes[rows], evidence.figures[rows], actions)
    at_once = worth(cuts.left).max(axis=1) + worth(cuts.right).max(axis=1)
    if depth == 1:
        chosen = cuts.best(at_once)
    elif ahead <= 0:
        chosen = cuts.best(cuts.spread)
    else:
        chosen = cuts.best(at_once, COLUMNS_AHEAD) + cuts.best(cuts.spread, COLUMNS_AHEAD)
    return map(cuts.fork, dict.fromkeys(chosen))


def _polished(tree: Tree, evidence: Evidence, rows: Ints) -> Tree:
    """Each cut is moved to where the trees below it would have it."""
    if isinstance(tree, Leaf) or not len(rows):
        return _leaf(evidence, rows)[0]
    lead = evidence.gain_of(tree.left, rows) - evidence.gain_of(tree.right, rows)
    figures, codes = np.column_stack([lead, evidence.weight[rows]]), evidence.codes[:, tree.column]
    cuts = Cuts.of([evidence.bands[tree.column]], codes[rows, None], figures, 1)
    moved = [cuts.fork(cut).goes_left for cut in cuts.best(cuts.left[:, 0])]
    moved += [~cuts.fork(cut).goes_left for cut in cuts.best(cuts.right[:, 0])]
    forks = [tree, *(tree._replace(goes_left=one) for one in moved)]
    fork = max(forks, key=lambda one: _worth_of(one, evidence, rows))
    left, right = fork.sides(evidence.codes, rows)
    return fork._replace(
        left=_polished(fork.left, evidence, left), right=_polished(fork.right, evidence, right)
    )


def _worth_of(tree: Tree, evidence: Evidence, rows: Ints) -> float:
    """The tree's worth on these rows, with the best action in each leaf."""
    if isinstance(tree, Leaf):
        return _leaf(evidence, rows)[1]
    left, right = tree.sides(evidence.codes, rows)
    return _worth_of(tree.left, evidence, left) + _worth_of(tree.right, evidence, right)
