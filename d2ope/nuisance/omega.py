"""ω: a positive network of the state, times π / b, trained on the minimax loss.

With a finite feature map f for the kernel, the loss of Uehara et al. (2020) is

    ‖ mean w (f(x) - γ f̄(s')) - E_G f̄ ‖²

Each feature counts by how large a value function could be along it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import (
    Contrasts,
    bellman_difference,
    design_matrices,
    effective_horizon,
    rows_to_fit,
)
from d2ope.nuisance.fit_diagnostics import FitDiagnostics
from d2ope.nuisance.kernel import KernelCorrection, KernelCritic
from d2ope.nuisance.moments import Moments, Parts
from d2ope.nuisance.networks import Adam, growth, start_mean, take, tensor
from d2ope.nuisance.propensities.ratios import action_ratio, clipped_ratio, weighted_ratio
from d2ope.nuisance.protocols import OmegaModel, reported_by
from d2ope.nuisance.training import basis_for
from d2ope.util.arrays import Floats, Ints
from d2ope.util.memo import remembered

LEAST_CONFINEMENT = 0.1
# With more training rows, the held-out ones are precise enough to show the kernel's stray weight.
ROWS_TO_CONFINE = 40_000


class RatioNetwork(nn.Module):
    """One hidden layer beside a linear path. It starts at 1 everywhere.

    Inputs come one to a column: with layers this narrow, that is more than twice as fast.
    """

    def __init__(self, inputs: int, width: int, knee: float, rng: np.random.Generator) -> None:
        super().__init__()
        self.knee = knee
        first = rng.normal(0, inputs**-0.5, (1 + width, inputs))
        first[0] = 0
        self.first = nn.Parameter(tensor(first), requires_grad=False)
        self.last = nn.Parameter(torch.zeros(width), requires_grad=False)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.with_gradient(inputs)[0]

    def with_gradient(self, inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The output, and what gives the weights' gradient from a loss's slope in that output.

        On a network so small, autograd takes three times as long.
        """
        layer = self.first @ inputs
        hidden = layer[1:].mul_(2).sigmoid_().mul_(2).sub_(1)
        logit = layer[0] + self.last @ hidden + math.log(math.expm1(1 / self.knee))

        def gradient(slope: Tensor) -> Tensor:
            in_logit = self.knee * slope * logit.sigmoid()
            of_last = hidden @ in_logit
            layer[0] = 1
            hidden.square_().sub_(1).mul_(-self.last[:, None])
            return torch.cat([(layer.mul_(in_logit) @ inputs.T).flatten(), of_last])

        return self.knee * softplus(logit), gradient


class OmegaOnBasis(Protocol):
    """An ω that balances the basis's features, so that τ and the targeting can build on it."""

    @property
    def basis(self) -> Basis: ...

    def network_ratio(self, sample: Sample) -> Floats:
        """w at each row, without the factors π / b and the effective horizon."""


def on_basis(model: OmegaModel | None) -> OmegaOnBasis | None:
    return cast("OmegaOnBasis", model) if reported_by(model).balances_basis else None


@dataclass(frozen=True)
class PropensityWeights:
    """w = π / b, which is exact for single decisions valued on the log's own states.

    Attributes:
        share: That of the rows which are valued. Below 1 for a segment.
    """

    basis: Basis
    share: float

    @property
    def fit_diagnostics(self) -> FitDiagnostics:
        return FitDiagnostics(exact_weights=True, balances_basis=True)

    def network_ratio(self, sample: Sample) -> Floats:
        return np.ones(len(sample))

    def weights(self, sample: Sample) -> Floats:
        return action_ratio(sample, self.basis) / self.share


@dataclass(frozen=True)
class NetworkWeights:
    """w = (effective horizon * network(s, a) + confinement * the kernel's correction) * π / b."""

    basis: Basis
    contrasts: Contrasts
    smooth_centre: Tensor
    damping: Tensor
    network: RatioNetwork
    effective_horizon: float
    kernel: KernelCorrection | None = None
    confines_kernel: bool = False

    @property
    def fit_diagnostics(self) -> FitDiagnostics:
        return FitDiagnostics(
            propensity_misfit=self.basis.propensity_misfit,
            propensity_lean=self.basis.propensity_lean,
            balances_basis=True,
        )

    def inputs(self, sample: Sample, rows: Ints) -> Tensor:
        design, states = design_matrices(sample, self.basis), sample.state[rows]
        smooth = take(design.smooth, states).sub_(self.smooth_centre).mul_(0.7)
        contrast = self.contrasts(take(design.contrast, rows))
        inputs = torch.cat([take(design.of_state, states), contrast, smooth], dim=1)
        inputs[:, 1 : 1 + len(self.damping)] *= self.damping
        return inputs

    def network_ratio(self, sample: Sample) -> Floats:
        """The network's ratio of states. It is left at 0 where π / b is, which multiplies it."""

        def compute() -> Floats:
            rows = np.flatnonzero(design_matrices(sample, self.basis).ratio)
            visits = np.zeros(len(sample))
            visits[rows] = self.network.forward(self.inputs(sample, rows).T).numpy()
            return visits

        return remembered(sample.memo, self.network, compute)

    def weights(self, sample: Sample) -> Floats:
        visits = self.effective_horizon * self.network_ratio(sample)
        if self.kernel is not None:
            visits = visits + self.confinement(sample) * self.kernel(sample.states)[sample.state]
        return visits * design_matrices(sample, self.basis).ratio

    def confinement(self, sample: Sample) -> Floats:
        """On a large log, the kernel adds little weight where the network finds few visits.

        Q is at its worst there, as next to a crash, and would turn stray weight into error.
        """
        if not self.confines_kernel:
            return np.ones(len(sample))
        visits = self.network_ratio(sample)
        return (2 * visits + LEAST_CONFINEMENT) / (visits + 1 + LEAST_CONFINEMENT)

    def moments(self, sample: Sample, parts: Parts) -> Moments:
        if self.kernel is None:
            return {}
        ratio = clipped_ratio(design_matrices(sample, self.basis).ratio, self.basis)
        ratio *= sample.row_weights
        w = self.effective_horizon * self.network_ratio(sample) * ratio
        return self.kernel.moments(sample, w, ratio * self.confinement(sample), parts)

    def solved(self, moments: Moments) -> NetworkWeights:
        return replace(self, kernel=self.kernel and self.kernel.solved(moments))


@dataclass(frozen=True)
class MinimaxOmega:
    """The default learner of ω. The width, the steps and the batch grow with the log.

    Attributes:
        penalty: On the variance that the weights add.
        knee: The output falls exponentially below about this share of its mean, and grows linearly
            above.
        rough_input_scale: The basis's features enter weakly beside the smooth coordinates, since
            they extrapolate less well.
    """

    uses_basis: ClassVar[bool] = True

    width: int = 8
    steps: int = 60
    learning_rate: float = 0.03
    batch: int = 4096
    penalty: float = 1.0
    knee: float = 0.4
    rough_input_scale: float = 0.2
    kernel: KernelCritic | None = field(default_factory=KernelCritic)

    def fit(self, sample: Sample, seed: int) -> NetworkWeights | PropensityWeights:
        """Minimise `omega_minimax_loss` plus a penalty on w². The kernel is left to `solved`."""
        basis = basis_for(sample, seed)
        if sample.has_exact_weights:
            return PropensityWeights(
                basis, max(1.0, float(sample.relative_weights @ sample.reachable)) / len(sample)
            )
        rng, sample = np.random.default_rng(seed), rows_to_fit(sample)
        design = design_matrices(sample, basis)
        ratio = weighted_ratio(sample, design.ratio, basis)
        contrasts = Contrasts.fit(design.contrast, ratio)
        sizes = np.concatenate([basis.sizes, contrasts.sizes])
        width = int(self.width * growth(basis.rows) ** 0.35)
        model = NetworkWeights(
            basis,
            contrasts,
            smooth_centre=take(design.smooth, sample.state).mean(dim=0),
            damping=tensor(self.rough_input_scale * np.sqrt(sizes / (sizes + 0.3))),
            network=RatioNetwork(1 + len(sizes) + design.smooth.shape[1], width, self.knee, rng),
            effective_horizon=effective_horizon(sample, ratio),
        )
        g, at_start = _critic_features(sample, model)
        self._descend(
            model.network,
            model.inputs(sample, np.arange(len(sample))),
            weighted_g=g.mul_(tensor(ratio)[:, None]),
            at_start=at_start / model.effective_horizon,
            cost=tensor(self.penalty * ratio**2 / len(sample)),
            rng=rng,
        )
        normalised = effective_horizon(sample, ratio * model.network_ratio(sample))
        model = replace(model, effective_horizon=normalised)
        if self.kernel is None:
            return model
        kernel = self.kernel.unsolved(sample, basis.dictionary.encoder, seed, basis.idle_columns)
        return replace(model, kernel=kernel, confines_kernel=len(sample) > ROWS_TO_CONFINE)

    def held_out_loss(self, model: NetworkWeights, sample: Sample) -> float:
        w = tensor(model.weights(sample) * sample.relative_weights)
        return omega_minimax_loss(w, *_critic_features(sample, model))

    def _descend(
        self,
        network: RatioNetwork,
        inputs: Tensor,
        weighted_g: Tensor,
        at_start: Tensor,
        cost: Tensor,
        rng: np.random.Generator,
    ) -> None:
        """Adam on ‖mean n · weighted_g - at_start‖² + mean cost · n², with n the network.

        That is the minimax loss with the rest of w folded into `weighted_g`. Its gradient is taken
        by hand, from `imbalance`.
        """
        rows, is_weighted = len(inputs), weighted_g.any(dim=1) | (cost > 0)
        steps = int(self.steps * growth(rows) ** 0.4)
        shuffled = torch.from_numpy(rng.permutation(rows))
        batches = []
        for batch in shuffled.tensor_split(-(-rows // int(self.batch * growth(rows) ** 0.2))):
            # A row whose action the target never takes adds nothing.
            used = batch[is_weighted[batch]]
            columns, batch_g = (take(part, used).T.contiguous() for part in (inputs, weighted_g))
            batches.append((columns, batch_g / len(batch), cost[used] / len(batch)))
        # The square of one batch's imbalance would count its noise, so the gradient pairs each
        # batch with a running mean.
        memory, running = 1 - 1 / min(len(batches), 3), weighted_g.mean(dim=0) - at_start
        optimiser = Adam(network)
        for step in range(steps):
            columns, batch_g, price = batches[step % len(batches)]
            output, gradient = network.with_gradient(columns)
            running = memory * running + (1 - memory) * imbalance(output, batch_g, at_start)
            slope = 2 * (running @ batch_g + price * output)
            optimiser.descend(gradient(slope), self.learning_rate * min(1, 2 * (1 - step / steps)))
        optimiser.finish()


def imbalance(w: Tensor, g_over_rows: Tensor, at_start: Tensor) -> Tensor:
    """mean w g - E_G f̄, which is 0 for the true w. Here g = f(x) - γ f̄(s'), a column a row."""
    return g_over_rows @ w - at_start


def omega_minimax_loss(w: Tensor, g: Tensor, at_start: Tensor) -> float:
    """‖mean w (f(x) - γ f̄(s')) - E_G f̄‖², for the critic's features f.

    It is the paper's supremum, over the functions θᵀf with ‖θ‖ ≤ 1.
    """
    return float(imbalance(w, g.T / len(g), at_start).square().sum())


def _critic_features(sample: Sample, model: NetworkWeights) -> tuple[Tensor, Tensor]:
    """g at each row, and E_G f̄. Each feature is scaled to a value function's prior size."""
    design, contrasts = design_matrices(sample, model.basis), model.contrasts
    sizes = np.concatenate([[np.inf], model.basis.sizes, contrasts.sizes])
    scale = tensor(np.sqrt(np.minimum(sizes, max(model.effective_horizon, 3.0) ** 2)))
    g = bellman_difference(sample, design.of_state, contrasts(design.contrast))
    at_start = torch.cat([start_mean(sample, design.of_state), torch.zeros(len(contrasts.sizes))])
    return g.mul_(scale), at_start * scale
