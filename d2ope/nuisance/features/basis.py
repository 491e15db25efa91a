"""Features of the state that Q, ω and τ share. They depend on the log alone, not on the policy.

A wide dictionary (the state, a network's hidden layer, and squares and random Fourier features
along the directions that the network responds to) is cut down to the combinations that are large
and change slowly. Those are where a value function is large, and where a new policy's visits drift
from the log's.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from d2ope.core.transitions import States, Transitions
from d2ope.nuisance.features.encoding import Encoder, principal_axes
from d2ope.nuisance.features.outcomes import OutcomeLearner, OutcomeNetwork
from d2ope.nuisance.features.relevance import idle_columns
from d2ope.nuisance.networks import growth, in_chunks, tensor
from d2ope.nuisance.propensities.behaviour import LoggingPolicy
from d2ope.util.arrays import Floats, Ints, subsample_indices
from d2ope.util.memo import remembered, unique_name

MAX_FEATURE_NORM = 4.0
AS_FITTED = (1.0, 0.0, 0.0)


class Embedding(NamedTuple):
    """What the basis says of each state.

    Attributes:
        hidden: The outcome network's last hidden layer, and `shared` its prediction.
        position: Coordinates along the directions that matter to outcomes.
    """

    hidden: Tensor
    shared: Tensor
    position: Tensor

    def at(self, states: slice) -> Embedding:
        return Embedding(*(part[states] for part in self))

    @property
    def squares(self) -> Tensor:
        first, second = torch.triu_indices(self.position.shape[1], self.position.shape[1])
        return self.position[:, first] * self.position[:, second]


@dataclass(frozen=True)
class Dictionary:
    encoder: Encoder
    outcomes: OutcomeNetwork
    directions: Tensor
    frequencies: Tensor
    phases: Tensor
    name: str = field(default_factory=unique_name)

    def embed(self, states: States) -> Embedding:
        def some(rows: slice) -> Tensor:
            inputs = torch.from_numpy(self.encoder(states[rows]))
            return torch.cat([*self.outcomes.forward(inputs), inputs @ self.directions], dim=1)

        _, targets, width = self.outcomes.slopes.shape
        joined = remembered(
            states.memo, (self.name, "embedding"), lambda: in_chunks(some, len(states))
        )
        return Embedding(*joined.tensor_split([width, width + targets], dim=1))

    def parts(self, states: States) -> list[Tensor]:
        inputs, embedding = torch.from_numpy(self.encoder(states)), self.embed(states)
        return self.parts_from(inputs, embedding)

    def parts_from(self, inputs: Tensor, embedding: Embedding) -> list[Tensor]:
        fourier = torch.addmm(self.phases, inputs, self.frequencies).cos_()
        return [inputs, embedding.hidden, embedding.shared, embedding.squares, fourier]


@dataclass(frozen=True)
class Basis:
    """One fold's features. `ratios.recalibrated` sets the last four fields for each target.

    Attributes:
        sizes: The prior variance of a value function along each feature, largest first.
        decisions: How many its `rows` stand for, which is more with counts.
        idle_columns: Those that the network and ω's kernel leave out. A policy may depend on
            them, so they are still in the dictionary.
        calibration: The weights of log b, log π and π in the logits of an estimated b.
        propensity_misfit: This and `propensity_lean` are as in `FitDiagnostics`.
    """

    dictionary: Dictionary
    logging_policy: LoggingPolicy
    centre: Tensor
    axes: Tensor
    sizes: Floats
    rows: int
    decisions: float
    seed: int
    action_order: Ints
    idle_columns: frozenset[int] = frozenset()
    calibration: tuple[float, ...] = AS_FITTED
    propensity_misfit: float = 0.0
    propensity_lean: float = 0.0

    def features(self, states: States) -> tuple[Tensor, Tensor]:
        """A constant and the features, and then the smooth coordinates with their products.

        The features are uncorrelated and of unit variance over the log, and bounded everywhere.
        """
        dictionary = self.dictionary

        def some(rows: slice) -> Tensor:
            inputs = torch.from_numpy(dictionary.encoder(states[rows]))
            embedding = dictionary.embed(states).at(rows)
            wide = torch.cat(dictionary.parts_from(inputs, embedding), dim=1).sub_(self.centre)
            constant, features = torch.ones(len(inputs), 1), bounded(wide @ self.axes)
            return torch.cat([constant, features, embedding.position, embedding.squares], dim=1)

        key = dictionary.name, "features"
        joined = remembered(states.memo, key, lambda: in_chunks(some, len(states)))
        return joined[:, : 1 + len(self.sizes)], joined[:, 1 + len(self.sizes) :]

    def serves(self, log: Transitions) -> bool:
        """Whether it will do for the same rows with other rewards.

        It will not if they depend on a column that the weights leave out. Under exact weights the
        features are there for Q alone, so each reward has its own.
        """
        return not log.has_exact_weights and self.idle_columns <= idle_columns(log)

    def effect(self, hidden: Tensor, probabilities: Floats) -> Tensor:
        """What actions drawn with these probabilities add to the predicted outcomes."""
        if len(self.action_order) == 1:
            return torch.zeros(len(hidden), self.dictionary.outcomes.offsets.shape[1])
        mix = tensor(probabilities[:, self.action_order])
        return self.dictionary.outcomes.effect(hidden, mix)

    def effect_of(self, hidden: Floats, ranks: Ints) -> Floats:
        """The effect of each row's action, by its place in `action_order`. One past it has none.

        No row's rounding depends on the others, so a policy may reuse what another asked for.
        """
        outcomes = self.dictionary.outcomes
        slopes, offsets = (
            np.concatenate([part, np.zeros_like(part[:1])]) * (len(self.action_order) > 1)
            for part in outcomes.by_action()
        )
        effects: Floats = np.einsum("nth,nh->nt", slopes[ranks], hidden) + offsets[ranks]
        return effects


def bounded(features: Tensor) -> Tensor:
    """Pull in the rare rows whose features are far larger than the rest."""
    norms = features.square().mean(dim=1, keepdim=True).sqrt()
    return features / (norms / MAX_FEATURE_NORM).clamp(min=1)


@dataclass(frozen=True)
class BasisLearner:
    """Attributes:
    size: How many features are kept from a small log. It grows with the log, to `max_size`.
    directions: How many coordinates have their squares and products taken.
    part_sizes: The prior size of each part of the dictionary: the state, the hidden layer, the
        predictions, the squares and the Fourier features.
    smallness_penalty: How much a feature's prior size counts against its slowness.
    rows_under_exact_weights: No ω or τ is learned then, so the features can be rough.
    """

    outcomes: OutcomeLearner = field(default_factory=OutcomeLearner)
    size: int = 20
    max_size: int = 96
    directions: int = 4
    fourier_features: int = 64
    part_sizes: tuple[float, ...] = (1.0, 1.5, 2.0, 3.0, 1.0)
    smallness_penalty: float = 0.03
    rows_for_moments: int = 50_000
    rows_under_exact_weights: int = 4000

    def fit(self, log: Transitions, logging_policy: LoggingPolicy, seed: int) -> Basis:
        rng = np.random.default_rng(seed)
        states, order, idle = log.states[log.state], logging_policy.action_order, idle_columns(log)
        encoder = Encoder.fit(states)
        inputs, ranks = (
            torch.from_numpy(x) for x in (encoder(states), np.argsort(order)[log.action])
        )
        outcomes = self.outcomes.fit(log, inputs, encoder.places_without(idle), ranks, rng)

        most = self.rows_under_exact_weights if log.has_exact_weights else self.rows_for_moments
        rows = subsample_indices(len(log), most, seed)
        metric = gradient_outer_product_metric(outcomes, inputs[rows])
        scaled = inputs[rows].numpy() @ metric
        axes, sizes = principal_axes(scaled - scaled.mean(axis=0), self.directions)
        dictionary = Dictionary(
            encoder,
            outcomes,
            directions=tensor(metric @ axes * (sizes / sizes.max(initial=0)) ** 0.125),
            frequencies=tensor(metric @ rng.normal(size=(len(metric), self.fourier_features))),
            phases=tensor(rng.uniform(0, 2 * np.pi, self.fourier_features)),
        )
        centre, axes, sizes = self._slow_features(dictionary, log, rows)
        return Basis(
            dictionary=dictionary,
            logging_policy=logging_policy,
            centre=tensor(centre),
            axes=tensor(axes),
            sizes=sizes,
            rows=len(log),
            decisions=float(log.counts.sum()),
            seed=seed,
            action_order=order,
            idle_columns=idle,
        )

    def _slow_features(
        self, dictionary: Dictionary, log: Transitions, rows: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """Maximise Var f / (E[(f(s) - γ f(s'))²] + a penalty on f's coefficients)."""
        parts = dictionary.parts(log.states[log.state[rows]])
        spreads = [
            max(float(part.var(dim=0, correction=0).sum()) if part.numel() else 0, 1e-8)
            for part in parts
        ]
        scale = np.repeat(self.part_sizes / np.sqrt(spreads), [part.shape[1] for part in parts])
        here = torch.cat(parts, dim=1).double().numpy()
        centre = here.mean(axis=0)
        axes, sizes = principal_axes((here - centre) * scale, len(scale))
        axes = scale[:, None] * axes
        moving = log.discount[rows] > 0
        change_moment = np.eye(len(sizes))
        if moving.sum() > len(sizes):
            following = log.states[log.next_state[rows[moving]]]
            ahead = torch.cat(dictionary.parts(following), dim=1).numpy() - centre
            change = (here[moving] - centre - log.discount[rows[moving], None] * ahead) @ axes
            change_moment = change.T @ change / len(change)
        roughness, rotation = np.linalg.eigh(
            change_moment + np.diag(self.smallness_penalty / sizes)
        )
        count = min(self.max_size, int(self.size * growth(len(log)) ** 0.3), len(log) // 10)
        return centre, (axes @ rotation)[:, :count], 1 / roughness[:count]


def gradient_outer_product_metric(outcomes: OutcomeNetwork, inputs: Tensor) -> Floats:
    """(Σ ∇f ∇fᵀ)^¼ over the predictions f, scaled so that the inputs get unit total variance.

    It stretches the inputs along the directions in which outcomes change.
    """
    inputs = inputs[subsample_indices(len(inputs), 1000)].clone().requires_grad_()
    hidden, shared = outcomes.forward(inputs)
    each_in_turn = torch.eye(outcomes.actions)[torch.arange(len(inputs)) % outcomes.actions]
    moment = np.zeros((inputs.shape[1], inputs.shape[1]))
    for predicted in (shared + outcomes.effect(hidden, each_in_turn)).T:
        (slope,) = torch.autograd.grad(predicted.sum(), inputs, retain_graph=True)
        moment += (slope.T @ slope).numpy()
    # Where the network learned nothing, all directions count alike.
    sizes, directions = np.linalg.eigh(moment + 1e-12 * np.eye(len(moment)))
    sizes = np.maximum(sizes, 1e-6 * sizes[-1])
    metric: Floats = (directions * (sizes / sizes[-1]) ** 0.25) @ directions.T
    return metric / (np.sqrt((inputs.detach().numpy() @ metric).var(axis=0).sum()) or 1.0)
