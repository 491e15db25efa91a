"""Q: fitted-Q evaluation with LightGBM.

Each round adds a few trees to Q, fitted to its Bellman backup, and then solves the constant offset
exactly, since that is the slowest mode. Backups run along the episode for as long as the logged
actions agree with the target (Retrace; Munos et al., 2016), so a few rounds reach far ahead.
"""

from __future__ import annotations

from dataclasses import dataclass

import lightgbm as lgb
import numpy as np
import torch
from torch import Tensor

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis, Description
from d2ope.nuisance.features.design import horizon
from d2ope.nuisance.networks import CHUNK, growth, in_chunks, inner_split, tensor
from d2ope.nuisance.ratios import action_ratio, tamed
from d2ope.util.arrays import Floats, Ints, sums_ahead

LEAF_RIDGES = (8, 100)
ROUNDS = 18
PATIENCE = 5
TREES_PER_ROUND = 2
LEARNING_RATE = 0.2
# Long backups have noisy labels, so they lengthen with the data.
TRACE_LOSS = 0.3
# On a larger log, one sampled action beside the logged one is enough for each backup.
ROWS_FOR_FULL_BACKUPS = 50_000


@dataclass(frozen=True)
class BoostedQ:
    """Q = offset + scale * trees.

    Attributes:
        unsettled: How far, in the reward's units, the last round moved the estimate, if the rounds
            ran out while the fit was still improving. Otherwise 0.
    """

    basis: Basis
    offset: float
    scale: float = 0.0
    booster: lgb.Booster | None = None
    trees: int = 0
    unsettled: float = 0.0

    def values(self, sample: Sample) -> Floats:
        """The trees are asked only about actions that the target or the log takes."""
        q = np.full(sample.policy.shape, self.offset)
        if self.booster is None:
            return q
        needed = sample.policy > 0
        needed[sample.state, sample.action] = True
        for at in range(0, len(q), CHUNK):
            states, wanted = sample.states[at : at + CHUNK], needed[at : at + CHUNK]
            seen = self.basis.dictionary.describe(states)
            for action in np.flatnonzero(wanted.any(axis=0)):
                rows = np.flatnonzero(wanted[:, action])
                part = Description(*(field[rows] for field in seen))
                table = _table(self.basis, states.values[rows], part, np.full(len(rows), action))
                added = _predict(self.booster, table.numpy(), 0, self.trees)
                q[at + rows, action] += self.scale * added
        return q


def fit_q(sample: Sample, basis: Basis, seed: int) -> BoostedQ:
    rng = np.random.default_rng(seed)
    ratio = tamed(action_ratio(sample, basis), basis)
    # A little of every row keeps the offset defined where the target never matches the log.
    offset_weights = (ratio + 1e-3) * horizon(sample, ratio + 1e-3) / len(sample)
    offset = float(offset_weights @ sample.reward)
    delta = sample.reward - offset * (1 - sample.discount)
    scale = float(delta.std())
    if scale <= 1e-12 * abs(offset):
        return BoostedQ(basis, offset)

    fitted, held_out = inner_split(len(sample))
    states, actions, shares = _backup_pairs(sample, basis, rng)
    table = _pairs(sample, basis, states, actions)
    booster = _new_booster(sample, table[fitted], seed)
    if booster is None:
        return BoostedQ(basis, offset)
    decay = 1 - TRACE_LOSS / growth(len(sample)) ** 0.25
    carry = decay * sample.discount * sample.continues * np.minimum(1, np.roll(ratio, -1))
    first_labels = sums_ahead(delta, carry) / scale
    _choose_leaf_ridge(booster, first_labels[fitted], table[held_out], first_labels[held_out])
    q, value = np.zeros(len(sample)), np.zeros(len(sample.states))
    best, gain, best_gain, waited = BoostedQ(basis, offset), 0.0, 0.0, 0
    rounds = int(ROUNDS * growth(len(sample)) ** 0.2)
    for round_ in range(1, rounds + 1):
        shortfall = sums_ahead(delta, carry)
        before = booster.current_iteration()
        if not _add_trees(booster, (q + shortfall)[fitted] / scale):
            break
        at_pairs = scale * _predict(booster, table, before)
        added, moved = at_pairs[: len(sample)], np.bincount(states, shares * at_pairs, len(value))
        q, value = q + added, value + moved
        delta = sample.td_error(q, value)
        previous, offset = offset, float(offset_weights @ delta)
        delta -= offset * (1 - sample.discount)
        gain += float(np.var(shortfall[held_out]) - np.var((shortfall - added)[held_out]))
        waited += 1
        if gain > best_gain:
            step = abs(offset - previous + moved[sample.start].mean()) * (round_ == rounds)
            best = BoostedQ(basis, offset, scale, booster, booster.current_iteration(), step)
            best_gain, waited = gain, 0
        if waited >= PATIENCE:
            break
    booster.free_dataset()
    return best


def _table(basis: Basis, values: Floats, seen: Description, actions: Ints) -> Tensor:
    """What the trees split on: the state, the basis's view of it, and the action."""
    known = len(basis.action_order)
    actions = np.minimum(actions, known)
    effect = basis.effect(seen, np.eye(known + 1, dtype=np.float32)[actions])
    rank = np.append(np.argsort(basis.action_order), known)[actions]
    return torch.cat(
        [
            tensor(basis.dictionary.encoder.clipped(values)),
            seen.position,
            seen.shared + effect,
            tensor(rank[:, None]),
        ],
        1,
    )


def _pairs(sample: Sample, basis: Basis, states: Ints, actions: Ints) -> Floats:
    def table(rows: slice) -> Tensor:
        chosen = sample.states[states[rows]]
        return _table(basis, chosen.values, basis.dictionary.describe(chosen), actions[rows])

    return in_chunks(table, len(states)).numpy()


def _backup_pairs(
    sample: Sample, basis: Basis, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """(state, action, share of that state's value): each row's own pair, then the target's others.

    Where the others are many they are sampled, which only adds a little noise to the training
    labels. Held-out sums are always exact.
    """
    shares, own = sample.policy.copy(), np.zeros(len(sample))
    rows = np.unique(sample.state, return_index=True)[1]
    own[rows] = sample.target_probability[rows]
    shares[sample.state[rows], sample.action[rows]] = 0
    needed = np.union1d(sample.next_state[sample.discount > 0], sample.start[:1000])
    order = np.append(basis.action_order, np.arange(len(basis.action_order), len(sample.actions)))
    shares = shares[np.ix_(needed, order)]
    draws = 2 if len(sample) < ROWS_FOR_FULL_BACKUPS else 1
    many = np.count_nonzero(shares, axis=1) > draws
    each = shares[many].sum(axis=1, keepdims=True) / draws
    marks = shares[many].cumsum(axis=1) / each + rng.random(each.shape)
    shares[many] = np.diff(np.floor(marks), axis=1, prepend=0) * each
    states, actions = np.nonzero(shares)
    return (
        np.append(sample.state, needed[states]),
        np.append(sample.action, order[actions]),
        np.append(own, shares[states, actions]),
    )


def _new_booster(sample: Sample, table: Floats, seed: int) -> lgb.Booster | None:
    """None where there is nothing to split on."""
    capacity = growth(len(sample))
    parameters = {
        "objective": "none",
        "learning_rate": LEARNING_RATE,
        "num_leaves": int(8 * capacity**0.35),
        "min_data_in_leaf": int(10 * capacity**0.35),
        "lambda_l2": 10,
        # Flat leaves cannot follow a trend past the log's edge, where the target may go.
        "linear_tree": True,
        "max_bin": 127,
        "min_data_per_group": 20,
        "seed": seed % 2**31,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,
        "verbose": -1,
    }
    columns = sample.states.columns
    categorical = [i for i, column in enumerate(columns) if column.levels] + [table.shape[1] - 1]
    data = lgb.Dataset(
        table, np.zeros(len(table)), categorical_feature=categorical, params=parameters
    )
    data.construct()
    usable = any(data.feature_num_bin(i) > 1 for i in range(table.shape[1]))
    return lgb.Booster(parameters, data) if usable else None


def _choose_leaf_ridge(
    booster: lgb.Booster, labels: Floats, held_out: Floats, held_out_labels: Floats
) -> None:
    """Keep the ridge with which one tree, taken at full strength, does best on held-out rows."""
    # LightGBM gives its first tree flat leaves, whatever the ridge.
    losses = []
    for ridge in LEAF_RIDGES:
        trial = lgb.Booster({**booster.params, "linear_lambda": ridge}, booster.train_set)
        _add_trees(trial, labels, 2)
        first, second = (_predict(trial, held_out, tree, 1) for tree in range(2))
        losses.append(np.var(held_out_labels - first - second / LEARNING_RATE))
    booster.reset_parameter({"linear_lambda": LEAF_RIDGES[int(np.argmin(losses))]})


def _add_trees(booster: lgb.Booster, labels: Floats, count: int = TREES_PER_ROUND) -> bool:
    """Whether any tree could be grown."""
    ones, before = np.ones(len(labels)), booster.current_iteration()
    for _ in range(count):
        if booster.update(fobj=lambda predicted, _: (predicted - labels, ones)):
            break
    return booster.current_iteration() > before


def _predict(booster: lgb.Booster, table: Floats, first: int, count: int = -1) -> Floats:
    return np.asarray(booster.predict(table, first, count, raw_score=True, num_threads=1))
