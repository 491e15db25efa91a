"""A second critic for ω: a kernel space on the state, which owes nothing to Q's features.

Q, ω's network and τ are built on one basis, so an error in Q that the basis cannot express is
invisible to all three. Here the weights get one more term, (π / b) φ(s)ᵀβ, with φ the Nyström
features of a Laplacian kernel. With g = φ(s) - γ φ(s'), β solves

    (Σ (π / b) g φᵀ + ridge I) β = rows * E_G φ - Σ w g

so that the new weights balance the kernel's functions too.

Closer balance removes more bias and adds more noise, so the ridge is the smallest whose held-out
imbalance is near the best. On a large log the kernel adds little weight where the network finds few
visits, since Q is at its worst there.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import block_diag, solve_triangular
from scipy.linalg.blas import strmm
from torch import Tensor

from d2ope.core.transitions import Sample, States
from d2ope.nuisance.features.encoding import Encoder, category_columns, level_codes, state_keys
from d2ope.nuisance.moments import PARTS, Moments, Parts
from d2ope.nuisance.networks import growth
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.memo import remembered, unique_name

# The prior size of the constant, beside that of 1 for the rest of the kernel.
CONSTANT = 3.0
# Rows at a time, so that their features stay in the processor's cache.
BATCH = 1024
# The features of more states than this are not kept.
MOST_KEPT = 40_000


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
    name: str = field(default_factory=unique_name)

    def distances(self, states: States) -> Tensor:
        inputs = torch.from_numpy(self.encoder(states))
        squares = torch.addmm(
            self.landmarks.square().sum(dim=1), inputs, self.landmarks.T, alpha=-2
        )
        squares += inputs.square().sum(dim=1, keepdim=True)
        for column, levels in self.levels.items():
            squares.add_(_levels(states, column)[:, None] != levels, alpha=2)
        return squares.clamp_(min=0).sqrt_()

    def features(self, states: States) -> Floats:
        """A constant, and then the kernel at each landmark. No policy affects them."""
        return remembered(states.memo, self.name, lambda: self._features(states))

    def whitened(self, states: States) -> Floats:
        """φ(s). The plain features are so nearly collinear that rounding would spoil their sums."""

        def compute() -> Floats:
            plain = self._features(states).T
            return np.asarray(strmm(1.0, self.whitening, plain, lower=True, overwrite_b=True).T)

        return remembered(states.memo, (self.name, "whitened"), compute)

    def _features(self, states: States) -> Floats:
        features = np.ones((len(states), 1 + len(self.landmarks)), dtype=np.float32)
        for at in range(0, len(states), BATCH):
            exponents = self.distances(states[at : at + BATCH]).mul_(-1 / self.bandwidth)
            np.exp(exponents.numpy(), out=features[at : at + BATCH, 1:])
        return features

    @cached_property
    def whitening(self) -> Floats:
        """L⁻¹, where L Lᵀ is the kernel among the landmarks. φ(s) is L⁻¹ k(landmarks, s)."""
        squares = torch.cdist(self.landmarks.double(), self.landmarks.double()).square()
        for levels in self.levels.values():
            squares += 2 * (levels[:, None] != levels)
        identity = np.eye(len(squares))
        root = np.linalg.cholesky(
            (-squares.sqrt() / self.bandwidth).exp().numpy() + 1e-3 * identity
        )
        inverse = solve_triangular(root, identity, lower=True)
        return np.asfortranarray(block_diag([CONSTANT], inverse), dtype=np.float32)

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
    coefficients: Floats | None = None

    def __call__(self, states: States) -> Floats:
        if self.coefficients is None:
            return np.zeros(len(states))
        if len(states) > MOST_KEPT:
            firsts = range(0, len(states), MOST_KEPT)
            return np.concatenate([self(states[at : at + MOST_KEPT]) for at in firsts])
        return (self.kernel.features(states) @ self.coefficients).astype(np.float64)

    def moments(self, sample: Sample, w: Floats, ratio: Floats, parts: Parts) -> Moments:
        """The sums of each part. `w` and `ratio` include the sampling weights."""
        features = self.kernel.whitened(sample.states)
        width = features.shape[1]
        flow, (w_g, at_starts) = np.zeros((PARTS, width, width)), np.zeros((2, PARTS, width))
        # A row whose action the target never takes adds nothing.
        for part, rows in _in_batches(np.where(ratio > 0, parts.of_rows, -1)):
            here, g = features[sample.state[rows]], features[sample.next_state[rows]]
            g *= -sample.discount[rows, None].astype(np.float32)
            g += here
            w_g[part] += w[rows].astype(np.float32) @ g
            g *= ratio[rows, None].astype(np.float32)
            flow[part] += g.T @ here
        weights = sample.start_weights
        for part, starts in _in_batches(parts.of_starts):
            at_starts[part] += weights[starts].astype(np.float32) @ features[sample.start[starts]]
        return {
            "flow": flow,
            "w_g": w_g,
            "weight": sum_by(parts.of_rows, sample.row_weights, PARTS),
            "at_starts": at_starts,
            "start_weight": sum_by(parts.of_starts, weights, PARTS),
        }

    def solved(self, moments: Moments) -> KernelCorrection:
        flows, imbalances, losses = moments["flow"], _imbalances(moments), []
        for ridge in self.ridges:
            losses.append(held_out_imbalance(flows, imbalances, ridge))
            # Past its least, the loss only rises as the ridge weakens.
            if losses[-1] > self.tolerance * min(losses):
                break
        best = max(at for at, loss in enumerate(losses) if loss <= self.tolerance * min(losses))
        beta = _solved(flows.sum(axis=0), imbalances.sum(axis=0), self.ridges[best])
        return replace(self, coefficients=(beta @ self.kernel.whitening).astype(np.float32))


@dataclass(frozen=True)
class KernelCritic:
    """Attributes:
    landmarks: On a small log. They grow with it, to `max_landmarks`.
    """

    landmarks: int = 256
    max_landmarks: int = 512

    def unsolved(
        self, sample: Sample, encoder: Encoder, seed: int, idle: frozenset[int]
    ) -> KernelCorrection:
        """The kernel is the same for every target, so that they can share its features."""

        def draw() -> LaplacianKernel:
            count = min(self.max_landmarks, int(self.landmarks * growth(len(sample)) ** 0.25))
            rng = np.random.default_rng([seed, 1])
            return LaplacianKernel.among(sample.states[sample.state], encoder, count, rng, idle)

        key = self, seed, idle, sample.state.tobytes()
        return KernelCorrection(remembered(sample.states.memo, key, draw))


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
    whole, loss = flows.sum(axis=0), 0.0
    for flow, imbalance in zip(flows, imbalances, strict=True):
        beta = _solved(whole - flow, imbalances.sum(axis=0) - imbalance, ridge)
        loss += np.sum((imbalance - flow @ beta) ** 2)
    return float(np.nan_to_num(loss, nan=np.inf))


def _solved(flow: Floats, imbalance: Floats, ridge: float) -> Floats:
    """`flow` is overwritten."""
    flow[np.diag_indices(len(flow))] += ridge
    # With NumPy: torch's solver can hang once its number of threads has been changed.
    return np.linalg.solve(flow, imbalance)
