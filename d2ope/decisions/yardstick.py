"""The strength that each state column would have as a hidden confounder, were it left out.

Without a column, the fitted Q and the inverse propensity would each be their mean given the other
columns and the action. What is lost is measured by regressing them on those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d2ope.decisions.confounding import Exposure, strength_for
from d2ope.nuisance.regression import BoostedRegression, Inputs
from d2ope.util.arrays import Floats, Ints

MOST_ROWS = 8000
MOST_REFITTED = 5
_LEARNER = BoostedRegression(rounds=100, learning_rate=0.2, leaves=12)


class Yardstick(NamedTuple):
    column: str
    strength: float


@dataclass(frozen=True)
class _Predictable:
    """A fitted quantity, and what a squared error in it counts for at each row."""

    inputs: Inputs
    values: Floats
    stakes: Floats

    def fit(self, inputs: Inputs) -> Callable[[Inputs], float]:
        """Gives the loss on the rows that it was not fitted on."""
        half = len(self.values) // 2
        fitted, held_out = np.arange(half), np.arange(half, len(self.values))
        model = _LEARNER.fit(inputs[fitted], self.values[fitted], np.ones(half))
        return lambda asked: float(
            np.mean(self.stakes[held_out] * (self.values[held_out] - model(asked[held_out])) ** 2)
        )

    def losses(self, columns: Ints, *, refit: bool) -> Floats:
        """What is lost without each. Shuffling a column is quick, and overstates that."""
        whole, order = self.fit(self.inputs), np.random.default_rng(0).permutation(len(self.values))
        losses = []
        for column in columns:
            table = self.inputs.table.copy()
            table[:, column] = 0 if refit else table[order, column]
            without = Inputs(table, self.inputs.categories)
            losses.append((self.fit(without) if refit else whole)(without))
        least = whole(self.inputs)
        return np.array([max(0.0, loss - least) for loss in losses])


def strongest_column(terms: Sequence[Exposure]) -> Yardstick | None:
    states = terms[0].rows.states if terms else None
    if states is None:
        return None
    pairs, every = [_predictables(term) for term in terms], np.arange(len(states.columns))
    rough = sum(
        np.sqrt(q.losses(every, refit=False) * b.losses(every, refit=False)) for q, b in pairs
    )
    likely = np.argsort(-np.asarray(rough), kind="stable")[:MOST_REFITTED]
    bias, scale = np.zeros((2, len(likely)))
    for term, pair in zip(terms, pairs, strict=True):
        of_q, of_weights = (one.losses(likely, refit=True) for one in pair)
        of_weights = np.minimum(of_weights, 0.99 * term.nu**2)
        bias += np.sqrt(of_q * of_weights)
        scale += np.sqrt((term.sigma**2 + of_q) * (term.nu**2 - of_weights))
    strengths = list(map(strength_for, bias.tolist(), scale.tolist()))
    return Yardstick(states.columns[likely[np.argmax(strengths)]].name, max(strengths))


def _predictables(term: Exposure) -> tuple[_Predictable, _Predictable]:
    """The rows lie in the order of a hash, so the first are a fair sample."""
    rows, some = term.rows, slice(MOST_ROWS)
    assert rows.states is not None
    inputs, weight = Inputs.of(rows.states[some], rows.action[some]), rows.weight[some]
    propensity = np.maximum(rows.propensity[some], 0.5 / math.sqrt(len(rows.key)))
    return (
        _Predictable(inputs, rows.q[some], weight),
        _Predictable(
            inputs, 1 / propensity, weight * (term.fitted_weights[some] * propensity) ** 2
        ),
    )
