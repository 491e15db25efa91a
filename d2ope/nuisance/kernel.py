"""A second critic for ω: a kernel space on the state, which owes nothing to Q's features.

Q, ω's network and τ are built on one basis, so an error in Q that the basis cannot express is
invisible to all three. Here the weights get one more term, (π / b) φ(s)ᵀβ, with φ the Nyström
features of a Laplacian kernel. With g = φ(s) - γ φ(s'), β solves

    (Σ (π / b) g φᵀ + ridge I) β = rows * E_G φ - Σ w g

so that the new weights balance the kernel's functions too.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor
from torch.nn.functional import pad

from d2ope.core.transitions import Sample, States
from d2ope.nuisance.features.encoding import Encoder, category_columns, level_codes, state_keys
from d2ope.nuisance.moments import PARTS, Moments, Parts
from d2ope.nuisance.networks import growth, in_chunks, tensor
from d2ope.util.arrays import Floats, Ints, sum_by

# The prior size of the constant, beside that of 1 for the rest of the kernel.
CONSTANT = 3.0
# Rows at a time, so that their features stay in the processor's cache.
BATCH = 1024


@dataclass(frozen=True)
class LaplacianKernel:
    """k(s, t) = exp(-‖s - t‖ / bandwidth), between any state and each landmark.

    A category adds 2 to the squared distance where the levels differ, as flags for all of its
    levels would.
    """

    encoder: Encoder
    landmarks: Tensor
    levels: dict[int, Tensor]
    bandwidth: float = 1.0

    def distances(self, states: States) -> Tensor:
        inputs = torch.from_numpy(self.encoder(states))
        squares = torch.addmm(
            self.landmarks.square().sum(dim=1), inputs, self.landmarks.T, alpha=-2
        )
        squares += inputs.square().sum(dim=1, keepdim=True)
        for column, levels in self.levels.items():
            squares.add_(_levels(states, column)[:, None] != levels, alpha=2)
        return squares.clamp_(min=0).sqrt_()

    def __call__(self, states: States) -> Tensor:
        return self.distances(states).mul_(-1 / self.bandwidth).exp_()

    @classmethod
    def among(
        cls,
        states: States,
        encoder: Encoder,
        most: int,
        rng: np.random.Generator,
        idle: Collection[int] = (),
    ) -> LaplacianKernel:
        """The landmarks are distinct states, and the bandwidth is their median distance.

        The `idle` columns do not count in a distance.
        """
        drawn = states[rng.permutation(len(states))[: 4 * most]]
        chosen = drawn[np.sort(np.unique(state_keys(drawn), return_index=True)[1])[:most]]
        categories = [at for at in category_columns(states) if at not in idle]
        encoder = encoder.for_distances(idle)
        parts = (
            encoder,
            torch.from_numpy(encoder(chosen)),
            {at: _levels(chosen, at) for at in categories},
        )
        apart = cls(*parts).distances(chosen).triu(1)
        return cls(*parts, float(apart[apart > 1e-2].median().nan_to_num(1.0)))


def _levels(states: States, column: int) -> Tensor:
    return torch.from_numpy(level_codes(states, column))


@dataclass(frozen=True)
class KernelCorrection:
    """φᵀβ, as a constant plus a sum over the landmarks.

    Attributes:
        ridges: Strongest first.
        tolerance: The weakest ridge is taken whose held-out imbalance is within this factor of the
            least. That errs towards noise, which the interval covers, and away from bias.
        coefficients: The constant's come first. None until it is solved.
    """

    kernel: LaplacianKernel
    ridges: tuple[float, ...] = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3)
    tolerance: float = 1.2
    coefficients: Tensor | None = None

    def __call__(self, states: States) -> Floats:
        if (coefficients := self.coefficients) is None:
            return np.zeros(len(states))

        def at(rows: slice) -> Tensor:
            return self.kernel(states[rows]) @ coefficients[1:] + coefficients[0]

        return in_chunks(at, len(states)).double().numpy()

    def moments(self, sample: Sample, w: Floats, ratio: Floats, parts: Parts) -> Moments:
        """For each part, before whitening. `w` and `ratio` include the sampling weights."""
        width = 1 + len(self.kernel.landmarks)
        flow, (w_g, at_starts) = np.zeros((PARTS, width, width)), np.zeros((2, PARTS, width))
        for part, rows in _in_batches(parts.of_rows):
            states, place = np.unique(
                np.append(sample.state[rows], sample.next_state[rows]), return_inverse=True
            )
            features = self._features(sample.states[states])
            here, g = features[place[: len(rows)]], features[place[len(rows) :]]
            g *= -sample.discount[rows, None].astype(np.float32)
            g += here
            w_g[part] += w[rows].astype(np.float32) @ g
            g *= ratio[rows, None].astype(np.float32)
            flow[part] += g.T @ here
        weights = sample.start_weights
        for part, starts in _in_batches(parts.of_starts):
            features = self._features(sample.states[sample.start[starts]])
            at_starts[part] += weights[starts].astype(np.float32) @ features
        return {
            "flow": flow,
            "w_g": w_g,
            "weight": sum_by(parts.of_rows, sample.row_weights, PARTS),
            "at_starts": at_starts,
            "start_weight": sum_by(parts.of_starts, weights, PARTS),
        }

    def solved(self, moments: Moments) -> KernelCorrection:
        to_phi = block_diag([CONSTANT], _nystrom_whitening(self.kernel))
        flows, imbalances = to_phi.T @ moments["flow"] @ to_phi, _imbalances(moments) @ to_phi
        losses = [held_out_imbalance(flows, imbalances, ridge) for ridge in self.ridges]
        best = max(at for at, loss in enumerate(losses) if loss <= self.tolerance * min(losses))
        beta = _solved(flows.sum(axis=0), imbalances.sum(axis=0), self.ridges[best])
        return replace(self, coefficients=tensor(to_phi @ beta))

    def _features(self, states: States) -> Floats:
        return pad(self.kernel(states), (1, 0), value=1.0).numpy()


@dataclass(frozen=True)
class KernelCritic:
    """Attributes:
    landmarks: On a small log. They grow with it, to `max_landmarks`.
    """

    landmarks: int = 256
    max_landmarks: int = 512

    def unsolved(
        self, sample: Sample, encoder: Encoder, rng: np.random.Generator, idle: Collection[int] = ()
    ) -> KernelCorrection:
        count = min(self.max_landmarks, int(self.landmarks * growth(len(sample)) ** 0.25))
        return KernelCorrection(
            LaplacianKernel.among(sample.states[sample.state], encoder, count, rng, idle)
        )


def _in_batches(parts: Ints) -> Iterator[tuple[int, Ints]]:
    for part in range(PARTS):
        members = np.flatnonzero(parts == part)
        for at in range(0, len(members), BATCH):
            yield part, members[at : at + BATCH]


def _imbalances(moments: Moments) -> Floats:
    """rows * E_G φ - Σ w g for each part, from its own starts if every part has some."""
    at_starts, start_weight = moments["at_starts"], moments["start_weight"][:, None]
    if not start_weight.all():
        at_starts, start_weight = at_starts.sum(axis=0), start_weight.sum()
    imbalances: Floats = moments["weight"][:, None] * at_starts / start_weight - moments["w_g"]
    return imbalances


def held_out_imbalance(flows: Floats, imbalances: Floats, ridge: float) -> float:
    """Σ over parts of ‖its imbalance - its flow β‖², with β from the other parts.

    That is the paper's kernel loss: the worst imbalance over the kernel space's unit ball.
    """
    betas = _solved(flows.sum(axis=0) - flows, imbalances.sum(axis=0) - imbalances, ridge)
    left = imbalances - (flows @ betas[..., None])[..., 0]
    return float(np.nan_to_num(np.sum(left**2), nan=np.inf))


def _solved(flow: Floats, imbalance: Floats, ridge: float) -> Floats:
    # With NumPy: torch's batched solver can hang once its number of threads has been changed.
    return np.linalg.solve(flow + ridge * np.eye(flow.shape[-1]), imbalance[..., None])[..., 0]


def _nystrom_whitening(kernel: LaplacianKernel) -> Floats:
    """L⁻ᵀ, where L Lᵀ is the kernel among the landmarks. φ(s) is k(s, landmarks) L⁻ᵀ."""
    squares = torch.cdist(kernel.landmarks.double(), kernel.landmarks.double()).square()
    for levels in kernel.levels.values():
        squares += 2 * (levels[:, None] != levels)
    identity = torch.eye(len(squares), dtype=torch.float64)
    root = torch.linalg.cholesky((-squares.sqrt() / kernel.bandwidth).exp() + 1e-3 * identity)
    whitening: Floats = torch.linalg.solve_triangular(root, identity, upper=False).T.numpy()
    return whitening
