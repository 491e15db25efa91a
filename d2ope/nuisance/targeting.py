"""A linear correction to Q, fitted where the target goes.

Trees shrink smooth trends and fit the log's states, not the target's. What they miss would turn
the noise in w into noise in the estimate, and any shrinkage of w into bias. So their residual is
solved once on the training rows, by least-squares temporal differences under the weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from d2ope.core.target import target_mean
from d2ope.core.transitions import Sample
from d2ope.nuisance.features.design import bellman_difference, design_matrices
from d2ope.nuisance.moments import Moments, Parts
from d2ope.nuisance.networks import take
from d2ope.nuisance.omega import NetworkWeights
from d2ope.nuisance.propensities.ratios import clipped_ratio
from d2ope.nuisance.protocols import QModel
from d2ope.nuisance.tau import last_layer_from
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class Targeting:
    """`theta` has the coefficients of the state's features and then the contrasts', once solved."""

    q: QModel
    omega: NetworkWeights
    ridge: float = 120.0
    theta: Floats | None = None

    def __call__(self, sample: Sample) -> tuple[Floats, Floats]:
        """What to add to Q at each row, and to its mean over the target at each state."""
        assert self.theta is not None
        design = design_matrices(sample, self.omega.basis)
        of_state, of_contrast = np.split(self.theta, [design.of_state.shape[1]])
        at_states = design.of_state.numpy() @ of_state
        advantage = self.omega.contrasts(design.contrast).numpy() @ of_contrast
        return at_states[sample.state] + advantage, at_states

    def moments(self, sample: Sample, parts: Parts) -> Moments:
        basis = self.omega.basis
        design = design_matrices(sample, basis)
        # A row whose action the target never takes adds nothing.
        rows = np.flatnonzero(design.ratio)
        used, visits = sample.with_only(rows, rows[:0]), self.omega.network_ratio(sample)[rows]
        ratio = clipped_ratio(design.ratio[rows], basis) * used.row_weights
        contrast = self.omega.contrasts(take(design.contrast, rows))
        tests = torch.cat([take(design.of_state, used.state), contrast], dim=1).double().numpy()
        # States that the target avoids count for less, but none counts for more than double.
        tests *= (ratio * 2 * visits / (visits + 1))[:, None]
        tests[:, 0] = ratio * visits
        return {
            "u_g": tests.T @ bellman_difference(used, design.of_state, contrast).double().numpy(),
            "u_u": tests.T @ tests,
            "u_delta": td_errors(used, self.q) @ tests,
            "weight": np.array(sample.row_weights.sum()),
        }

    def solved(self, moments: Moments) -> Targeting:
        penalty = 1 / np.concatenate([self.omega.basis.sizes, self.omega.contrasts.sizes])
        last = last_layer_from(moments, penalty, self.ridge)
        return replace(self, theta=moments["u_delta"] @ last / moments["weight"])


def td_errors(sample: Sample, q: QModel) -> Floats:
    """δ = r + γ Q̄(s') - Q(x) at each row."""
    values = q.values(sample)
    return sample.td_error(values[sample.state, sample.action], target_mean(sample, values))
