"""τ(x; x0) = u(x) · v(x0): two towers, trained on the minimax loss.

v is a constant, the basis's leading features and the leading contrasts between actions, whitened.
With the product kernel built from v, the paper's loss is ‖I - mean u gᵀ‖², g = v(x) - γ v̄(s').
u's last layer is solved in closed form, and its hidden layer is trained while the held-out loss
improves. Every unit of width adds noise to each debiasing step, so the width grows with the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.design import (
    MAX_CONTRASTS,
    Contrasts,
    DesignMatrices,
    bellman_difference,
    design_matrices,
    rows_to_fit,
)
from d2ope.nuisance.moments import Moments, Parts
from d2ope.nuisance.networks import Layer, Schedule, growth, inner_split, take, tensor, train
from d2ope.nuisance.omega import MinimaxOmega, OmegaOnBasis, on_basis
from d2ope.nuisance.propensities.ratios import clipped_ratio
from d2ope.nuisance.protocols import OmegaModel, TauModel, Towers, reported_by
from d2ope.nuisance.training import TrainingSample
from d2ope.util.arrays import Floats, some_of


class Correction(nn.Module):
    """u's hidden layer. It starts at 0, where u is linear in v."""

    def __init__(self, inputs: int, width: int, outputs: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.hidden = Layer(inputs, width, rng)
        self.last = Layer(width, outputs, rng, gain=0)

    def forward(self, inputs: Tensor) -> Tensor:
        correction: Tensor = self.last(self.hidden(inputs).tanh())
        return correction


@dataclass(frozen=True)
class TwoTowers:
    """`penalty` and `strength` are as in `last_layer_from`."""

    omega: OmegaOnBasis
    state_width: int
    contrasts: Contrasts
    correction: Correction
    penalty: Floats
    strength: float = 0.0
    last_layer: Floats | None = None

    def linear_part(self, sample: Sample, design: DesignMatrices) -> tuple[Tensor, Tensor]:
        """u before its last layer and without the correction, and the ratio π / b at each row.

        The constant is tested against w, so that it is settled where the target goes.
        """
        ratio = tensor(clipped_ratio(design.ratio, self.omega.basis))[:, None]
        of_state = take(design.of_state[:, : self.state_width], sample.state)
        of_state[:, 0] = tensor(self.omega.network_ratio(sample))
        return torch.cat([ratio * of_state, self.contrasts(design.contrast)], dim=1), ratio

    def corrected(self, linear: Tensor, ratio: Tensor, features: Tensor) -> Tensor:
        padding = (1, len(self.contrasts.sizes))
        return linear + ratio * nn.functional.pad(self.correction(features), padding)

    def towers(self, sample: Sample) -> Towers:
        assert self.last_layer is not None
        u_features, of_state, contrast = self._features(sample)
        return Towers(
            u=u_features.numpy() @ self.last_layer,
            v=torch.cat([take(of_state, sample.state), contrast], dim=1).numpy(),
            v_mean=nn.functional.pad(of_state, (0, contrast.shape[1])).numpy(),
        )

    def moments(self, sample: Sample, parts: Parts | None = None) -> Moments:
        u_features, of_state, contrast = self._features(sample)
        weighted = (tensor(sample.row_weights)[:, None] * u_features).double().numpy()
        return {
            "u_g": weighted.T @ bellman_difference(sample, of_state, contrast).double().numpy(),
            "u_u": weighted.T @ weighted,
            "weight": np.array(sample.row_weights.sum()),
        }

    def solved(self, moments: Moments) -> TwoTowers:
        return replace(self, last_layer=last_layer_from(moments, self.penalty, self.strength))

    def _features(self, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """u before its last layer, and the two parts of v."""
        design = design_matrices(sample, self.omega.basis)
        u_features = self.corrected(
            *self.linear_part(sample, design), take(design.of_state, sample.state)
        )
        return u_features, design.of_state[:, : self.state_width], self.contrasts(design.contrast)


@dataclass(frozen=True)
class ConstantTower:
    """v = 1 and u = w. Under exact weights order 1 has no bias, so no more is needed."""

    omega: OmegaModel

    def towers(self, sample: Sample) -> Towers:
        ones = np.ones((len(sample), 1))
        return Towers(self.omega.weights(sample)[:, None], ones, np.ones((len(sample.states), 1)))


@dataclass(frozen=True)
class MinimaxTau:
    """The default learner of τ. The widths and the steps grow with the log.

    Attributes:
        wide: Take every feature. The default ω already balances them all, but another may not.
        state_features: This and `contrasts` are the width of v otherwise, beside the constant.
        ridges: Held-out rows choose among these.
        least_gain: Training stops once a few steps take less than this share off the loss.
    """

    uses_basis: ClassVar[bool] = True

    wide: bool = False
    state_features: int = 4
    contrasts: int = 2
    hidden: int = 16
    ridges: tuple[float, ...] = (3.0, 10.0, 30.0)
    steps: int = 12
    learning_rate: float = 0.008
    batch: int = 1024
    least_gain: float = 0.03

    def fit(self, sample: Sample, seed: int) -> TwoTowers | ConstantTower:
        """Minimise `tau_minimax_loss`, plus a ridge on u."""
        given = sample.omega if isinstance(sample, TrainingSample) else None
        if given and reported_by(given).exact_weights and not self.wide:
            return ConstantTower(given)
        omega = on_basis(given)
        if omega is None:
            # τ must be able to correct any other ω, so it never builds on one.
            return replace(self, wide=True).fit_on(
                MinimaxOmega(kernel=None).fit(sample, seed), sample, seed
            )
        return self.fit_on(omega, sample, seed)

    def fit_on(self, omega: OmegaOnBasis, sample: Sample, seed: int) -> TwoTowers:
        rng, capacity, basis = np.random.default_rng(seed), growth(len(sample)), omega.basis
        sample = rows_to_fit(sample)
        design = design_matrices(sample, basis)
        sizes = (
            basis.sizes if self.wide else basis.sizes[: int(self.state_features * capacity**0.7)]
        )
        most = MAX_CONTRASTS if self.wide else int(self.contrasts * capacity**0.35)
        contrasts = Contrasts.fit(design.contrast, sample.relative_weights, most)
        correction = Correction(design.of_state.shape[1], self.hidden, len(sizes), rng)
        penalty = 1 / np.append(sizes, np.ones(len(contrasts.sizes)))
        model = TwoTowers(omega, 1 + len(sizes), contrasts, correction, penalty)

        # Every moment is a mean of u times something, so u carries the sampling weights.
        shares = tensor(sample.relative_weights)[:, None]
        linear, ratio = (shares * part for part in model.linear_part(sample, design))
        features = take(design.of_state, sample.state)
        g = bellman_difference(
            sample, design.of_state[:, : model.state_width], contrasts(design.contrast)
        )
        ridge = torch.from_numpy(penalty / len(sample))
        fitted, held_out = (
            torch.from_numpy(some_of(rows, 20_000)) for rows in inner_split(len(sample))
        )
        # A ridge slows the chain, which a τ that has to correct a misspecified ω cannot afford.
        strength = (
            min(self.ridges) if self.wide else self._best_ridge(linear, g, ridge, fitted, held_out)
        )

        def u_features_at(rows: Tensor) -> Tensor:
            return model.corrected(*(take(part, rows) for part in (linear, ratio, features)))

        def loss(rows: Tensor, solved_on: Tensor | None = None) -> Tensor:
            u_features = u_features_at(rows)
            solved = (
                (u_features, take(g, rows))
                if solved_on is None
                else (u_features_at(solved_on), take(g, solved_on))
            )
            u = u_features.double() @ solve_last_layer(*solved, ridge, strength)
            size = (u[:, 1:].square().mean(dim=0) * ridge).sum()
            return tau_minimax_loss(u, take(g, rows).double()) + strength * size

        steps = int(self.steps * capacity**0.4)
        schedule = Schedule(
            self.batch, steps, self.learning_rate, 1, check=6, least_gain=self.least_gain
        )
        train(correction, loss, len(sample), schedule, rng, lambda rows: loss(rows, fitted))
        last_layer = solve_last_layer(model.corrected(linear, ratio, features), g, ridge, strength)
        return replace(model, strength=strength, last_layer=last_layer.numpy())

    def held_out_loss(self, model: TauModel, sample: Sample) -> float:
        u, v, v_mean = model.towers(sample)
        g = v - sample.discount[:, None] * v_mean[sample.next_state]
        return float(tau_minimax_loss(tensor(u * sample.relative_weights[:, None]), tensor(g)))

    def _best_ridge(
        self, u_features: Tensor, g: Tensor, ridge: Tensor, fitted: Tensor, held_out: Tensor
    ) -> float:
        """The strength with the least held-out loss. The loss counts noise, as the chain will."""
        solved, checked = (
            (take(u_features, rows).double(), take(g, rows).double()) for rows in (fitted, held_out)
        )

        def loss(strength: float) -> float:
            last = solve_last_layer(*solved, ridge, strength)
            return float(tau_minimax_loss(checked[0] @ last, checked[1]))

        return min(self.ridges, key=loss)


def tau_minimax_loss(u: Tensor, g: Tensor) -> Tensor:
    """‖I - mean u gᵀ‖², with g = v(x) - γ v̄(s'). It is 0 for an exact τ.

    With v whitened, it is the paper's supremum over the functions v(x)ᵀ A v(x0) with ‖A‖ ≤ 1.
    """
    return (torch.eye(u.shape[1]) - u.T @ g / len(u)).square().sum()


def solve_last_layer(u_features: Tensor, g: Tensor, ridge: Tensor, strength: float) -> Tensor:
    """W such that u = u_features @ W has mean u gᵀ near I."""
    u_features, rows = u_features.double(), len(g)
    means = u_features.T @ g.double() / rows, u_features.T @ u_features / rows
    return _solve_from_means(*means, rows, ridge, strength)


def last_layer_from(moments: Moments, penalty: Floats, strength: float) -> Floats:
    """The last layer, from sums over the rows. The ridge is `penalty` over their number."""
    rows = float(moments["weight"])
    u_g, u_u, ridge = (
        torch.from_numpy(x / rows) for x in (moments["u_g"], moments["u_u"], penalty)
    )
    return _solve_from_means(u_g, u_u, rows, ridge, strength).numpy()


def _solve_from_means(
    moments: Tensor, gram: Tensor, rows: float, ridge: Tensor, strength: float
) -> Tensor:
    """The constant, which is the slowest mode, is solved exactly, and the rest with a ridge."""
    width = len(gram)
    constant = torch.eye(width, 1, dtype=torch.float64) / moments[0, 0].clamp(min=0.5 / rows)
    others = torch.eye(width, dtype=torch.float64)[:, 1:] - constant * moments[1:, 0]
    cross = others.T @ moments[:, 1:]
    spread = others.T @ gram @ others + torch.diag(ridge)
    explained = torch.linalg.solve(spread, cross)
    rest = (
        others
        @ torch.linalg.solve(cross.T @ explained + strength * torch.diag(ridge), explained.T).T
    )
    return torch.cat([constant - rest @ (moments[:, 1:].T @ constant), rest], dim=1)
