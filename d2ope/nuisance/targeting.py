"""A linear correction to Q, fitted where the target goes.

Trees shrink smooth trends and fit the log's states, not the target's. What they miss would turn
the noise in w into noise in the estimate, and any shrinkage of w into bias. So their residual is
solved once on the training rows, by least-squares temporal differences under the weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import Contrasts, bellman_difference, view
from d2ope.nuisance.networks import tensor
from d2ope.nuisance.omega import CONTRASTS, NetworkWeights
from d2ope.nuisance.protocols import QModel
from d2ope.nuisance.ratios import tamed
from d2ope.nuisance.tau import solve_last_layer
from d2ope.util.arrays import Floats

RIDGE = 120.0


@dataclass(frozen=True)
class Targeting:
    basis: Basis
    contrasts: Contrasts
    of_state: Floats
    of_contrast: Floats

    def __call__(self, sample: Sample) -> tuple[Floats, Floats]:
        """What to add to Q at each row, and to its mean over the target at each state."""
        seen = view(sample, self.basis)
        at_states = seen.of_state.numpy() @ self.of_state
        advantage = self.contrasts(seen.contrast).numpy() @ self.of_contrast
        return at_states[sample.state] + advantage, at_states


def fit_targeting(sample: Sample, q: QModel, omega: NetworkWeights) -> Targeting:
    basis, values = omega.basis, q.values(sample)
    value = (sample.policy * values).sum(axis=1)
    delta = sample.td_error(values[sample.state, sample.action], value)
    seen = view(sample, basis)
    ratio = tamed(seen.ratio, basis)
    contrasts = Contrasts.fit(seen.contrast, ratio, CONTRASTS)
    contrast, of_state = contrasts(seen.contrast), seen.of_state
    visits = omega.state_factor(sample, seen) / omega.scale
    tests = torch.cat([of_state[sample.state], contrast], dim=1)
    # States that the target avoids count for less, but none counts for more than double.
    tests *= tensor(ratio * 2 * visits / (visits + 1))[:, None]
    tests[:, 0] = tensor(ratio * visits)
    sizes = np.concatenate([basis.sizes, contrasts.sizes])
    g = bellman_difference(sample, of_state, contrast)
    last = solve_last_layer(tests, g, torch.from_numpy(1 / sizes / len(sample)), RIDGE).numpy()
    theta = delta @ tests.numpy() @ last / len(sample)
    return Targeting(basis, contrasts, *np.split(theta, [of_state.shape[1]]))
