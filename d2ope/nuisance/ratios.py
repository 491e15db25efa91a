"""The ratio π / b of the target's probability to the log's, from logged or estimated b."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import AS_FITTED, Basis
from d2ope.nuisance.networks import CHUNK, inner_split
from d2ope.util.arrays import Floats, Ints

CELLS_FOR_CALIBRATION = 500_000
LEAST_TARGET_PROBABILITY = 1e-3


def needs_recalibration(sample: Sample) -> bool:
    """Whether b is to be estimated, or the target has put one action in the place of the log's."""
    return sample.propensity is None or len(sample.actions) == 1


def recalibrated(basis: Basis, sample: Sample) -> Basis:
    """The basis for one target: where propensities are estimated, they are refitted with π."""
    if not needs_recalibration(sample):
        return basis
    if len(sample.actions) == 1:
        return replace(basis, action_order=np.zeros(1, dtype=np.int64))
    calibration, misfit = _calibration(sample, basis)
    return replace(basis, calibration=calibration, propensity_misfit=misfit)


def action_ratio(sample: Sample, basis: Basis) -> Floats:
    """π(a|s) / b(a|s) at each row, or 0 at a state that cannot be reached.

    An estimated b is least reliable where it is smallest, so those ratios level off.
    """
    target = sample.target_probability * sample.reachable
    if sample.propensity is not None:
        return target / sample.propensity
    taken = np.empty(len(sample))
    for at in range(0, len(sample), CHUNK):
        rows = np.arange(at, min(at + CHUNK, len(sample)))
        evidence, action = _evidence(sample, basis, rows)
        taken[rows] = softmax(evidence @ basis.calibration, axis=1)[rows - at, action]
    ratio: Floats = target / np.hypot(taken + 1e-12, 2 * target / np.sqrt(basis.rows))
    return ratio


def clipped_ratio(ratio: Floats, basis: Basis) -> Floats:
    """min(π / b, √rows), to fit models with: no single row may decide a fit."""
    clipped: Floats = np.minimum(ratio, np.sqrt(basis.rows))
    return clipped


def _evidence(sample: Sample, basis: Basis, rows: Ints) -> tuple[Floats, Ints]:
    """log b, log π and π for each row and action, and the place of the action taken."""
    states, order = sample.state[rows], basis.action_order
    logging = basis.logging_policy(sample.states[states])[:, order]
    target = target_distribution(sample, states)[:, order]
    parts = [np.log(logging + 1e-30), np.log(target + LEAST_TARGET_PROBABILITY), target]
    return np.stack(parts, axis=2), np.argsort(order)[sample.action[rows]]


def _calibration(sample: Sample, basis: Basis) -> tuple[tuple[float, ...], float]:
    """Refit b on rows that it never saw, with the target's probabilities as further evidence.

    A new policy is often a variant of the logged one, and so knows what the model of b missed.
    But the more b leans on π, the more the ratio is pulled towards 1. So this also gives what π
    adds to the fit, beyond chance.
    """
    rows = inner_split(len(sample))[1][: CELLS_FOR_CALIBRATION // len(sample.actions)]
    evidence, action = _evidence(sample, basis, rows)
    seen = evidence[np.arange(len(rows)), action].sum(axis=0)

    def loss(weights: Floats) -> tuple[float, Floats]:
        logs, moved = log_softmax(evidence @ weights, axis=1), weights - AS_FITTED
        expected = np.einsum("na,nak->k", np.exp(logs), evidence)
        misfit = moved @ moved - logs[np.arange(len(rows)), action].sum()
        return float(misfit), 2 * moved + expected - seen

    full, alone = (
        minimize(loss, np.array(AS_FITTED), jac=True, method="L-BFGS-B", bounds=bounds)
        for bounds in (None, [(None, None), (0, 0), (0, 0)])
    )
    return tuple(full.x.tolist()), max(0.0, float(alone.fun - full.fun) - 1) / len(rows)
