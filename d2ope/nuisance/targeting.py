"""A linear correction to Q, fitted where the target goes.

Trees shrink smooth trends and fit the log's states, not the target's. What they miss would turn
the noise in w into noise in the estimate, and any shrinkage of w into bias. So their residual is
solved once on the training rows, by least-squares temporal differences under the weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from d2ope.core.target import target_mean
from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import Contrasts, bellman_difference, design_matrices
from d2ope.nuisance.networks import tensor
from d2ope.nuisance.omega import on_basis
from d2ope.nuisance.propensities.ratios import weighted_ratio
from d2ope.nuisance.protocols import OmegaModel, QModel, reported_by
from d2ope.nuisance.tau import solve_last_layer
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class Targeting:
    basis: Basis
    contrasts: Contrasts
    of_state: Floats
    of_contrast: Floats

    def __call__(self, sample: Sample) -> tuple[Floats, Floats]:
        """What to add to Q at each row, and to its mean over the target at each state."""
        design = design_matrices(sample, self.basis)
        at_states = design.of_state.numpy() @ self.of_state
        advantage = self.contrasts(design.contrast).numpy() @ self.of_contrast
        return at_states[sample.state] + advantage, at_states


@dataclass(frozen=True)
class TargetingLearner:
    ridge: float = 120.0

    def fit(self, sample: Sample, q: QModel, weights: OmegaModel) -> Targeting | None:
        """None where the weights are exact, or do not balance the features that this would use."""
        omega = on_basis(weights)
        if omega is None or reported_by(omega).exact_weights:
            return None
        basis, delta = omega.basis, td_errors(sample, q)
        design = design_matrices(sample, basis)
        ratio, visits = weighted_ratio(sample, design.ratio, basis), omega.network_ratio(sample)
        contrasts = Contrasts.fit(design.contrast, ratio)
        contrast, of_state = contrasts(design.contrast), design.of_state
        tests = torch.cat([of_state[sample.state], contrast], dim=1)
        # States that the target avoids count for less, but none counts for more than double.
        tests *= tensor(ratio * 2 * visits / (visits + 1))[:, None]
        tests[:, 0] = tensor(ratio * visits)
        prior = torch.from_numpy(1 / np.concatenate([basis.sizes, contrasts.sizes]) / len(sample))
        g = bellman_difference(sample, of_state, contrast)
        last = solve_last_layer(tests, g, prior, self.ridge).numpy()
        theta = delta @ tests.numpy() @ last / len(sample)
        return Targeting(basis, contrasts, *np.split(theta, [of_state.shape[1]]))


def td_errors(sample: Sample, q: QModel) -> Floats:
    """δ = r + γ Q̄(s') - Q(x) at each row."""
    values = q.values(sample)
    return sample.td_error(values[sample.state, sample.action], target_mean(sample, values))
