"""The stages of the pipeline. Each is a pure function, so it can run on any thread or worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from d2ope.comparison.evaluation import evaluate_all
from d2ope.core.labels import Label
from d2ope.core.problem import Problem, QPoints
from d2ope.core.results import Evaluation
from d2ope.core.settings import Settings
from d2ope.core.transitions import Sample, Transitions
from d2ope.debias.bound import extent_of
from d2ope.debias.folds import Fold, Split, split_log
from d2ope.debias.sums import Models, Traits, terms
from d2ope.diagnostics import assumptions, returns
from d2ope.diagnostics.overlap import Overlap, count_overlap
from d2ope.inference import q_values
from d2ope.inference.estimate import Brief, Conclusion, conclude
from d2ope.inference.held_out import HeldOut, sum_part
from d2ope.nuisance import (
    OmegaLearner,
    OmegaModel,
    QLearner,
    QModel,
    TauLearner,
    TauModel,
    behaviour,
    fqe,
    omega,
    tabular,
    tau,
)
from d2ope.nuisance.behaviour import LoggingPolicy
from d2ope.nuisance.features import basis
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.features.design import thinned
from d2ope.nuisance.networks import growth
from d2ope.nuisance.ratios import adapted
from d2ope.nuisance.targeting import fit_targeting
from d2ope.pipeline.threads import single_threaded

TARGETING_ROWS = 4000


@single_threaded()
def check_assumptions(log: Transitions, settings: Settings) -> dict[str, float]:
    return assumptions.measure(log, settings.seed)


@single_threaded()
def check_segment(
    sample: Sample, checks: dict[str, float], overall: Conclusion
) -> dict[str, float]:
    """A segment of the reference can lie far from the log where the whole does not."""
    of_log = {k: v for k, v in overall.result.diagnostics.items() if k in returns.FIGURES}
    return checks | of_log | assumptions.measure_starts(sample)


@single_threaded()
def fit_logging_policy(log: Transitions, split: Split, fold: Fold) -> LoggingPolicy:
    return behaviour.fit_logging_policy(split.training(log, fold), fold.seed + 1)


@single_threaded()
def fit_basis(log: Transitions, split: Split, fold: Fold, logging: LoggingPolicy) -> Basis:
    return basis.fit_basis(split.training(log, fold), logging, fold.seed)


@single_threaded()
def fit_q(sample: Sample, split: Split, fold: Fold, source: Basis | QLearner) -> QModel:
    """`source`, here and below, is a user's learner, or the basis for the default one."""
    training = split.training(sample, fold)
    if isinstance(source, Basis):
        return fqe.fit_q(training, adapted(source, training), fold.seed)
    return source.fit(training, fold.seed)


@single_threaded()
def fit_omega(sample: Sample, split: Split, fold: Fold, source: Basis | OmegaLearner) -> OmegaModel:
    training = split.training(sample, fold)
    if isinstance(source, Basis):
        return omega.fit_omega(training, adapted(source, training), fold.seed)
    return source.fit(training, fold.seed)


@single_threaded()
def fit_tau(
    sample: Sample,
    split: Split,
    fold: Fold,
    source: Basis | TauLearner,
    weights: OmegaModel,
    wide: bool = False,
) -> TauModel:
    training = split.training(sample, fold)
    if not isinstance(source, Basis):
        return source.fit(training, fold.seed)
    if not isinstance(weights, omega.NetworkWeights | omega.PropensityWeights):
        # τ must be able to mend a user's ω, so it never builds on one.
        weights, wide = omega.fit_omega(training, adapted(source, training), fold.seed), True
    return tau.fit_tau(training, weights.basis, weights, fold.seed, wide)


@single_threaded()
def assemble(
    sample: Sample,
    split: Split,
    fold: Fold,
    q: QModel,
    weights: OmegaModel,
    towers: TauModel,
    reward_range: tuple[float, float] | None,
) -> Models:
    """A user's own Q or ω is used just as it is."""
    models, traits, training = Models(q, weights, towers), Traits(), split.training(sample, fold)
    training = thinned(training, int(TARGETING_ROWS * growth(len(training)) ** 0.5))
    if isinstance(q, fqe.BoostedQ) and not isinstance(weights, omega.PropensityWeights):
        traits = Traits(q_unsettled=q.unsettled, shared_features=len(q.basis.sizes))
        if isinstance(weights, omega.NetworkWeights):
            models = replace(models, targeting=fit_targeting(training, q, weights))
    if isinstance(weights, omega.NetworkWeights):
        traits = traits._replace(propensity_misfit=weights.basis.propensity_misfit)
    if reward_range is not None:
        can_end = bool((sample.discount == 0).any())
        traits = traits._replace(extent=extent_of(terms(training, models), reward_range, can_end))
    return replace(models, traits=traits)


@single_threaded()
def sum_blocks(
    sample: Sample,
    split: Split,
    fold: Fold,
    part: tuple[int, int],
    logging: LoggingPolicy,
    models: Models,
) -> HeldOut:
    return sum_part(sample, split, fold, part, models, logging)


@single_threaded()
def debias(
    sample: Sample, split: Split, brief: Brief, checks: dict[str, float], parts: list[list[HeldOut]]
) -> Conclusion:
    return conclude(sample, split, brief, checks, parts)


@single_threaded()
def add_baselines(
    sample: Sample,
    split: Split,
    settings: Settings,
    conclusion: Conclusion,
    logging: list[LoggingPolicy],
    models: list[Models],
) -> Conclusion:
    from d2ope.baselines.run import run_baselines

    found, result = run_baselines(sample, split, settings, logging, models), conclusion.result
    estimates, findings = result.estimates + found.estimates, result.findings + found.findings
    return replace(conclusion, result=replace(result, estimates=estimates, findings=findings))


@single_threaded()
def correct_q(
    sample: Sample,
    split: Split,
    fold: Fold,
    source: Basis | TauLearner,
    models: Models,
    points: QPoints,
) -> q_values.QEvidence:
    """Q at single points needs the widest τ there is: a table where the states are few."""
    table = tabular.empty_table(sample)
    towers: TauModel
    if table is None:
        towers = fit_tau(sample, split, fold, source, models.omega, wide=True)
    else:
        towers = tabular.fit_table(table, split.training(sample, fold))
    return q_values.gather(sample, split, fold, points, models.q, towers)


@single_threaded()
def add_q_values(
    sample: Sample,
    split: Split,
    settings: Settings,
    conclusion: Conclusion,
    points: QPoints,
    folds: list[q_values.QEvidence],
) -> Conclusion:
    table, result = tabular.empty_table(sample), conclusion.result
    result = q_values.with_q_values(result, sample, split, settings, points, table, folds)
    return replace(conclusion, result=result)


@single_threaded()
def compare(
    conclusions: list[list[Conclusion]],
    segments: tuple[str, ...],
    baseline: int,
    settings: Settings,
    margin: float,
) -> Evaluation:
    return evaluate_all(conclusions, segments, baseline, settings, margin)


@single_threaded()
def measure_overlap(problem: Problem, seed: int = 0) -> dict[str, dict[Label, float]]:
    """For each policy, the share of its decisions without support in the log, by action.

    Only the logging policy is modelled, so this is much quicker than an estimate.
    """
    split = split_log(problem.log, Settings(seed=seed, folds=2, repeats=1))
    counts: dict[str, list[Overlap]] = {name: [] for name in problem.samples}
    for fold in split.folds:
        policy = fit_logging_policy(problem.log, split, fold)
        rows = split.held_out(problem.log, fold)[0]
        rows = rows[:: -(-len(rows) // 50_000)]
        for name, sample in problem.samples.items():
            counts[name].append(count_overlap(sample.subset(rows, rows[:0]), policy))
    return {
        name: (first + second).unsupported(problem.samples[name].actions)
        for name, (first, second) in counts.items()
    }


# The slow stages, whose results are worth keeping in case the run is killed.
FITS = frozenset({fit_logging_policy, fit_basis, fit_q, fit_omega, fit_tau})
# The graph in the Prefect UI drops Greek letters.
STAGES: dict[Callable[..., Any], str] = {
    check_assumptions: "check assumptions",
    check_segment: "check segment",
    fit_logging_policy: "fit logging policy",
    fit_basis: "learn features",
    fit_q: "fit Q",
    fit_omega: "fit omega",
    fit_tau: "fit tau",
    assemble: "assemble models",
    sum_blocks: "sum blocks",
    debias: "debias",
    add_baselines: "add baselines",
    correct_q: "correct Q",
    add_q_values: "add intervals for Q",
    compare: "compare",
}
