"""The paper's own recipe for τ: one network over pairs, a Laplacian kernel, and sampled pairs.

It shares Q and ω with the main estimate, and gives orders 2 and 3 with the paper's standard error.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2ope.core.target import draw_target_actions
from d2ope.core.transitions import Sample
from d2ope.estimator.sums import Models, terms
from d2ope.nuisance.features.design import effective_horizon
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.networks import Adam, Layer, tensor
from d2ope.util.arrays import Floats, Ints, subsample_indices

WIDTH = 128
DEPTH = 3
STEPS = 200
BATCH = 32
RATE = 0.001
PARTNERS = 200
MAX_STARTS = 300
PAIRS_AT_ONCE = 4096


class Points(NamedTuple):
    """(state, action) as network inputs. Where the target chooses, its action is sampled."""

    here: Tensor
    ahead: Tensor
    start: Tensor


class PairNetwork(nn.Module):
    def __init__(self, inputs: int, width: int, rng: np.random.Generator) -> None:
        super().__init__()
        sizes = [2 * inputs] + [width] * DEPTH
        self.hidden = nn.ModuleList(Layer(a, b, rng) for a, b in pairwise(sizes))
        self.last = Layer(width, 1, rng, gain=0)

    def forward(self, origins: Tensor, visited: Tensor) -> Tensor:
        """Unnormalised τ, with a row for each origin. `visited` is (origins, partners, inputs)."""
        layer = torch.cat([visited, origins[:, None].expand_as(visited)], dim=2).flatten(0, 1)
        for hidden in self.hidden:
            layer = hidden(layer).relu()
        return nn.functional.softplus(self.last(layer)).view(len(origins), -1)


@dataclass(frozen=True)
class PairTau:
    encoder: Encoder
    network: PairNetwork
    effective_horizon: float

    def __call__(self, origins: Tensor, visited: Tensor) -> Tensor:
        """τ / (1 - γ), normalised over each origin's partners as in the paper."""
        raw = self.network.forward(origins, visited)
        return self.effective_horizon * raw / raw.mean(dim=1, keepdim=True).clamp(min=1e-12)


def points(sample: Sample, encoder: Encoder, rng: np.random.Generator) -> Points:
    def encoded(states: Ints, actions: Ints) -> Tensor:
        flags = np.eye(len(sample.actions))[actions]
        return tensor(np.column_stack([encoder(sample.states[states]), flags]))

    starts = rng.permutation(sample.start)[:MAX_STARTS]
    return Points(
        encoded(sample.state, sample.action),
        encoded(sample.next_state, draw_target_actions(sample, sample.next_state, rng)),
        encoded(starts, draw_target_actions(sample, starts, rng)),
    )


def fit_pair_tau(sample: Sample, seed: int, width: int = WIDTH) -> PairTau:
    rng, encoder = np.random.default_rng(seed), Encoder.fit(sample.states[sample.state])
    here, ahead, _ = points(sample, encoder, rng)
    network = PairNetwork(here.shape[1], width, rng)
    tau = PairTau(encoder, network, effective_horizon(sample, np.ones(len(sample))))
    some = here[subsample_indices(len(here), 300, seed)]
    bandwidth = float(torch.cdist(some, some, p=1).median()) or 1.0
    discount, optimiser = tensor(sample.discount), Adam(network)

    def kernel(inputs: Tensor) -> Tensor:
        return (-torch.cdist(inputs, inputs, p=1) / bandwidth).exp()

    for _ in range(STEPS):
        origins, rows = torch.from_numpy(rng.integers(len(sample), size=(2, BATCH)))
        weights = tau(here[origins], here[rows].expand(BATCH, -1, -1)) / BATCH
        # For each origin, the signed measure that an exact τ sets to zero, and its kernel norm.
        measure = torch.cat([torch.eye(BATCH), -weights, weights * discount[rows]], dim=1)
        support = torch.cat([here[origins], here[rows], ahead[rows]])
        optimiser.step(
            (kernel(here[origins]) * (measure @ kernel(support) @ measure.T)).mean(), RATE
        )
    optimiser.finish()
    return tau


def debias_fold(
    held_out: Sample,
    part: Ints,
    models: Models,
    tau: PairTau,
    seed: int,
    count: int = PARTNERS,
    highest: int = 3,
) -> tuple[Floats, Floats]:
    """The fold's estimates from order 2 to `highest`, and each row's score at each.

    `part` deals the rows into three. Each row's `count` partners come from the part before its
    own, so that no chain meets a row twice.
    """
    rng, found = np.random.default_rng(seed), terms(held_out, models)
    here, ahead, start = points(held_out, tau.encoder, rng)
    members = np.argsort(part, kind="stable")
    sizes = np.bincount(part, minlength=3)

    def correction(origins: Tensor, source: Ints, delta: Floats) -> Floats:
        """The mean of τ(x; origin) δ over partners x from the part `source`."""
        picks = rng.integers(sizes[source, None], size=(len(origins), count))
        partners = members[(np.cumsum(sizes) - sizes)[source, None] + picks]
        step = PAIRS_AT_ONCE // count
        weights = [
            tau(origins[at : at + step], here[partners[at : at + step]])
            for at in range(0, len(origins), step)
        ]
        means: Floats = (torch.cat(weights).numpy() * delta[partners]).mean(axis=1)
        return means

    value, delta, estimates, scores = found.start_value.mean(), found.delta, [], []
    for _ in range(1, highest):
        value += correction(start, np.arange(len(start)) % 3, delta).mean()
        before = (part - 1) % 3
        moved = held_out.discount * correction(ahead, before, delta) - correction(
            here, before, delta
        )
        delta = delta + moved
        scores.append(found.w * delta)
        estimates.append(value + scores[-1].mean())
    return np.array(estimates), np.array(scores)
