"""The stages that fit one fold's models, for every target at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from d2ope.core.target import Target
from d2ope.estimator.bound import clipping_bounds
from d2ope.estimator.folds import Fold
from d2ope.estimator.missing_rewards import MissingRewardModel, model_missing
from d2ope.estimator.sums import Models, terms
from d2ope.nuisance import OmegaLearner, OmegaModel, QLearner, QModel, TauLearner, TauModel
from d2ope.nuisance.features.basis import Basis, BasisLearner
from d2ope.nuisance.features.design import subsample
from d2ope.nuisance.moments import Parts
from d2ope.nuisance.propensities.behaviour import LoggingPolicy, LoggingPolicyLearner
from d2ope.nuisance.propensities.ratios import recalibrated
from d2ope.nuisance.protocols import MayIgnorePolicy, uses_basis
from d2ope.nuisance.training import TrainingSample
from d2ope.pipeline.held_out import Fits
from d2ope.pipeline.passes import SumsByFold, moments_of, total
from d2ope.pipeline.shared_rows import SharedRows
from d2ope.pipeline.threads import single_threaded
from d2ope.util.memo import remembered

ROWS_FOR_BOUNDS = 140_000


class Features(NamedTuple):
    """A fold's model of the logging policy, and each overall target's basis if a learner uses it.

    The policies' bases differ only in how they calibrate estimated propensities. An outcome
    has the reward's basis where that serves.
    """

    logging: LoggingPolicy
    bases: dict[Target, Basis]


@single_threaded()
def model_missing_rewards(
    rows: SharedRows, outcomes: Sequence[str | None]
) -> dict[str | None, tuple[MissingRewardModel, ...]]:
    return {outcome: model_missing(rows.log(outcome), rows.split) for outcome in outcomes}


@single_threaded()
def learn_features(rows: SharedRows, fold: Fold, targets: Sequence[Target]) -> Features:
    training = rows.training(fold)
    logging = LoggingPolicyLearner().fit(training.log(), fold.seed + 1)
    plain: dict[str | None, Basis] = {}
    for outcome in dict.fromkeys(target.outcome for target in targets):
        log, of_reward = training.log(outcome), plain.get(None)
        can_borrow = of_reward is not None and of_reward.serves(log)
        plain[outcome] = plain[None] if can_borrow else BasisLearner().fit(log, logging, fold.seed)
    bases: dict[Target, Basis] = {}
    for target, sample in training.each(targets):
        basis = plain[target.outcome]
        borrowed = bases.get(target.in_reward) if basis is plain[None] else None
        bases[target] = borrowed or recalibrated(basis, sample)
    return Features(logging, bases)


@single_threaded()
def fit_q(
    rows: SharedRows, fold: Fold, targets: Sequence[Target], learner: QLearner, features: Features
) -> dict[Target, QModel]:
    """Q does not depend on the starts, so `targets` are the overall ones."""
    fitted: dict[Hashable, QModel] = {}

    def fit(target: Target, sample: TrainingSample) -> QModel:
        is_shared = isinstance(learner, MayIgnorePolicy) and learner.ignores_policy(sample)
        key = (target.outcome, sample.actions) if is_shared else target
        return remembered(fitted, key, lambda: learner.fit(sample, fold.seed))

    return {one: fit(one, sample) for one, sample in _training(rows, fold, targets, features)}


@single_threaded()
def fit_omega(
    rows: SharedRows,
    fold: Fold,
    targets: Sequence[Target],
    learner: OmegaLearner,
    features: Features,
) -> dict[Target, OmegaModel]:
    return _fit_weights(learner, _training(rows, fold, targets, features), features, fold)


@single_threaded()
def fit_tau(
    rows: SharedRows,
    fold: Fold,
    learner: TauLearner,
    features: Features,
    omega: Mapping[Target, OmegaModel],
) -> dict[Target, TauModel]:
    return _fit_weights(learner, _training(rows, fold, [*omega], features, omega), features, fold)


def _fit_weights(
    learner: OmegaLearner | TauLearner,
    samples: Iterable[tuple[Target, TrainingSample]],
    features: Features,
    fold: Fold,
) -> dict[Target, Any]:
    """The default ω and τ see a reward only through its basis, so one basis needs one fit."""
    fitted: dict[Target, Any] = {}
    for target, sample in samples:
        shares_basis = sample.basis is features.bases.get(target.overall.in_reward)
        is_shared = target.outcome is not None and shares_basis and uses_basis(learner)
        fitted[target] = fitted[target.in_reward] if is_shared else learner.fit(sample, fold.seed)
    return fitted


def _training(
    rows: SharedRows,
    fold: Fold,
    targets: Sequence[Target],
    features: Features,
    omega: Mapping[Target, OmegaModel] | None = None,
) -> Iterator[tuple[Target, TrainingSample]]:
    for target, sample in rows.training(fold).each(targets):
        basis = features.bases.get(target.overall)
        yield target, TrainingSample.sharing(sample, basis, omega[target] if omega else None)


@single_threaded()
def assemble(
    rows: SharedRows,
    fold: Fold,
    features: Features,
    fitted: list[Mapping[Target, Any]],
    summed: list[SumsByFold] | None,
    reward_ranges: Mapping[Target, tuple[float, float]],
) -> dict[Target, Fits]:
    """Solve the linear fits of Q, ω and τ. `summed` is None where these rows serve for that."""
    training, models = rows.training(fold), Models.of_each(*fitted)
    if summed is None:
        moments = moments_of(training, Parts.in_runs(training.partition.log), models)
    else:
        moments = total(part.get(fold.number, {}) for part in summed)
    models = {one: own.solved(moments.pop(one, {})) for one, own in models.items()}
    models = {one: own.borrowing_from(models[one.in_reward]) for one, own in models.items()}
    can_end = bool((rows.partition.log.discount == 0).any())
    bounds = {
        target: clipping_bounds(
            terms(subsample(sample, ROWS_FOR_BOUNDS), models[target]),
            reward_ranges[target],
            can_end,
        )
        for target, sample in training.each(reward_ranges)
    }
    return {one: Fits(own, features.logging, bounds.get(one)) for one, own in models.items()}
