"""Counts of the actions in each cell of the log, to mend a smooth model of the logging policy.

A cell is a level of a category, or a state that repeats but for its idle columns. In each, the
model's probability of an action is multiplied by (seen + k * share) / (expected + k * share), where
`share` is the action's mean probability there. Leave-one-out likelihood chooses the strength k.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d2ope.core.transitions import States, Transitions
from d2ope.nuisance.features.encoding import category_columns, level_codes, state_keys
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.contingency import joint_codes

PRIOR_STRENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 256.0)
# Counts are used only if they raise the leave-one-out log likelihood by this much.
LEAST_GAIN = 5.0


class Taken(NamedTuple):
    """Each row's action, and how many rows it counts for. An owner's rows are left out together."""

    action: Ints
    weight: Floats
    owner: Ints

    @classmethod
    def of(cls, log: Transitions, rows: Ints) -> Taken:
        """A unit's decisions may share one draw of the action, as in a test by customer."""
        may_share = log.gamma == 0 or log.is_drawn is not None
        owner = log.episode_unit[log.episode[rows]] if may_share else rows
        return cls(log.action[rows], log.relative_weights[rows] * log.mean_count, owner)


@dataclass(frozen=True)
class CellCounts:
    """A cell is a set of values of `columns`. The last row is for any other cell."""

    columns: list[int]
    keys: np.ndarray
    seen: Floats
    expected: Floats
    strength: float

    def __call__(self, states: States, probabilities: Floats, own: Taken | None = None) -> Floats:
        """`own` gives the actions of rows that are among the counts, and so are left out."""
        keys = _cell_keys(states, self.columns)
        cell = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        cell = np.where(self.keys[cell] == keys, cell, -1)
        seen, expected = self.seen[cell], self.expected[cell]
        prior = self.strength * (expected + 1e-9) / (expected + 1e-9).sum(axis=1, keepdims=True)
        if own is not None:
            together = joint_codes(cell, own.owner)
            own_seen, own_expected = _counts(together, own, probabilities)
            seen = (seen - own_seen[together]).clip(min=0)
            expected = (expected - own_expected[together]).clip(min=0)
        mended: Floats = probabilities * (seen + prior) / (expected + prior)
        mended /= mended.sum(axis=1, keepdims=True)
        return mended


def fit_cell_counts(
    states: States, taken: Taken, probabilities: Floats, idle: Collection[int] = ()
) -> Iterator[CellCounts]:
    """Each mends what those before it have left."""
    (actions, weight, _), rows = taken, np.arange(len(states))

    def log_likelihood(fitted: Floats) -> float:
        return float(np.log(fitted[rows, actions] + 1e-30) @ weight)

    whole = [at for at in range(len(states.columns)) if at not in idle]
    categories = [[at] for at in category_columns(states) if at not in states.arm_columns]
    for columns in [*categories, whole]:
        keys, cell = np.unique(_cell_keys(states, columns), return_inverse=True)
        if len(keys) > 0.8 * len(rows):
            continue
        seen, expected = _counts(cell, taken, probabilities)
        counts = CellCounts(columns, keys, seen, expected, 0.0)
        candidates = [replace(counts, strength=strength) for strength in PRIOR_STRENGTHS]
        fits = [log_likelihood(one(states, probabilities, taken)) for one in candidates]
        if max(fits) > log_likelihood(probabilities) + LEAST_GAIN:
            best = candidates[int(np.argmax(fits))]
            probabilities = best(states, probabilities, taken)
            yield best


def _counts(cell: Ints, taken: Taken, probabilities: Floats) -> tuple[Floats, Floats]:
    """How often each action was seen in each cell, and expected. A last cell is empty."""
    shape = int(cell.max()) + 2, probabilities.shape[1]
    seen = sum_by(cell * shape[1] + taken.action, taken.weight, shape[0] * shape[1]).reshape(shape)
    expected = [sum_by(cell, taken.weight * one, shape[0]) for one in probabilities.T]
    return seen, np.column_stack(expected)


def _cell_keys(states: States, columns: list[int]) -> np.ndarray:
    if len(columns) == 1 and states.columns[columns[0]].levels:
        return level_codes(states, columns[0])
    return state_keys(States(states.values[:, columns], tuple(states.columns[c] for c in columns)))
