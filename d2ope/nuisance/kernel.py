"""A second critic for ω: a kernel space on the state, which owes nothing to Q's features.

Q, ω's network and τ are built on one basis, so an error in Q that the basis cannot express is
invisible to all three. Here the weights get one more term, (π / b) φ(s)ᵀβ, with φ the Nyström
features of a Laplacian kernel. With g = φ(s) - γ φ(s'), β solves

    (Σ (π / b) g φᵀ + ridge I) β = rows * E_G φ - Σ w g

so that the new weights balance the kernel's functions too.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from d2ope.core.transitions import Sample, States
from d2ope.nuisance.features.encoding import Encoder, category_columns, level_codes, state_keys
from d2ope.nuisance.networks import growth, in_chunks, tensor
from d2ope.util.arrays import Floats, Ints, some_of

# The prior size of the constant, beside that of 1 for the rest of the kernel.
CONSTANT = 3.0
RUN = 500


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
    """Some functions of the state, each a constant plus a sum over the landmarks.

    The first is φᵀβ. The second is what the next weaker ridge would add to it. On a large log, the
    rest show how noisy β is: each is how far one part of the rows pulls it.
    """

    kernel: LaplacianKernel
    constants: Tensor
    coefficients: Tensor

    def __call__(self, states: States) -> Floats:
        def at(rows: slice) -> Tensor:
            # With so few columns, this way round is three times as quick.
            return (self.coefficients.T @ self.kernel(states[rows]).T).T + self.constants

        return in_chunks(at, len(states)).double().numpy()


class Moments(NamedTuple):
    """For each part of the rows: Σ (π / b) g φᵀ, and the imbalance rows * E_G φ - Σ w g."""

    flow: Tensor
    imbalance: Tensor


@dataclass(frozen=True)
class KernelCritic:
    """Attributes:
    landmarks: On a small log. They grow with it, to `max_landmarks`.
    ridges: Strongest first. The last only shows what the one before it has left.
    tolerance: The weakest ridge is taken whose held-out imbalance is within this factor of the
        least. That errs towards noise, which the interval covers, and away from bias.
    parts: The rows are held out in so many parts.
    max_rows: It learns from no more. A sample with more is large.
    """

    landmarks: int = 256
    max_landmarks: int = 512
    ridges: tuple[float, ...] = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1)
    tolerance: float = 1.2
    parts: int = 4
    max_rows: int = 40_000

    def is_large(self, sample: Sample) -> bool:
        """Whether the held-out rows are so many that the noise in β may show beside theirs."""
        return len(sample) > self.max_rows

    def fit(
        self,
        sample: Sample,
        encoder: Encoder,
        w: Floats,
        ratio: Floats,
        rng: np.random.Generator,
        idle: Collection[int] = (),
    ) -> KernelCorrection:
        count = min(self.max_landmarks, int(self.landmarks * growth(len(sample)) ** 0.25))
        kernel = LaplacianKernel.among(sample.states[sample.state], encoder, count, rng, idle)
        whitening = _nystrom_whitening(kernel)
        moments = self._moments(sample, kernel, whitening, w, ratio, rng)
        losses = [held_out_imbalance(moments, ridge) for ridge in self.ridges[:-1]]
        best = max(at for at, loss in enumerate(losses) if loss <= self.tolerance * min(losses))
        flow, imbalance = (part.sum(dim=0) for part in moments)
        chosen, weaker = (_solved(flow, imbalance, ridge) for ridge in self.ridges[best : best + 2])
        pulls = pulls_of_parts(moments, chosen, self.ridges[best]) if self.is_large(sample) else ()
        betas = torch.stack([chosen, weaker - chosen, *pulls], dim=1)
        return KernelCorrection(kernel, CONSTANT * betas[0], whitening @ betas[1:])

    def _moments(
        self,
        sample: Sample,
        kernel: LaplacianKernel,
        whitening: Tensor,
        w: Floats,
        ratio: Floats,
        rng: np.random.Generator,
    ) -> Moments:
        def features(states: Ints) -> Tensor:
            return in_chunks(lambda rows: kernel(sample.states[states[rows]]), len(states))

        # Neighbouring rows stay together, since their imbalances cancel along an episode.
        runs = np.arange(len(sample)) // RUN
        rows = np.flatnonzero(
            np.isin(runs, some_of(np.unique(runs), self.max_rows // RUN, int(rng.integers(2**31))))
        )
        to_phi = pad(whitening, (1, 0, 1, 0))
        to_phi[0, 0] = CONSTANT
        flows, imbalances = [], []
        for part in np.array_split(rows, self.parts):
            states, place = np.unique(
                np.append(sample.state[part], sample.next_state[part]), return_inverse=True
            )
            phi = pad(features(states), (1, 0), value=1.0) @ to_phi
            here = phi[place[: len(part)]]
            g = here - tensor(sample.discount[part, None]) * phi[place[len(part) :]]
            starts = _starts_of(sample, part)
            shares = tensor(sample.start_weights[starts] / sample.start_weights[starts].sum())
            at_start = pad(shares @ features(sample.start[starts]), (1, 0), value=1.0) @ to_phi
            imbalances.append(
                float(sample.relative_weights[part].sum()) * at_start - tensor(w[part]) @ g
            )
            flows.append(g.mul_(tensor(ratio[part, None])).T @ here)
        return Moments(torch.stack(flows), torch.stack(imbalances))


def held_out_imbalance(moments: Moments, ridge: float) -> float:
    """Σ over parts of ‖its imbalance - its flow β‖², with β from the other parts.

    That is the paper's kernel loss: the worst imbalance over the kernel space's unit ball.
    """
    flows, imbalances = moments
    betas = _solved(flows.sum(dim=0) - flows, imbalances.sum(dim=0) - imbalances, ridge)
    left = imbalances - (flows @ betas[..., None])[..., 0]
    return float(left.square().sum().nan_to_num(np.inf))


def pulls_of_parts(moments: Moments, beta: Tensor, ridge: float) -> Tensor:
    """Each part's influence on β. Their outer products sum to its variance, as in a jackknife."""
    left, parts = moments.imbalance - moments.flow @ beta, len(moments.flow)
    influence = _solved(moments.flow.sum(dim=0), left - left.mean(dim=0), ridge)
    return influence.mul_((parts / (parts - 1)) ** 0.5)


def _solved(flow: Tensor, imbalance: Tensor, ridge: float) -> Tensor:
    # With NumPy: torch's batched solver can hang once its number of threads has been changed.
    system = flow.numpy() + ridge * np.eye(flow.shape[-1])
    return tensor(np.linalg.solve(system, imbalance.numpy()[..., None])[..., 0])


def _starts_of(sample: Sample, rows: Ints) -> Ints:
    """Which starts are those of the rows' own episodes, or else all."""
    own = np.arange(0)
    if sample.start_episode is not None:
        own = np.flatnonzero(np.isin(sample.start_episode, sample.episode[rows]))
    return some_of(own if len(own) else np.arange(len(sample.start)), max(len(rows), 500))


def _nystrom_whitening(kernel: LaplacianKernel) -> Tensor:
    """L⁻ᵀ, where L Lᵀ is the kernel among the landmarks. φ(s) is k(s, landmarks) L⁻ᵀ."""
    squares = torch.cdist(kernel.landmarks.double(), kernel.landmarks.double()).square()
    for levels in kernel.levels.values():
        squares += 2 * (levels[:, None] != levels)
    identity = torch.eye(len(squares), dtype=torch.float64)
    root = torch.linalg.cholesky((-squares.sqrt() / kernel.bandwidth).exp() + 1e-3 * identity)
    whitening: Tensor = torch.linalg.solve_triangular(root, identity, upper=False).T.float()
    return whitening
