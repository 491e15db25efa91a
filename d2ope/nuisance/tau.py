"""τ(x; x0) = u(x) · v(x0): two towers, trained on the minimax loss.

v is a constant, the basis's leading features and the leading contrasts between actions, whitened.
With the product kernel built from v, the paper's loss is ‖I - mean u gᵀ‖², g = v(x) - γ v̄(s').
u's last layer is solved in closed form, and its hidden layer is trained while the held-out loss
improves. Every unit of width adds noise to each debiasing step, so the width grows with the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import Contrasts, View, bellman_difference, thinned, view
from d2ope.nuisance.networks import Layer, Schedule, growth, inner_split, tensor, train
from d2ope.nuisance.omega import CONTRASTS, NetworkWeights, PropensityWeights
from d2ope.nuisance.protocols import Towers
from d2ope.nuisance.ratios import tamed
from d2ope.util.arrays import Floats

RIDGES = (3.0, 10.0, 30.0)
HIDDEN = 16


class Correction(nn.Module):
    """u's hidden layer. It starts at 0, where u is linear in v."""

    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.hidden = Layer(inputs, HIDDEN, rng)
        self.last = Layer(HIDDEN, outputs, rng, gain=0)

    def forward(self, inputs: Tensor) -> Tensor:
        correction: Tensor = self.last(self.hidden(inputs).tanh())
        return correction


@dataclass(frozen=True)
class TwoTowers:
    basis: Basis
    omega: NetworkWeights | PropensityWeights
    state_width: int
    contrasts: Contrasts
    correction: Correction
    last_layer: Floats

    def linear_part(self, sample: Sample, seen: View) -> tuple[Tensor, Tensor]:
        """u before its last layer and without the correction, and the ratio π / b at each row.

        The constant is tested against w, so that it is settled where the target goes.
        """
        ratio = tensor(tamed(seen.ratio, self.basis))[:, None]
        of_state = seen.of_state[sample.state, : self.state_width].clone()
        if isinstance(self.omega, NetworkWeights):
            of_state[:, 0] = tensor(self.omega.state_factor(sample, seen) / self.omega.scale)
        return torch.cat([ratio * of_state, self.contrasts(seen.contrast)], dim=1), ratio

    def corrected(self, linear: Tensor, ratio: Tensor, features: Tensor) -> Tensor:
        padding = (1, len(self.contrasts.sizes))
        return linear + ratio * nn.functional.pad(self.correction(features), padding)

    def towers(self, sample: Sample) -> Towers:
        seen = view(sample, self.basis)
        tests = self.corrected(*self.linear_part(sample, seen), seen.of_state[sample.state])
        of_state, contrast = seen.of_state[:, : self.state_width], self.contrasts(seen.contrast)
        return Towers(
            u=tests.numpy() @ self.last_layer,
            v=torch.cat([of_state[sample.state], contrast], dim=1).numpy(),
            v_mean=nn.functional.pad(of_state, (0, contrast.shape[1])).numpy(),
        )


def fit_tau(
    sample: Sample, basis: Basis, omega: NetworkWeights | PropensityWeights, seed: int, wide: bool
) -> TwoTowers:
    """`wide` takes every feature. The default ω already balances them all, but another may not."""
    rng, capacity = np.random.default_rng(seed), growth(len(sample))
    sample = thinned(sample)
    seen = view(sample, basis)
    state_width = 1 + len(basis.sizes if wide else basis.sizes[: int(4 * capacity**0.5)])
    contrasts = Contrasts.fit(
        seen.contrast, np.ones(len(sample)), CONTRASTS if wide else int(2 * capacity**0.35)
    )
    correction = Correction(seen.of_state.shape[1], state_width - 1, rng)
    model = TwoTowers(basis, omega, state_width, contrasts, correction, np.zeros(0))

    linear, ratio = model.linear_part(sample, seen)
    features = seen.of_state[sample.state]
    g = bellman_difference(sample, seen.of_state[:, :state_width], contrasts(seen.contrast))
    sizes = np.concatenate([basis.sizes[: state_width - 1], np.ones(len(contrasts.sizes))])
    ridge = torch.from_numpy(1 / sizes / len(sample))
    fitted, held_out = (torch.from_numpy(rows[:20_000]) for rows in inner_split(len(sample)))
    # A ridge slows the chain, which a τ that has to mend ω cannot afford.
    strength = RIDGES[0] if wide else _best_ridge(linear, g, ridge, fitted, held_out)

    def misfit(rows: Tensor, solved_on: Tensor) -> Tensor:
        tests = model.corrected(linear[rows], ratio[rows], features[rows])
        own = solved_on is rows
        solved = (
            tests
            if own
            else model.corrected(linear[solved_on], ratio[solved_on], features[solved_on])
        )
        last = solve_last_layer(solved, g[solved_on], ridge, strength)
        u = tests.double() @ last
        miss = torch.eye(len(last)) - u.T @ g[rows].double() / len(rows)
        return miss.square().sum() + strength * (u[:, 1:].square().mean(dim=0) * ridge).sum()

    schedule = Schedule(batch=1024, steps=int(12 * capacity**0.4), rate=0.008, patience=1, check=6)
    train(
        correction, lambda r: misfit(r, r), len(sample), schedule, rng, lambda r: misfit(r, fitted)
    )
    last = solve_last_layer(model.corrected(linear, ratio, features), g, ridge, strength)
    return replace(model, last_layer=last.numpy())


def _best_ridge(tests: Tensor, g: Tensor, ridge: Tensor, fitted: Tensor, held_out: Tensor) -> float:
    """The strength with the least held-out loss. The loss counts noise, as the chain will."""
    moments = tests[held_out].double().T @ g[held_out].double() / len(held_out)
    tests, g = tests[fitted].double(), g[fitted].double()

    def loss(strength: float) -> float:
        last = solve_last_layer(tests, g, ridge, strength)
        return float((torch.eye(len(last)) - last.T @ moments).square().sum())

    return min(RIDGES, key=loss)


def solve_last_layer(tests: Tensor, g: Tensor, ridge: Tensor, strength: float) -> Tensor:
    """W such that u = tests @ W has mean u gᵀ near I.

    The constant, which is the slowest mode, is solved exactly. The rest are solved with a ridge.
    """
    tests, g = tests.double(), g.double()
    rows, width = tests.shape
    moments = tests.T @ g / rows
    constant = torch.eye(width, 1, dtype=torch.float64) / moments[0, 0].clamp(min=0.5 / rows)
    others = torch.eye(width, dtype=torch.float64)[:, 1:] - constant * moments[1:, 0]
    cross = others.T @ moments[:, 1:]
    spread = others.T @ (tests.T @ tests / rows) @ others + torch.diag(ridge)
    explained = torch.linalg.solve(spread, cross)
    rest = (
        others
        @ torch.linalg.solve(cross.T @ explained + strength * torch.diag(ridge), explained.T).T
    )
    return torch.cat([constant - rest @ (moments[:, 1:].T @ constant), rest], dim=1)
