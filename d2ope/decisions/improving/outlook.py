"""What each state is worth under a rule, and how often the rule comes there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d2ope.core.target import target_mean
from d2ope.core.transitions import Sample, Transitions
from d2ope.decisions.improving.cuts import AS_LOGGED
from d2ope.nuisance.features.basis import Basis, BasisLearner
from d2ope.nuisance.fqe import FittedQEvaluation
from d2ope.nuisance.propensities.behaviour import LoggingPolicy
from d2ope.nuisance.propensities.ratios import recalibrated, weighted_ratio
from d2ope.nuisance.training import TrainingSample
from d2ope.util.arrays import Floats, Ints

# As a share of the chance that the discount ends the count at each step.
VALUE_RIDGE = 0.2
# In rows.
VISITS_RIDGE = 10.0
# A rule that is found in one round moves the visits of the next, so no state may count for nothing.
VISITS_RANGE = (0.1, 4.0)


class Outlook(NamedTuple):
    """V at each stored state, and at each row the rule's visits over the log's, about 1."""

    value: Floats
    visits: Floats

    def towards(self, other: Outlook) -> Outlook:
        """Half way, which averages out the fits' noise and keeps the rounds from circling."""
        return Outlook((self.value + other.value) / 2, (self.visits + other.visits) / 2)


@dataclass(frozen=True)
class Foresight:
    """`log` has a propensity in every row. `basis` is None if there is nothing to foresee."""

    log: Transitions
    basis: Basis | None
    seed: int

    @classmethod
    def fit(cls, log: Transitions, logging: LoggingPolicy, seed: int) -> Foresight:
        basis = None if log.has_exact_weights else BasisLearner().fit(log, logging, seed)
        return cls(log, basis, seed)

    def under(self, actions: Ints) -> Outlook:
        """`actions` has the rule's own at each stored state."""
        log = self.log
        value: Floats = np.zeros(len(log.states))
        if self.basis is None:
            return Outlook(value, np.ones(len(log)))
        acts, sample = actions != AS_LOGGED, Sample.logged(log)
        if acts.any():
            sample = Sample.of(log, np.eye(len(log.actions))[actions]).acting_in(acts)
        basis = recalibrated(self.basis, sample)
        assert sample.propensity is not None
        ratio = weighted_ratio(sample, sample.target_probability / sample.propensity, basis)
        features = basis.features(log.states)[0].double().numpy()
        tests = features[log.state].T * (ratio / len(log))
        system = tests @ (features[log.state] - log.discount[:, None] * features[log.next_state])
        if log.gamma:
            value = _fitted_value(sample, basis, self.seed)
            # A few rounds of trees fall short of a distant future, which a linear solve makes up.
            ridge = VALUE_RIDGE * np.mean(1 - log.discount) * np.eye(len(system))
            errors = tests @ log.td_error(value[log.state], value)
            value = value + features @ np.linalg.lstsq(system + ridge, errors)[0]
        return Outlook(value, _visits(log, features, system))


def _fitted_value(sample: Sample, basis: Basis, seed: int) -> Floats:
    q = FittedQEvaluation().fit(TrainingSample.sharing(sample, basis), seed)
    everywhere = replace(sample, start=np.arange(len(sample.states)))
    return target_mean(sample, q.values(everywhere))


def _visits(log: Transitions, features: Floats, system: Floats) -> Floats:
    """1 + fᵀα, such that mean w (f(s) - γ f(s')) is near the starts' mean of f. f begins with 1."""
    at_start = np.average(features[log.start], axis=0, weights=log.start_weights)
    gap, ridge = at_start * system[0, 0] - system[0], VISITS_RIDGE / len(log)
    slopes = np.linalg.solve(system @ system.T + ridge * np.eye(len(system)), system @ gap)
    return np.asarray(1 + features[log.state] @ slopes).clip(*VISITS_RANGE)
