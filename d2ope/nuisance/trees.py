"""LightGBM as fitted-Q evaluation needs it: binned once, with new labels in every round."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import lightgbm as lgb
import numpy as np

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.encoding import category_columns
from d2ope.nuisance.networks import growth, inner_split
from d2ope.util.arrays import Floats, Ints, variance

REPEATABLE = {"deterministic": True, "force_col_wise": True, "num_threads": 1, "verbose": -1}
LEAF_GROWTH = 1.2


class Capacity(NamedTuple):
    """The next trees' step and size, under LightGBM's names for them."""

    learning_rate: float
    num_leaves: int


@dataclass(frozen=True)
class TreeBoosting:
    """Held-out rows choose the leaves' ridge, and after each round the next one's `Capacity`.

    Attributes:
        learning_rate: The least. `leaves` is the least too, and grows with the log.
        most_step: The largest share of its labels that one round may take.
        most_growth: How many times the least number of leaves a tree may have.
        faithful: Trees grow while held-out rows bear out more than this share of what they fit.
    """

    per_round: int = 2
    learning_rate: float = 0.2
    most_step: float = 0.9
    leaves: int = 8
    most_growth: int = 4
    faithful: float = 0.85
    rows_per_leaf: int = 10
    leaf_ridges: tuple[float, ...] = (8, 100)
    rows_for_single_trees: int = 10_000

    def for_rows(self, rows: int) -> TreeBoosting:
        """Settings for so many rows. With many, one tree can safely take a round's whole step."""
        if rows < self.rows_for_single_trees:
            return self
        step = 1 - (1 - self.learning_rate) ** self.per_round
        return replace(self, per_round=1, learning_rate=step)

    def least_capacity(self, rows: int) -> Capacity:
        return Capacity(self.learning_rate, int(self.leaves * growth(rows) ** 0.35))

    def borne_out(self, last: Capacity, slope: float) -> float:
        """The share of what the last round fitted that held-out rows show to be real."""
        return min(1.0, max(0.0, self._step(last) * slope))

    def _step(self, capacity: Capacity) -> float:
        """The share of its labels that a round takes."""
        return 1 - (1 - capacity.learning_rate) ** self.per_round

    def next_capacity(self, last: Capacity, rows: int, slope: float) -> Capacity:
        """`slope` is the last round's `held_out_slope`.

        Trees that fit only signal can be larger, and take nearly a full step, so that Q converges
        in few rounds. Trees that fit noise fall back to small steps, which average it out.
        """
        least, borne_out = self.least_capacity(rows), self.borne_out(last, slope)
        step = (self._step(last) + self.most_step * borne_out**2) / 2
        leaves = round(last.num_leaves * LEAF_GROWTH ** (1 if borne_out > self.faithful else -1))
        return Capacity(
            learning_rate=max(least.learning_rate, 1 - (1 - step) ** (1 / self.per_round)),
            num_leaves=min(max(leaves, least.num_leaves), self.most_growth * least.num_leaves),
        )

    def binned(self, sample: Sample, table: Floats, seed: int) -> lgb.Dataset | None:
        """The rows that trees are fitted on, or None where there is nothing to split on.

        `table` has the sample's rows. Its first columns are the state, and its last the action.
        """
        capacity, fitted = growth(len(sample)), inner_split(len(sample))[0]
        least = self.least_capacity(len(sample))
        parameters = {
            "objective": "none",
            "learning_rate": self.learning_rate,
            # Linear leaves get their working memory once, so this has to be the most.
            "num_leaves": self.most_growth * least.num_leaves,
            "min_data_in_leaf": int(self.rows_per_leaf * capacity**0.35),
            "lambda_l2": 10,
            # Flat leaves cannot follow a trend past the log's edge, where the target may go.
            "linear_tree": True,
            "max_bin": 127,
            "bin_construct_sample_cnt": 30_000,
            "min_data_per_group": 20,
            "seed": seed % 2**31,
            **REPEATABLE,
        }
        categorical = category_columns(sample.states)
        if sample.action_range is None:
            categorical.append(table.shape[1] - 1)
        data = lgb.Dataset(
            table[fitted], np.zeros(len(fitted)), categorical_feature=categorical, params=parameters
        )
        data.construct()
        return data if any(data.feature_num_bin(at) > 1 for at in range(table.shape[1])) else None

    def start(
        self, data: lgb.Dataset, table: Floats, labels: Floats, weights: Floats
    ) -> lgb.Booster:
        """A booster with no trees yet, on what `binned` gave."""
        least, (fitted, held_out) = self.least_capacity(len(table)), inner_split(len(table))
        booster = lgb.Booster(dict(data.params or {}), data)

        def held_out_loss(ridge: float) -> float:
            """The loss of the second tree at full strength. The first always has flat leaves."""
            trial = lgb.Booster({**booster.params, "linear_lambda": ridge, **least._asdict()}, data)
            add_trees(trial, labels[fitted], weights[fitted], 2)
            first, second = (predict(trial, table[held_out], tree, 1) for tree in range(2))
            return variance(
                labels[held_out] - first - second / self.learning_rate, weights[held_out]
            )

        booster.reset_parameter({"linear_lambda": min(self.leaf_ridges, key=held_out_loss)})
        return booster


class NewTrees:
    """Each call gives what the trees grown since the last one add, at `table` and then `others`.

    LightGBM knows that already for the rows that it is fitted on, which halves the work.
    """

    def __init__(self, booster: lgb.Booster, table: Floats, others: Floats, fitted: Ints) -> None:
        self._booster, self._trees = booster, 0
        self._scores: Floats = np.zeros(len(fitted))
        self._is_fitted = np.bincount(fitted, minlength=len(table) + len(others)) > 0
        self._others = np.vstack([table[~self._is_fitted[: len(table)]], others])

    def __call__(self) -> Floats:
        added = np.empty(len(self._is_fitted))

        def read(scores: Floats, _: lgb.Dataset) -> tuple[str, float, bool]:
            added[self._is_fitted], self._scores = scores - self._scores, scores.copy()
            return "unused", 0.0, False

        self._booster.eval_train(read)
        added[~self._is_fitted] = predict(self._booster, self._others, self._trees)
        self._trees = self._booster.current_iteration()
        return added


def held_out_slope(wanted: Floats, added: Floats, weights: Floats) -> float:
    """The multiple of what a round added that would have fitted held-out labels best."""
    centred = added - np.average(added, weights=weights)
    size = float(weights @ centred**2)
    return float(weights @ (centred * wanted)) / size if size else 0.0


def add_trees(booster: lgb.Booster, labels: Floats, weights: Floats, count: int) -> bool:
    """Whether any tree could be grown."""
    before = booster.current_iteration()
    for _ in range(count):
        if booster.update(fobj=lambda predicted, _: (weights * (predicted - labels), weights)):
            break
    return booster.current_iteration() > before


def predict(booster: lgb.Booster, table: Floats, first: int, count: int = -1) -> Floats:
    return np.asarray(booster.predict(table, first, count, raw_score=True, num_threads=1))
