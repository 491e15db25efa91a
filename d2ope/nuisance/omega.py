"""ω: a positive network of the state, times π / b, trained on the minimax loss.

With a finite feature map f for the kernel, the loss of Uehara et al. (2020) is

    ‖ mean w (f(x) - γ f̄(s')) - E_G f̄ ‖²

Each feature counts by how large a value function could be along it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from d2ope.data import Floats, Sample
from d2ope.nuisance.basis import Basis
from d2ope.nuisance.features import (
    Contrasts,
    View,
    action_ratio,
    bellman_difference,
    horizon,
    tamed,
    thinned,
    view,
)
from d2ope.nuisance.networks import Layer, growth, tensor

STEPS = 60
RATE = 0.03
BATCH = 16_384
PENALTY = 1.0
CONTRASTS = 12
# The output grows exponentially up to about this multiple of its mean, and linearly beyond.
KNEE = 5.0


class RatioNetwork(nn.Module):
    """Starts at 1 everywhere."""

    def __init__(self, inputs: int, width: int, rng: np.random.Generator):
        super().__init__()
        self.hidden = Layer(inputs, width, rng)
        self.last = Layer(width, 1, rng, gain=0)
        self.direct = Layer(inputs, 1, rng, gain=0)

    def forward(self, inputs: Tensor) -> Tensor:
        logit = self.direct(inputs) + self.last(self.hidden(inputs).tanh())
        return KNEE * softplus(logit[:, 0] + float(np.log(np.expm1(1 / KNEE))))


@dataclass(frozen=True)
class PropensityWeights:
    """w = π / b, which is exact for single decisions valued on the log's own states."""

    basis: Basis

    def weights(self, sample: Sample) -> Floats:
        return action_ratio(sample, self.basis)


@dataclass(frozen=True)
class NetworkWeights:
    basis: Basis
    contrasts: Contrasts
    smooth_centre: Tensor
    network: RatioNetwork
    scale: float

    def inputs(self, sample: Sample, seen: View) -> Tensor:
        sizes = np.concatenate([self.basis.sizes, self.contrasts.sizes])
        rough = torch.cat([seen.of_state[sample.state, 1:], self.contrasts(seen.contrast)], dim=1)
        smooth = seen.smooth[sample.state] - self.smooth_centre
        damping = tensor(0.3 * np.sqrt(sizes / (sizes + 0.3)))
        return torch.cat([seen.of_state[sample.state, :1], rough * damping, 0.7 * smooth], dim=1)

    def state_factor(self, sample: Sample, seen: View) -> Floats:
        """w without the ratio π / b."""
        factor: Tensor = self.network(self.inputs(sample, seen))
        return self.scale * factor.double().numpy()

    def weights(self, sample: Sample) -> Floats:
        factor = self.state_factor(sample, view(sample, self.basis))
        return factor * action_ratio(sample, self.basis)


def fit_omega(sample: Sample, basis: Basis, seed: int) -> NetworkWeights | PropensityWeights:
    if sample.gamma == 0 and sample.propensity is not None and sample.start_episode is not None:
        return PropensityWeights(basis)
    rng, sample = np.random.default_rng(seed), thinned(sample)
    seen, ratio = view(sample, basis), tamed(action_ratio(sample, basis), basis)
    contrasts = Contrasts.fit(seen.contrast, ratio, CONTRASTS)
    count = seen.of_state.shape[1] + len(contrasts.sizes) + seen.smooth.shape[1]
    network = RatioNetwork(count, int(8 * growth(len(sample)) ** 0.35), rng)
    centre = seen.smooth[sample.state].mean(dim=0)
    model = NetworkWeights(basis, contrasts, centre, network, horizon(sample, ratio))

    sizes = np.concatenate([[np.inf], basis.sizes, contrasts.sizes])
    importance = tensor(np.sqrt(np.minimum(sizes, max(model.scale, 3.0) ** 2)))
    difference = bellman_difference(sample, seen.of_state, contrasts(seen.contrast))
    at_start = torch.cat(
        [seen.of_state[sample.start].mean(dim=0), torch.zeros(len(contrasts.sizes))]
    )
    _balance(
        network,
        model.inputs(sample, seen),
        flows=difference * importance * tensor(ratio)[:, None],
        source=at_start * importance / model.scale,
        cost=tensor(PENALTY * ratio**2 / len(sample)),
        rng=rng,
    )
    relative = model.state_factor(sample, seen) / model.scale
    return replace(model, scale=horizon(sample, ratio * relative))


def _balance(
    network: RatioNetwork,
    inputs: Tensor,
    flows: Tensor,
    source: Tensor,
    cost: Tensor,
    rng: np.random.Generator,
) -> None:
    """Minimise ‖mean ω · flows - source‖² + mean cost · ω²."""
    rows = len(inputs)
    steps = int(STEPS * growth(rows) ** 0.35)
    optimiser = torch.optim.Adam(network.parameters(), RATE, eps=1e-12, fused=True)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = RATE * min(1, 2 * (1 - step / steps))
        batch = slice(None) if rows <= BATCH else torch.from_numpy(rng.integers(rows, size=BATCH))
        omega = network(inputs[batch])
        imbalance = omega @ flows[batch] / len(omega) - source
        optimiser.zero_grad()
        (imbalance.square().sum() + (cost[batch] * omega.square()).mean()).backward()
        optimiser.step()
    network.requires_grad_(False)
