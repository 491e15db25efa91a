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

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import (
    Contrasts,
    View,
    bellman_difference,
    horizon,
    thinned,
    view,
)
from d2ope.nuisance.networks import Adam, growth, tensor
from d2ope.nuisance.ratios import action_ratio, tamed
from d2ope.util.arrays import Floats

STEPS = 60
RATE = 0.03
BATCH = 4096
PENALTY = 1.0
CONTRASTS = 12
# The output falls exponentially below about this share of its mean, and grows linearly above.
KNEE = 0.4
# The basis's features enter weakly beside the smooth coordinates: they extrapolate less well.
ROUGH_INPUT_SCALE = 0.2


class RatioNetwork(nn.Module):
    """One hidden layer beside a linear path. It starts at 1 everywhere.

    Inputs come one to a column: with layers this narrow, that is more than twice as fast.
    """

    def __init__(self, inputs: int, width: int, rng: np.random.Generator) -> None:
        super().__init__()
        first = rng.normal(0, inputs**-0.5, (1 + width, inputs))
        first[0] = 0
        self.first = nn.Parameter(tensor(first))
        self.last = nn.Parameter(torch.zeros(width))

    def forward(self, inputs: Tensor) -> Tensor:
        linear, hidden = torch.split(self.first @ inputs, [1, len(self.last)])
        logit = linear[0] + self.last @ (2 * (2 * hidden).sigmoid() - 1)
        return KNEE * softplus(logit + float(np.log(np.expm1(1 / KNEE))))


@dataclass(frozen=True)
class PropensityWeights:
    """w = π / b, which is exact for single decisions valued on the log's own states.

    Attributes:
        share: That of the rows which are valued. Below 1 for a segment.
    """

    basis: Basis
    share: float

    def weights(self, sample: Sample) -> Floats:
        return action_ratio(sample, self.basis) / self.share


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
        damping = tensor(ROUGH_INPUT_SCALE * np.sqrt(sizes / (sizes + 0.3)))
        return torch.cat([seen.of_state[sample.state, :1], rough * damping, 0.7 * smooth], dim=1)

    def state_factor(self, sample: Sample, seen: View) -> Floats:
        """w without the ratio π / b."""
        factor: Tensor = self.network(self.inputs(sample, seen).T)
        return (self.scale * factor.double()).numpy()

    def weights(self, sample: Sample) -> Floats:
        seen = view(sample, self.basis)
        return self.state_factor(sample, seen) * seen.ratio


def fit_omega(sample: Sample, basis: Basis, seed: int) -> NetworkWeights | PropensityWeights:
    if sample.has_exact_weights:
        return PropensityWeights(basis, max(1, int(sample.reachable.sum())) / len(sample))
    rng, sample = np.random.default_rng(seed), thinned(sample)
    seen = view(sample, basis)
    ratio = tamed(seen.ratio, basis)
    contrasts = Contrasts.fit(seen.contrast, ratio, CONTRASTS)
    count = seen.of_state.shape[1] + len(contrasts.sizes) + seen.smooth.shape[1]
    network = RatioNetwork(count, int(8 * growth(basis.rows) ** 0.35), rng)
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
        flows=difference.mul_(importance).mul_(tensor(ratio)[:, None]),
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
    steps = int(STEPS * growth(rows) ** 0.3)
    shuffled = torch.from_numpy(rng.permutation(rows))
    batches = [
        (inputs[batch].T.contiguous(), flows[batch].T.contiguous() / len(batch), cost[batch])
        for batch in shuffled.tensor_split(-(-rows // int(BATCH * growth(rows) ** 0.2)))
    ]
    # The square of one batch's imbalance would count its noise, so the gradient pairs each batch
    # with a running mean.
    memory, imbalance = 1 - 1 / min(len(batches), 3), flows.mean(dim=0) - source
    optimiser = Adam(network)
    for step in range(steps):
        columns, flow, price = batches[step % len(batches)]
        omega = network(columns)
        imbalance = memory * imbalance + (1 - memory) * (flow @ omega.detach() - source)
        slope = imbalance @ flow + price * omega.detach() / len(omega)
        optimiser.step(2 * slope @ omega, RATE * min(1, 2 * (1 - step / steps)))
    optimiser.finish()
