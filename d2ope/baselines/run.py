"""Run the baselines that were asked for, on the folds and models of the main estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from d2ope.baselines import importance, pair_network
from d2ope.baselines.coindice import coindice
from d2ope.core.results import Estimate, Finding
from d2ope.core.settings import Settings
from d2ope.core.transitions import Sample
from d2ope.diagnostics.overlap import logging_at_rows
from d2ope.estimator.folds import Split
from d2ope.estimator.order import critical_value
from d2ope.estimator.sums import Models
from d2ope.nuisance.propensities.behaviour import LoggingPolicy
from d2ope.util.arrays import Floats, some_of

PAIR_NETWORK_ROWS = 5000


@dataclass(frozen=True)
class BaselineEstimates:
    estimates: tuple[Estimate, ...] = ()
    findings: tuple[Finding, ...] = ()


def run_baseline_estimators(
    sample: Sample,
    split: Split,
    settings: Settings,
    logging: Sequence[LoggingPolicy],
    models: Sequence[Models],
) -> BaselineEstimates:
    """FQE and DRL are not here: the main estimate passes through both."""
    refused = {name: option for name in settings.also if (option := _cannot_honour(name, sample))}
    asked = [name for name in settings.also if name not in refused]
    estimates, findings = [], []
    for name, option in refused.items():
        message = f"The estimator {name} cannot allow for `{option}`, so it gives no number."
        findings.append(Finding("estimator_left_out", "ok", message))
    if "mis" in asked:
        estimates.append(_marginalised(sample, split, models, settings.level))
    if sampled := [name for name in asked if "pdis" in name]:
        paths = importance.trace_paths(sample, _propensities(sample, split, logging))
        for name in sampled:
            normalised = name.startswith("snpdis")
            if name.endswith("bootstrap"):
                found = importance.bootstrap(name, paths, normalised, settings.level, settings.seed)
            else:
                found = importance.bernstein(name, paths, normalised, settings.level)
            estimates.append(found)
        findings += _importance_notes(sample)
    if "coindice" in asked:
        estimates.append(coindice(sample, settings.level))
    if "pair_network" in asked:
        estimates += _pair_network(sample, split, models, settings.level)
    return BaselineEstimates(tuple(estimates), tuple(findings))


def _cannot_honour(estimator: str, sample: Sample) -> str | None:
    """The option in use that would make this estimator's answer wrong."""
    if estimator in ("fqe", "drl"):
        return None
    if sample.weight is not None or sample.start_weight is not None:
        return "weight"
    if sample.seen_reward is not None:
        return "missing_rewards"
    if sample.action_range is not None and estimator != "mis":
        return "bandwidth"
    return "discount_per" if "pdis" in estimator and sample.elapsed is not None else None


def _marginalised(sample: Sample, split: Split, models: Sequence[Models], level: float) -> Estimate:
    """The mean of w r. Its standard error treats w as known."""
    earned = np.zeros(split.clusters)
    for fold, fitted in zip(split.folds, models, strict=True):
        every = split.held_out(sample, fold)[0]
        for rows in np.array_split(every, -(-len(every) // 32_768)):
            weights = fitted.omega.weights(sample.subset(rows, rows[:0]))
            earned += np.bincount(
                split.row_cluster[rows], weights * sample.reward[rows], split.clusters
            )
    earned /= split.repeats * len(sample)
    mean = float(earned.sum())
    scores = earned - mean * np.bincount(split.row_cluster, minlength=split.clusters) / len(sample)
    error = float(np.sqrt(scores @ scores * split.clusters / (split.clusters - 1)))
    half = critical_value(level, split.clusters - 1) * error
    return Estimate("mis", mean, error, mean - half, mean + half)


def _propensities(sample: Sample, split: Split, logging: Sequence[LoggingPolicy]) -> Floats:
    if sample.propensity is not None:
        return sample.propensity
    estimated = np.zeros(len(sample))
    for fold, policy in zip(split.folds, logging, strict=True):
        rows = split.held_out(sample, fold)[0]
        probabilities = logging_at_rows(sample.subset(rows, rows[:0]), policy)
        estimated[rows] += probabilities[np.arange(len(rows)), sample.action[rows]] / split.repeats
    return np.maximum(estimated, 1 / len(sample))


def _importance_notes(sample: Sample) -> list[Finding]:
    notes = []
    if sample.propensity is None:
        message = "The log has no propensities, so importance sampling used estimated ones."
        notes.append(Finding("estimated_propensities", "ok", message))
    if sample.start_episode is None:
        message = "Importance sampling values the log's own start states, not the reference."
        notes.append(Finding("importance_ignores_reference", "ok", message))
    return notes


def _pair_network(
    sample: Sample, split: Split, models: Sequence[Models], level: float
) -> list[Estimate]:
    estimates, scores = [], []
    for fold, fitted in zip(split.folds, models, strict=True):
        tau = pair_network.fit_pair_tau(split.training(sample, fold), fold.seed)
        rows, starts = split.held_out(sample, fold)
        rows = some_of(rows, PAIR_NETWORK_ROWS, fold.seed)
        part = np.unique(split.row_cluster[rows], return_inverse=True)[1] % 3
        found = pair_network.debias_fold(sample.subset(rows, starts), part, fitted, tau, fold.seed)
        estimates.append(found[0])
        scores.append(found[1])
    pooled = np.hstack(scores)
    errors = pooled.std(axis=1, ddof=1) / np.sqrt(pooled.shape[1] / split.repeats)
    z = float(norm.ppf((1 + level) / 2))
    return [
        Estimate("pair_network", mean, error, mean - z * error, mean + z * error, order)
        for order, mean, error in zip(
            (2, 3), np.mean(estimates, 0).tolist(), errors.tolist(), strict=True
        )
    ]
