"""The basis as one target policy sees it: features of states and of actions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from d2ope.core.target import departure_from_target, target_mean
from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis, bounded
from d2ope.nuisance.features.encoding import principal_axes
from d2ope.nuisance.networks import in_chunks, take, tensor
from d2ope.nuisance.propensities.ratios import action_ratio
from d2ope.util.arrays import Floats, Ints, subsample_indices
from d2ope.util.memo import remembered

MAX_ROWS = 200_000
MAX_CONTRASTS = 12
MAX_ACTION_FLAGS = 16
MIN_CONTRAST_SIZE = 1e-3


def subsample(sample: Sample, most: int) -> Sample:
    """At most so many rows and starts, drawn at random."""
    if max(len(sample), len(sample.start)) <= most:
        return sample
    return sample.subset(*_drawn(sample, most))


def rows_to_fit(sample: Sample) -> Sample:
    """Like `subsample`, but with the same states, whose features other policies share."""
    if max(len(sample), len(sample.start)) <= MAX_ROWS:
        return sample
    return sample.with_only(*_drawn(sample, MAX_ROWS))


def _drawn(sample: Sample, most: int) -> tuple[Ints, Ints]:
    return subsample_indices(len(sample), most), subsample_indices(len(sample.start), most)


class DesignMatrices(NamedTuple):
    """Features of a sample, in float32.

    Attributes:
        of_state: A constant and the basis's features, at each state.
        smooth: Coordinates and their products, at each state. They extrapolate well.
        contrast: How the action of each row differs from the target's. The mean of these over the
            target's actions is 0.
        ratio: π / b at each row, in float64.
    """

    of_state: Tensor
    smooth: Tensor
    contrast: Tensor
    ratio: Floats


def design_matrices(sample: Sample, basis: Basis) -> DesignMatrices:
    return remembered(sample.memo, basis.dictionary.name, lambda: _design_matrices(sample, basis))


def _design_matrices(sample: Sample, basis: Basis) -> DesignMatrices:
    of_hidden = basis.dictionary.embed(sample.states).hidden

    def describe_actions(rows: slice) -> Tensor:
        states, departure = sample.state[rows], departure_from_target(sample, rows)
        disfavour = tensor(-target_mean(sample, departure, states)[:, None])
        flags = tensor(
            0.2 * departure[:, basis.action_order[:MAX_ACTION_FLAGS]]
            if sample.action_range is None
            else 0.2 * departure[:, : len(basis.action_order)] @ sample.action_range.features
        )
        return torch.cat(
            [disfavour, basis.effect(take(of_hidden, states), departure), flags], dim=1
        )

    contrast, ratio = in_chunks(describe_actions, len(sample)), action_ratio(sample, basis)
    return DesignMatrices(*basis.features(sample.states), contrast, ratio)


@dataclass(frozen=True)
class Contrasts:
    """The leading contrasts between actions, whitened."""

    axes: Tensor
    sizes: Floats

    @classmethod
    def fit(cls, contrast: Tensor, weights: Floats, most: int = MAX_CONTRASTS) -> Contrasts:
        scaled = contrast.numpy() * np.sqrt(weights / (weights.mean() or 1.0))[:, None]
        axes, sizes = principal_axes(scaled, most)
        return cls(tensor(axes[:, sizes > MIN_CONTRAST_SIZE]), sizes[sizes > MIN_CONTRAST_SIZE])

    def __call__(self, contrast: Tensor) -> Tensor:
        return bounded(contrast @ self.axes)


def bellman_difference(sample: Sample, of_state: Tensor, contrast: Tensor) -> Tensor:
    """g = f(s, a) - γ f̄(s') for the features of the state, then for the contrasts."""
    ahead = take(of_state, sample.next_state).mul_(tensor(sample.discount)[:, None])
    return torch.cat([take(of_state, sample.state).sub_(ahead), contrast], dim=1)


def effective_horizon(sample: Sample, weights: Floats) -> float:
    """1 / E[weights (1 - γ)], where γ is 0 at a termination. It scales the weights to w."""
    ending = 1 - sample.discount
    return 1 / max(float(np.mean(weights * ending)), 1e-3 * float(ending.mean()), 0.5 / len(sample))
