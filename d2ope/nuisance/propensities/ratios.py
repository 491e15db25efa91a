"""The ratio π / b of the target's probability to the log's, from logged or estimated b."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import log_softmax, softmax

from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, States
from d2ope.nuisance.features.basis import AS_FITTED, Basis
from d2ope.nuisance.networks import CHUNK, inner_split
from d2ope.nuisance.propensities.behaviour import LoggingPolicy
from d2ope.nuisance.propensities.cell_counts import Taken
from d2ope.util.arrays import Floats, Ints, some_of
from d2ope.util.memo import remembered

CELLS_FOR_CALIBRATION = 500_000
LEAST_TARGET_PROBABILITY = 1e-3
MAX_LEAN = 0.25
# In log loss for each row. Beyond it π is plainly the best model of the log, and is used in full.
MAX_COST_OF_LIMIT = 0.05


def needs_recalibration(sample: Sample) -> bool:
    """Whether b is to be estimated, or the target has put one action in the place of the log's."""
    return sample.propensity is None or len(sample.actions) == 1


def recalibrated(basis: Basis, sample: Sample) -> Basis:
    """The basis for one target: where propensities are estimated, they are refitted with π."""
    if not needs_recalibration(sample):
        return basis
    if len(sample.actions) == 1:
        return replace(basis, action_order=np.zeros(1, dtype=np.int64))
    calibration, misfit, lean = _calibration(sample, basis)
    return replace(basis, calibration=calibration, propensity_misfit=misfit, propensity_lean=lean)


def action_ratio(sample: Sample, basis: Basis) -> Floats:
    """π(a|s) / b(a|s) at each row, or 0 at a state that cannot be reached.

    An estimated b is least reliable where it is smallest, so those ratios level off.
    """
    target = sample.target_likelihood * sample.reachable
    if sample.propensity is not None:
        return target / sample.propensity
    taken, fitted = np.ones(len(sample)), _fitted_at_states(sample.states, basis.logging_policy)
    chosen = np.flatnonzero(sample.acts_at_rows)
    for at in range(0, len(chosen), CHUNK):
        rows = chosen[at : at + CHUNK]
        evidence, action = _evidence(sample, basis, rows, fitted[sample.state[rows]])
        logging = softmax(evidence @ basis.calibration, axis=1)
        taken[rows] = (
            logging[np.arange(len(rows)), action]
            if sample.action_range is None or sample.position is None
            else sample.action_range.smooth_density(logging, action, sample.position[rows])
        )
    ratio: Floats = target / np.hypot(taken + 1e-12, 2 * target / np.sqrt(basis.decisions))
    if (known := sample.known_propensity) is not None:
        ratio = np.where(np.isnan(known), ratio, target / known)
    return np.where(sample.acts_at_rows, ratio, target)


def clipped_ratio(ratio: Floats, basis: Basis) -> Floats:
    """min(π / b, √rows), to fit models with: no single row may decide a fit."""
    clipped: Floats = np.minimum(ratio, np.sqrt(basis.decisions))
    return clipped


def weighted_ratio(sample: Sample, ratio: Floats, basis: Basis) -> Floats:
    """The clipped ratio times the sampling weight: a row's part in a mean under the target."""
    return clipped_ratio(ratio, basis) * sample.relative_weights


def _fitted_at_states(states: States, model: LoggingPolicy) -> Floats:
    def compute() -> Floats:
        firsts = range(0, max(len(states), 1), CHUNK)
        return np.vstack([model.refined(states[at : at + CHUNK]) for at in firsts])

    return remembered(states.memo, (model, "refined"), compute)


def _evidence(sample: Sample, basis: Basis, rows: Ints, fitted: Floats) -> tuple[Floats, Ints]:
    """log b, log π and π for each row and action, and the place of the action taken."""
    order = basis.action_order
    logging, target = fitted[:, order], target_distribution(sample, sample.state[rows])[:, order]
    parts = [np.log(logging + 1e-30), np.log(target + LEAST_TARGET_PROBABILITY), target]
    return np.stack(parts, axis=2), np.argsort(order)[sample.action[rows]]


def _calibration(sample: Sample, basis: Basis) -> tuple[tuple[float, ...], float, float]:
    """Refit b on rows that it never saw, with the target's probabilities as further evidence.

    A new policy is often a variant of the logged one, and so knows what the model of b missed.
    But the more b leans on π, the more the ratio is pulled towards 1. So the lean is
    limited. This also gives what π would add to the fit, beyond chance, and the unlimited lean.
    """
    rows = inner_split(len(sample))[1]
    rows = some_of(rows[sample.acts_at_rows[rows]], CELLS_FOR_CALIBRATION // len(sample.actions))
    if not len(rows):
        return AS_FITTED, 0.0, 0.0
    own = Taken.of(sample, rows)
    counts, size = own.weight, len(rows) * sample.mean_count
    fitted = basis.logging_policy.refined(sample.states[sample.state[rows]], own)
    evidence, action = _evidence(sample, basis, rows, fitted)
    seen = counts @ evidence[np.arange(len(rows)), action]

    def loss(weights: Floats) -> tuple[float, Floats]:
        logs, moved = log_softmax(evidence @ weights, axis=1), weights - AS_FITTED
        expected = np.einsum("na,nak->k", counts[:, None] * np.exp(logs), evidence)
        misfit = moved @ moved - counts @ logs[np.arange(len(rows)), action]
        return float(misfit), 2 * moved + expected - seen

    def refit(of_target: Floats | None) -> OptimizeResult:
        """Fit again, with the coefficients of log π and π free, or else fixed."""
        fixed = (
            None if of_target is None else [(None, None), *zip(of_target, of_target, strict=True)]
        )
        return minimize(loss, np.array(AS_FITTED), jac=True, method="L-BFGS-B", bounds=fixed)

    full, alone = refit(None), refit(np.zeros(2))
    misfit = max(0.0, float(alone.fun - full.fun) - 1) / size
    lean = _lean(evidence[:, :, 1:] @ full.x[1:], evidence[:, :, 2])
    limited = refit(full.x[1:] * MAX_LEAN / lean) if lean > MAX_LEAN else full
    used = limited if limited.fun - full.fun < MAX_COST_OF_LIMIT * size else full
    return tuple(used.x.tolist()), misfit, lean


def _lean(from_target: Floats, target: Floats) -> float:
    """The standard deviation, among the target's own choices, of what π adds to b's logits.

    That is how much of π's preferences the ratio π / b loses. It is 0 for a deterministic target,
    whose ratio the refit can only improve.
    """
    centred = from_target - (target * from_target).sum(axis=1, keepdims=True)
    return float(np.sqrt((target * centred**2).sum(axis=1).mean()))
