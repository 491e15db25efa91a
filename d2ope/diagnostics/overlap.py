"""How often the target takes an action that the log does not take in similar states.

States are alike, for an action, where a model of the logging policy gives it a like probability.
Among such states the count of the action is compared with what the target would take. The model
only sorts the states, so the comparison does not lean on its probabilities being right.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import poisson

from d2ope.core.audit import Reached
from d2ope.core.labels import Label
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, States, Transitions
from d2ope.util.arrays import Flags, Floats, Ints, sum_by
from d2ope.util.memo import remembered

BINS = 48
# The log cannot speak for an action that the target takes this many times as often...
MAX_RATIO = 25.0
# ...unless it still has this many examples.
ENOUGH_EXAMPLES = 30
MOST_VALUES = 100
BY_CHANCE = 0.005


@dataclass(frozen=True)
class Overlap:
    """Sums by set of rows, action, and band of its logging probability, rarest first.

    Attributes:
        wanted: How often the target would take it.
        taken: How often the log did. Both are weighted.
        examples: In how many rows it did.
        visited: Like `wanted`, in the states that the target comes to from its own starts.
        draws: Where only an episode's first row counts, how many such rows each set has. Else 0.
    """

    draws: Floats
    wanted: Floats
    taken: Floats
    examples: Floats
    visited: Floats

    def __add__(self, other: Overlap) -> Overlap:
        return Overlap(**{name: own + vars(other)[name] for name, own in vars(self).items()})

    def unsupported(
        self, actions: tuple[Label, ...], repeats: int = 1, *, however_few: bool = False
    ) -> dict[Label, float]:
        """The share of the target's decisions that lack support, for each action that has any.

        It is for the set of rows where that share is greatest. `however_few` also counts decisions
        that have no example, but are too few to show that the log avoids them.
        """
        visited = self.visited * _totals(self.wanted) / _totals(self.visited)
        # A few starts may lie in one band. Scarcity is still judged by the log's own rows there.
        counts = np.minimum(self.wanted, visited), self.taken, self.examples, visited
        wanted, taken, examples, visited = (one.cumsum(axis=2) / repeats for one in counts)
        scarce = (wanted > MAX_RATIO * (taken + 0.5)) & (examples < ENOUGH_EXAMPLES)
        if self.draws.any():
            scarce &= self._is_beyond_chance(wanted, taken, repeats)
        lacking = scarce | ((taken if however_few else taken[:, :, -1:]) == 0)
        totals = np.maximum(visited[:, :, -1].sum(axis=1, keepdims=True), 1e-9)
        shares = max((visited * lacking).max(axis=2) / totals, key=np.sum)
        return {actions[a]: float(shares[a]) for a in np.argsort(-shares) if shares[a] > 0}

    def _is_beyond_chance(self, wanted: Floats, taken: Floats, repeats: int) -> Flags:
        """Whether an action is rarer than luck explains. A small arm often misses a few dozen."""
        rate = taken[:, :, -1:] * repeats / self.draws.clip(1e-9)[:, None, None]
        return np.asarray((rate * MAX_RATIO < 1) | (poisson.cdf(taken, rate * wanted) < BY_CHANCE))


def _totals(counts: Floats) -> Floats:
    return np.asarray(counts.sum(axis=(1, 2), keepdims=True).clip(1e-9))


def logging_at_rows(sample: Sample, model: Callable[[States], Floats] | None) -> Floats:
    return logging_at_states(sample, model)[sample.state]


def logging_at_states(sample: Sample, model: Callable[[States], Floats] | None) -> Floats:
    if model is None or len(sample.actions) == 1:
        return np.ones((len(sample.states), 1))
    fitted = remembered(sample.states.memo, model, lambda: model(sample.states))
    if sample.acts is None:
        return fitted
    never_logged = np.zeros((len(fitted), len(sample.actions) - fitted.shape[1] - 1))
    return np.column_stack([fitted * sample.acts[:, None], never_logged, ~sample.acts])


def count_overlap(sample: Sample, logging: Floats, reached: Reached) -> Overlap:
    """`logging` is b(a | s) at each state, from a model that was not fitted on these rows.

    A segment's own rows are also counted apart: a gap there would be lost among the others.
    """
    count = len(sample.actions)

    def cells(states: Ints) -> Ints:
        padded = np.pad(logging[states], ((0, 0), (0, count - logging.shape[1])))
        band = (BINS - 1 + 3 * np.log2(np.maximum(padded, 1e-30))).clip(0, BINS - 1).astype(int)
        return np.asarray(band + BINS * np.arange(count))

    def by_target(cell: Ints, states: Ints, weight: Floats) -> Floats:
        chances = weight[:, None] * target_distribution(sample, states)
        return sum_by(cell.ravel(), chances.ravel(), count * BINS)

    cell, weight = cells(sample.state), sample.draw_weights * sample.mean_count
    own_cell = cell[np.arange(len(sample)), sample.action]
    sets = [sample.reachable, *([] if sample.members is None else [sample.members[sample.state]])]
    wanted = visited = [by_target(cell, sample.state, weight * rows) for rows in sets]
    if sample.start_episode is None and sample.gamma == 0:
        visited = [by_target(cells(sample.start), sample.start, sample.start_weights)] * len(sets)
    elif reached:
        values = sample.states.values[sample.state]
        inside = np.all([np.isin(values[:, at], kept) for at, kept in reached.items()], axis=0)
        visited = [by_target(cell, sample.state, weight * rows * inside) for rows in sets]
    taken = [sum_by(own_cell[rows], weight[rows], count * BINS) for rows in sets]
    drawn = sample.counts * (weight > 0)
    examples = [sum_by(own_cell[rows], drawn[rows], count * BINS) for rows in sets]
    counts = np.array([wanted, taken, examples, visited], dtype=float)
    draws = np.array([weight @ rows for rows in sets]) * (sample.is_drawn is not None)
    return Overlap(draws, *counts.reshape(4, len(sets), count, BINS))


def reached_from_reference(log: Transitions) -> Reached:
    """The flags and categories that never change, where the reference has only some values."""
    if log.start_episode is not None or log.gamma == 0:
        return {}
    reached, inside = {}, np.ones(len(log), dtype=bool)
    for at, values in enumerate(log.states.values.T):
        here = values[log.state]
        if np.array_equal(here, values[log.next_state]) and len(np.unique(here)) <= MOST_VALUES:
            kept = np.unique(values[log.start])
            if np.isin(kept, here).all() and not np.isin(here, kept).all():
                reached[at], inside = kept, inside & np.isin(here, kept)
    return reached if inside.any() else {}
