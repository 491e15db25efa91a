"""CoinDICE (Dai et al., 2020) with linear features.

The interval is the range of the linear DICE estimate over all reweightings of the rows within a
KL ball, whose size comes from empirical likelihood. That treats rows as independent, and the
start states as fixed.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax, xlogy
from scipy.stats import chi2

from d2ope.core.results import Estimate
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample
from d2ope.nuisance.features.design import subsample
from d2ope.nuisance.features.encoding import Encoder, principal_axes
from d2ope.util.arrays import Floats, Ints

MAX_ROWS = 50_000
MAX_FEATURES = 400
RIDGE = 1e-5
ROUNDS = 6


def coindice(sample: Sample, level: float) -> Estimate:
    sample = subsample(sample, MAX_ROWS)
    inputs = Encoder.fit(sample.states[sample.state])(sample.states)
    axes = principal_axes(inputs, max(0, MAX_FEATURES // len(sample.actions) - 1))[0]
    of_state = np.column_stack([np.ones(len(inputs)), inputs @ axes])

    def features(states: Ints, mix: Floats) -> Floats:
        products: Floats = (mix[:, :, None] * of_state[states, None, :]).reshape(len(states), -1)
        return products

    here = features(sample.state, np.eye(len(sample.actions))[sample.action])
    ahead = features(sample.next_state, target_distribution(sample, sample.next_state))
    g = here - sample.discount[:, None] * ahead
    start = features(sample.start, target_distribution(sample, sample.start)).mean(axis=0)

    def solve(weights: Floats) -> tuple[float, Floats]:
        """The estimate under these row weights, and its gradient in them."""
        system = (here.T * weights) @ g + RIDGE * np.eye(len(start))
        q = np.linalg.solve(system, (weights * sample.reward) @ here)
        return float(start @ q), (here @ np.linalg.solve(system.T, start)) * (sample.reward - g @ q)

    radius = float(chi2.ppf(level, 1)) / (2 * len(sample))
    estimate, gradient = solve(np.full(len(sample), 1 / len(sample)))
    reached = [estimate]
    for direction in (-1, 1):
        slope = gradient
        for _ in range(ROUNDS):
            value, slope = solve(_tilted(direction * slope, radius))
            reached.append(value)
    return Estimate("coindice", estimate, None, min(reached), max(reached))


def _tilted(slope: Floats, radius: float) -> Floats:
    """The weights that gain most along `slope`, at this KL divergence from equal ones."""
    slope = slope / (np.linalg.norm(slope) or 1.0)

    def excess(tilt: float) -> float:
        weights = softmax(tilt * slope)
        return float(xlogy(weights, weights * len(weights)).sum()) - radius

    strongest = 100.0 * np.sqrt(len(slope))
    return softmax(slope * (brentq(excess, 0, strongest) if excess(strongest) > 0 else 0))
