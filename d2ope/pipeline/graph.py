"""The pipeline, written once. `evaluate` runs it on threads, and the flow as Prefect tasks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from importlib import metadata
from typing import TypeVar

import pyarrow as pa

from d2ope.core.audit import Audit
from d2ope.core.problem import Problem
from d2ope.core.results import Evaluation, with_outcomes
from d2ope.core.settings import Comparing, Settings
from d2ope.core.transitions import Sample, Segment
from d2ope.decisions.kept_rows import MOST_KEPT
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.estimator.bound import bound_cannot_honour
from d2ope.estimator.folds import Split
from d2ope.nuisance import QModel
from d2ope.nuisance.defaults import ChosenLearners, with_defaults
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.propensities.behaviour import LoggingPolicy
from d2ope.nuisance.propensities.ratios import needs_recalibration
from d2ope.nuisance.protocols import Learners
from d2ope.nuisance.tabular import empty_table
from d2ope.pipeline import stages
from d2ope.pipeline.estimate import LogChecks, RunContext
from d2ope.pipeline.folded import FoldedLog
from d2ope.pipeline.partitions import in_tasks
from d2ope.pipeline.preflight import check_settings
from d2ope.pipeline.runner import Pending, Runner, Step, ThreadRunner, available_cores

T = TypeVar("T")
DEFAULT_LEARNERS = Learners()
DEFAULT_COMPARING = Comparing()


def estimate(
    problem: Problem,
    settings: Settings,
    runner: Runner,
    learners: Learners = DEFAULT_LEARNERS,
    comparing: Comparing = DEFAULT_COMPARING,
) -> Evaluation:
    """Value every policy and compare them. All of them share the folds and the features."""
    run, rows = _begin(problem, settings, runner, learners, comparing)
    margin, *margins = comparing.margins([problem.reward_name, *problem.outcomes])
    main = _compare_reward(run, rows, Step(), margin)
    # A range that was stated for the reward says nothing of the outcomes.
    run = replace(run, settings=settings.model_copy(update={"reward_range": None}))
    others = {
        name: _compare_reward(run, rows.for_outcome(name), Step(outcome=name), margin)
        for name, margin in zip(problem.outcomes, margins, strict=True)
    }
    return with_outcomes(main.result(), {name: found.result() for name, found in others.items()})


def estimate_each(
    problem: Problem, settings: Settings, learners: Learners = DEFAULT_LEARNERS
) -> list[EstimateWithInfluence]:
    """Every policy's overall value, on one thread, for a caller that pairs them itself."""
    with ThreadPoolExecutor(1) as pool:
        run, rows = _begin(problem, settings, ThreadRunner(pool), learners, DEFAULT_COMPARING)
        return [own[0].result() for own in _value_reward(run, rows, Step())]


def _begin(
    problem: Problem, settings: Settings, runner: Runner, learners: Learners, comparing: Comparing
) -> tuple[_Run, FoldedLog]:
    check_settings(problem, settings, comparing)
    # The table that was read has been freed by now, but malloc keeps its pages unless it is asked.
    pa.system_memory_pool().release_unused()
    asked = {
        **problem.asked,
        "estimator": settings.model_dump(mode="json", exclude_none=True),
        "compare": comparing.model_dump(mode="json", exclude_none=True),
        "version": metadata.version("d2ope"),
    }
    rows = FoldedLog.of(replace(problem, asked=asked, audit=_audit(problem, comparing)), settings)
    log, split = rows.training.log, rows.training_split
    logging = [
        runner.submit(stages.fit_logging_policy, Step(fold=number), log, split, fold)
        for number, fold in enumerate(split.folds, 1)
    ]
    run = _Run(
        runner, settings, with_defaults(learners), logging, _baseline_policy(problem, comparing)
    )
    return run, rows


def estimate_in_threads(
    problem: Problem,
    settings: Settings,
    learners: Learners = DEFAULT_LEARNERS,
    comparing: Comparing = DEFAULT_COMPARING,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Evaluation:
    pool = ThreadPoolExecutor(workers or available_cores())
    try:
        return estimate(problem, settings, ThreadRunner(pool, on_progress), learners, comparing)
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class _Run:
    """All that depends on neither the reward nor the policy."""

    runner: Runner
    settings: Settings
    learners: ChosenLearners
    logging: list[Pending[LoggingPolicy]]
    baseline: int


@dataclass(frozen=True)
class _Shared:
    """All that does not depend on the policy."""

    run: _Run
    rows: FoldedLog
    bases: Sequence[Pending[Basis] | None]
    checks: Pending[LogChecks]

    def each_fold(self, value: object) -> list[object]:
        return [value] * len(self.bases)


@dataclass(frozen=True)
class _Target:
    """One policy from one set of starts. Its stages all begin with its sample and its split."""

    runner: Runner
    step: Step
    sample: Sample
    split: Split
    segment: Segment | None = None

    def submit(self, stage: Callable[..., T], *arguments: object, **step: int) -> Pending[T]:
        named = replace(self.step, fold=step.get("fold"), part=step.get("part"))
        return self.runner.submit(stage, named, self.sample, self.split, *arguments)

    def for_each_fold(self, stage: Callable[..., T], *inputs: Sequence[object]) -> list[Pending[T]]:
        """A stage goes out for every fold before the next does, so that no worker sits waiting."""
        by_fold = enumerate(zip(self.split.folds, *inputs, strict=True), 1)
        return [self.submit(stage, *own, fold=number) for number, own in by_fold]

    def within(self, segment: Segment) -> _Target:
        split = self.split.within(segment.members[self.sample.start])
        step = replace(self.step, segment=segment.name)
        return _Target(self.runner, step, self.sample.within(segment), split, segment)


def _compare_reward(run: _Run, rows: FoldedLog, step: Step, margin: float) -> Pending[Evaluation]:
    """Every policy's value, and the lifts, in one reward or outcome."""
    segments = tuple(segment.name for segment in rows.fair.segments)
    terms = segments, run.baseline, run.settings, margin, step.outcome
    return run.runner.submit(stages.compare, step, _value_reward(run, rows, step), *terms)


def _value_reward(
    run: _Run, rows: FoldedLog, step: Step
) -> list[list[Pending[EstimateWithInfluence]]]:
    runner, split = run.runner, rows.training_split
    if rows.summary().lacks_rewards:
        fitted = runner.submit(stages.model_missing_rewards, step, rows.training.log, split)
        rows = rows.completed(fitted.result())
    problem, log = rows.fair, rows.training.log
    bases = [
        runner.submit(stages.fit_basis, replace(step, fold=number), log, split, *fold)
        if run.learners.use_basis
        else None
        for number, fold in enumerate(zip(split.folds, run.logging, strict=True), 1)
    ]
    checked = problem.log, run.settings, problem.decisions, problem.reward_name
    shared = _Shared(run, rows, bases, runner.submit(stages.check_assumptions, step, *checked))
    return [
        _value_policy(_Target(runner, replace(step, policy=name), sample, split), shared, name)
        for name, sample in rows.training.samples.items()
    ]


def _value_policy(
    target: _Target, shared: _Shared, name: str
) -> list[Pending[EstimateWithInfluence]]:
    """The overall estimate, then each segment's. Q does not depend on the starts."""
    problem, settings = shared.rows.fair, shared.run.settings
    context = RunContext(
        name,
        settings,
        (*problem.findings, *shared.rows.findings(settings)),
        problem.counts,
        problem.asked,
        problem.audit,
        problem.reward_name,
        problem.reward_name in problem.minimized,
    )
    if shared.run.learners.use_basis and needs_recalibration(target.sample):
        shared = replace(shared, bases=target.for_each_fold(stages.recalibrate, shared.bases))
    q = target.for_each_fold(stages.fit_q, shared.each_fold(shared.run.learners.q), shared.bases)
    reward_range = None if bound_cannot_honour(shared.rows.summary()) else settings.reward_range
    models = _fit_weights(target, shared, q, reward_range)
    overall = _debias(target, shared, context, shared.checks, models)
    fair = replace(target, sample=problem.samples[name], split=shared.rows.fair_split)
    if settings.also:
        overall = fair.submit(stages.add_baselines, settings, overall, shared.run.logging, models)
    if points := problem.q_points:
        table = empty_table(fair.sample)
        learner = shared.each_fold(table or shared.run.learners.pointwise_tau)
        inputs = learner, shared.bases, models, shared.each_fold(points)
        corrections = fair.for_each_fold(stages.correct_q, *inputs)
        overall = fair.submit(stages.add_q_values, settings, overall, points, table, corrections)
    valued = [overall]
    for part in map(target.within, shared.rows.training.segments):
        known = part.sample, shared.checks, overall
        checks = part.runner.submit(stages.check_segment, part.step, *known)
        valued.append(_debias(part, shared, context, checks, _fit_weights(part, shared, q)))
    return valued


def _fit_weights(
    target: _Target,
    shared: _Shared,
    q: list[Pending[QModel]],
    reward_range: tuple[float, float] | None = None,
) -> list[Pending[stages.Assembled]]:
    learners, bases = shared.run.learners, shared.bases
    omega = target.for_each_fold(stages.fit_omega, shared.each_fold(learners.omega), bases)
    tau = target.for_each_fold(stages.fit_tau, shared.each_fold(learners.tau), bases, omega)
    moments: Sequence[object] = shared.each_fold([])
    log = shared.rows.summary()
    # With exact weights, what the linear fits leave is no bias.
    if log.learned_from < log.transitions and not target.sample.has_exact_weights:
        moments = _over_partitions(stages.sum_moments, target, shared.rows, q, omega, tau)
    inputs = q, omega, tau, moments, shared.each_fold(reward_range)
    return target.for_each_fold(stages.assemble, *inputs)


def _debias(
    target: _Target,
    shared: _Shared,
    context: RunContext,
    checks: Pending[LogChecks],
    models: list[Pending[stages.Assembled]],
) -> Pending[EstimateWithInfluence]:
    checks = target.submit(stages.check_reach, shared.run.logging[0], checks)
    revalues = target.split.repeats == 1 and not target.sample.has_exact_weights
    others = [*models[1:], models[0]] if revalues else shared.each_fold(None)
    inputs = shared.run.logging, models, others, shared.each_fold(context.audit)
    parts = _over_partitions(stages.sum_blocks, target, shared.rows, *inputs)
    context = replace(context, log=shared.rows.summary(target.segment))
    return target.submit(stages.debias, context, checks, parts)


def _over_partitions(
    stage: Callable[..., T], target: _Target, rows: FoldedLog, *inputs: Sequence[object]
) -> list[list[Pending[T]]]:
    """For each fold, the tasks that between them read the whole log."""
    step, split = target.step, target.split
    view = rows.view(step.policy or "", step.segment, starts_are_fixed=split.start_cluster is None)
    # Only a log in several partitions takes long enough for its rows to be counted off.
    share = split.repeats / len(split.folds) * (len(rows.fair.whole.partitions) > 1)
    return [
        [
            target.runner.submit(
                stage,
                replace(step, fold=number, part=part, rows=round(share * sum(map(len, addresses)))),
                *(addresses, view, *own),
            )
            for part, addresses in enumerate(in_tasks(rows.fair.whole.partitions), 1)
        ]
        for number, own in enumerate(zip(split.folds, *inputs, strict=True), 1)
    ]


def _baseline_policy(problem: Problem, comparing: Comparing) -> int:
    if comparing.baseline is not None:
        return list(problem.samples).index(comparing.baseline)
    return next((at for at, sample in enumerate(problem.samples.values()) if sample.is_logged), 0)


def _audit(problem: Problem, comparing: Comparing) -> Audit:
    """Only a comparison with estimated propensities is open to a hidden confounder."""
    if len(problem.samples) < 2 or problem.log.propensity is not None:
        return problem.audit
    share = min(1.0, MOST_KEPT / problem.summary().transitions)
    return replace(problem.audit, kept_share=share, keeps_states=comparing.yardstick)
