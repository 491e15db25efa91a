"""Q: fitted-Q evaluation with LightGBM.

Each round adds a few trees to Q, fitted to its Bellman backup, and then solves the constant offset
exactly, since that is the slowest mode. Backups run along the episode for as long as the logged
actions agree with the target (Retrace; Munos et al., 2016), so a few rounds reach far ahead.

After each round, held-out rows show what share of the new trees' fit was real. While nearly all of
it is, the trees grow and take larger steps. Otherwise they take small steps that average the noise
out. A small log takes only small steps. Its Q may be far from converged, but its error is smooth,
and the weights correct a smooth error well. Converging on so few rows leaves a rougher one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import lightgbm as lgb
import numpy as np

from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, States
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import design_matrices, effective_horizon, rows_to_fit
from d2ope.nuisance.features.encoding import category_columns
from d2ope.nuisance.fit_diagnostics import FitDiagnostics
from d2ope.nuisance.levels import LevelEffects, LevelEffectsLearner
from d2ope.nuisance.networks import CHUNK, growth, inner_split
from d2ope.nuisance.omega import NetworkWeights
from d2ope.nuisance.propensities.ratios import action_ratio, clipped_ratio
from d2ope.nuisance.protocols import OmegaModel
from d2ope.nuisance.targeting import Targeting, td_errors
from d2ope.nuisance.training import basis_for
from d2ope.nuisance.trees import NewTrees, TreeBoosting, add_trees, held_out_slope, predict
from d2ope.util.arrays import Floats, Ints, discounted_cumsum, some_of, variance
from d2ope.util.boosters import load_booster
from d2ope.util.memo import remembered

# Where the action is a number, the trees see this for whatever was logged.
BEYOND_EVERY_BIN = 4.0


@dataclass(frozen=True)
class BoostedQ:
    """Q = offset + scale * trees + levels. `unsettled` is as in `FitDiagnostics`."""

    basis: Basis
    offset: float
    scale: float = 0.0
    booster: lgb.Booster | None = None
    trees: int = 0
    unsettled: float = 0.0
    levels: LevelEffects | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The trees travel as text, so that it is `load_booster` which reads them."""
        return vars(self) | {"booster": self.booster and self.booster.model_to_string(-1)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, booster=state["booster"] and load_booster(state["booster"]))

    @property
    def fit_diagnostics(self) -> FitDiagnostics:
        return FitDiagnostics(q_unsettled=self.unsettled)

    def values(self, sample: Sample) -> Floats:
        """The trees are asked only about actions that the target or the log takes."""
        q = np.full(sample.policy.shape, self.offset)
        if self.levels is not None:
            q += self.levels(sample.states)
        if self.booster is None:
            return q
        in_use = np.zeros(len(q), dtype=bool)
        in_use[sample.next_state[sample.discount > 0]] = in_use[sample.start] = True
        needed = (target_distribution(sample) > 0) & in_use[:, None]
        needed[sample.state, sample.action] = True
        # For single decisions all policies have the same Q, so each asks only what none has yet.
        memo = {} if sample.gamma else sample.states.memo
        added = remembered(memo, self.booster, lambda: np.full(q.shape, np.nan))
        states, actions = np.nonzero(needed & np.isnan(added))
        for at in range(0, len(states), CHUNK):
            pairs = states[at : at + CHUNK], actions[at : at + CHUNK]
            table = _table(self.basis, sample.states, *pairs)
            added[pairs] = predict(self.booster, table, 0, self.trees)
        q += self.scale * np.where(needed, added, 0)
        return q

    def targeting(self, omega: OmegaModel) -> Targeting | None:
        """The correction to Q. None if the weights are exact, or do not balance its features."""
        return Targeting(self, omega) if isinstance(omega, NetworkWeights) else None


@dataclass(frozen=True)
class FittedQEvaluation:
    """The default learner of Q. Held-out rows size its trees and its steps, and say when it stops.

    Attributes:
        rounds: The most. Only a log with little noise goes on gaining for so long.
        patience: Rounds without a held-out gain, after which the fit stops.
        rows_to_converge: With fewer, Q takes a few small steps and stays smooth. The weights can
            correct a smooth error, but not the rough one that converging on few rows would leave.
        trace_decay: 1 - λ on a small log. Long backups have noisy labels.
        rows_for_two_draws: On a larger log, one sampled action beside the logged one is enough
            for each backup.
    """

    uses_basis: ClassVar[bool] = True

    trees: TreeBoosting = field(default_factory=TreeBoosting)
    levels: LevelEffectsLearner = field(default_factory=LevelEffectsLearner)
    rounds: int = 80
    patience: int = 10
    rows_to_converge: int = 10_000
    rounds_on_few_rows: int = 20
    trace_decay: float = 0.3
    rows_for_two_draws: int = 50_000

    def fit(self, sample: Sample, seed: int) -> BoostedQ:
        """Each round fits trees to Q(x) + `retrace_correction`, then solves the constant.

        With λ = 0 the label is the paper's, r + γ Q̄(s').
        """
        boosted = self._boost(sample, seed)
        if not category_columns(sample.states):
            return boosted
        rows = rows_to_fit(sample)
        return replace(boosted, levels=self.levels.fit(rows, td_errors(rows, boosted)))

    def ignores_policy(self, sample: Sample) -> bool:
        """For single decisions Q is the mean reward, whatever the target."""
        return sample.gamma == 0 and sample.acts is None

    def _boost(self, sample: Sample, seed: int) -> BoostedQ:
        rng, basis = np.random.default_rng(seed), basis_for(sample, seed)
        ratio: Floats = np.ones(len(sample))
        if sample.gamma:
            ratio = clipped_ratio(action_ratio(sample, basis), basis)
        offset_weights = _offset_weights(sample, ratio)
        offset = float(offset_weights @ sample.reward)
        delta = sample.reward - offset * (1 - sample.discount)
        scale = float(delta.std())
        if scale <= 1e-12 * abs(offset):
            return BoostedQ(basis, offset)

        (fitted, held_out), weights = inner_split(len(sample)), sample.relative_weights
        draws = 2 if len(sample) < self.rows_for_two_draws else 1
        states, actions, shares = _backup_pairs(sample, basis, draws, rng)
        trees = self.trees.for_rows(len(sample))
        own_pairs, binned = _logged_pairs(sample, basis, trees, seed)
        if binned is None:
            return BoostedQ(basis, offset)

        others = _pairs(basis, sample.states, states[len(sample) :], actions[len(sample) :])
        lam = 1 - self.trace_decay / growth(len(sample)) ** 0.25
        traces = short = trace_coefficients(sample, np.minimum(1, ratio), lam)
        longest = longest_traces(sample, ratio, lam, short)
        first_labels = retrace_correction(delta, traces) / scale
        booster = trees.start(binned, own_pairs, first_labels, weights)
        new_trees = NewTrees(booster, own_pairs, others, fitted)
        capacity = trees.least_capacity(len(sample))
        q, value = np.zeros(len(sample)), np.zeros(len(sample.states))
        best, gain, best_gain, waited = BoostedQ(basis, offset), 0.0, 0.0, 0
        converges = is_faithful = len(sample) >= self.rows_to_converge
        rounds = self.rounds if converges else min(self.rounds, self.rounds_on_few_rows)
        for round_ in range(1, rounds + 1):
            correction = retrace_correction(delta, traces)
            labels = (q + correction)[fitted] / scale
            booster.reset_parameter(capacity._asdict())
            if not add_trees(booster, labels, weights[fitted], trees.per_round):
                break
            at_pairs = scale * new_trees()
            added = at_pairs[: len(sample)]
            moved = np.bincount(states, shares * at_pairs, len(value))
            q, value = q + added, value + moved
            delta = sample.td_error(q, value)
            previous, offset = offset, float(offset_weights @ delta)
            delta -= offset * (1 - sample.discount)
            gain += variance(correction[held_out], weights[held_out])
            gain -= variance((correction - added)[held_out], weights[held_out])
            waited += 1
            if converges:
                slope = held_out_slope(correction[held_out], added[held_out], weights[held_out])
                # Long backups converge in far fewer rounds, but only while their noise is slight.
                is_faithful = is_faithful and trees.borne_out(capacity, slope) > trees.faithful
                traces = longest if is_faithful else short
                capacity = trees.next_capacity(capacity, len(sample), slope)
            if gain > best_gain:
                step = abs(offset - previous + moved[sample.start].mean()) * (round_ == rounds)
                best = BoostedQ(basis, offset, scale, booster, booster.current_iteration(), step)
                best_gain, waited = gain, 0
            if waited >= self.patience:
                break
        booster.free_dataset()
        return best

    def held_out_loss(self, model: BoostedQ, sample: Sample) -> float:
        """‖mean (π / b) f δ‖² over the basis's features f. Mean δ² would favour a flat Q."""
        design = design_matrices(sample, model.basis)
        weighted = design.ratio * sample.relative_weights * td_errors(sample, model) / len(sample)
        return float(np.sum((weighted @ design.of_state.numpy()[sample.state]) ** 2))


def trace_coefficients(sample: Sample, ratio: Floats, lam: float) -> Floats:
    """c_j = λ γ times the next row's `ratio`, which is at most π / b, or 0 if no row follows."""
    traces: Floats = lam * sample.discount * sample.continues * np.roll(ratio, -1)
    return traces


def longest_traces(sample: Sample, ratio: Floats, lam: float, short: Floats) -> Floats:
    """Traces from all of π / b, scaled not to grow, if they reach further than `short`."""
    if sample.is_drawn is not None:
        # An arm that is kept has its ratio once, and not at every step.
        return short
    full = trace_coefficients(sample, ratio, lam)
    full /= max(1.0, float(np.sqrt(np.mean(full**2))))
    return full if full.mean() > short.mean() else short


def retrace_correction(delta: Floats, traces: Floats) -> Floats:
    """The backup less Q at each row j: Σ over k ≥ j of (c_j … c_(k-1)) δ_k."""
    return discounted_cumsum(delta, traces)


def _offset_weights(sample: Sample, ratio: Floats) -> Floats:
    """Weights whose product with δ, added to Q, makes δ's weighted mean zero."""
    # A little of every row keeps the offset defined where the target never matches the log.
    shares = (ratio + 1e-3) * sample.relative_weights
    return shares * effective_horizon(sample, shares) / len(sample)


def _table(basis: Basis, states: States, at: Ints, actions: Ints) -> Floats:
    """What the trees split on: the state, the basis's embedding of it, and the action."""
    known = len(basis.action_order)
    rank = np.append(np.argsort(basis.action_order), known)[np.minimum(actions, known)]
    hidden, shared, position = (part.numpy()[at] for part in basis.dictionary.embed(states))
    action_range = basis.logging_policy.action_range
    described = rank
    if action_range is not None:
        described = np.append(action_range.features[:, 0], BEYOND_EVERY_BIN)[rank]
    columns = [
        basis.dictionary.encoder.clipped(states.values[at]),
        position,
        shared + basis.effect_of(hidden, rank),
        described[:, None],
    ]
    return np.hstack(columns, dtype=np.float32)


def _pairs(basis: Basis, states: States, at: Ints, actions: Ints) -> Floats:
    chunks = [slice(first, first + CHUNK) for first in range(0, max(len(at), 1), CHUNK)]
    return np.vstack([_table(basis, states, at[some], actions[some]) for some in chunks])


def _logged_pairs(
    sample: Sample, basis: Basis, trees: TreeBoosting, seed: int
) -> tuple[Floats, lgb.Dataset | None]:
    """The rows' own states and actions, plain and binned. They are the same for every target."""

    def compute() -> tuple[Floats, lgb.Dataset | None]:
        table = _pairs(basis, sample.states, sample.state, sample.action)
        return table, trees.binned(sample, table, seed)

    rows = sample.state.tobytes(), sample.action.tobytes()
    key = basis.dictionary.name, sample.is_logged, trees, seed, rows
    return remembered(sample.states.memo, key, compute)


def _backup_pairs(
    sample: Sample, basis: Basis, draws: int, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """(state, action, share of that state's value): each row's own pair, then the target's others.

    Where the others are many they are sampled, which only adds a little noise to the training
    labels. Held-out sums are always exact.
    """
    if not sample.gamma:
        return sample.state, sample.action, np.zeros(len(sample))
    shares, own = target_distribution(sample).copy(), np.zeros(len(sample))
    rows = np.unique(sample.state, return_index=True)[1]
    own[rows] = sample.target_probability[rows]
    shares[sample.state[rows], sample.action[rows]] = 0
    valued = np.append(sample.next_state[sample.discount > 0], some_of(sample.start, 1000))
    needed = np.flatnonzero(np.bincount(valued))
    order = np.append(basis.action_order, np.arange(len(basis.action_order), len(sample.actions)))
    shares = shares[np.ix_(needed, order)]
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
