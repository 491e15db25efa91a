"""The stages that run only when they are asked for: other estimators, and intervals for Q."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from d2ope.core.problem import QPoints
from d2ope.core.settings import Settings
from d2ope.core.target import Target
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.estimator.folds import Fold
from d2ope.nuisance import TauLearner
from d2ope.nuisance.tabular import empty_table
from d2ope.nuisance.training import TrainingSample
from d2ope.pipeline import q_values
from d2ope.pipeline.fits import Features
from d2ope.pipeline.held_out import Fits
from d2ope.pipeline.shared_rows import SharedRows
from d2ope.pipeline.threads import single_threaded

Valued = dict[Target, EstimateWithInfluence]


@single_threaded()
def add_baselines(
    rows: SharedRows,
    targets: Sequence[Target],
    settings: Settings,
    valued: Valued,
    features: list[Features],
    fitted: list[Mapping[Target, Fits]],
) -> Valued:
    from d2ope.baselines.run import run_baseline_estimators

    valued, logging = dict(valued), [fold.logging for fold in features]
    for target, sample in rows.each(targets):
        models, result = [fold[target].models for fold in fitted], valued[target].result
        found = run_baseline_estimators(sample, rows.split, settings, logging, models)
        estimates, findings = result.estimates + found.estimates, result.findings + found.findings
        result = replace(result, estimates=estimates, findings=findings)
        valued[target] = replace(valued[target], result=result)
    return valued


@single_threaded()
def correct_q(
    rows: SharedRows,
    fold: Fold,
    targets: Sequence[Target],
    learner: TauLearner,
    features: Features,
    fitted: Mapping[Target, Fits],
    points: QPoints,
) -> dict[Target, q_values.QEvidence]:
    evidence = {}
    for target, sample in rows.each(targets):
        models, training = fitted[target].models, rows.split.training(sample, fold)
        training = TrainingSample.sharing(training, features.bases.get(target), models.omega)
        tau = (empty_table(sample) or learner).fit(training, fold.seed)
        evidence[target] = q_values.gather(sample, rows.split, fold, points, models.q, tau)
    return evidence


@single_threaded()
def add_q_values(
    rows: SharedRows,
    settings: Settings,
    valued: Valued,
    points: QPoints,
    evidence: list[Mapping[Target, q_values.QEvidence]],
) -> Valued:
    valued = dict(valued)
    for target, sample in rows.each(evidence[0]):
        folds, table = [fold[target] for fold in evidence], empty_table(sample)
        asked = sample, rows.split, settings, points, table, folds
        result = q_values.with_q_values(valued[target].result, *asked)
        valued[target] = replace(valued[target], result=result)
    return valued
