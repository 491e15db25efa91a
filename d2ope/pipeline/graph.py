"""The pipeline, written once. `evaluate` runs it on threads, and the flow as Prefect tasks.

Every stage serves all policies, segments and outcomes, so the number of tasks depends only on the
folds and on the size of the log.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, TypeVar

import pyarrow as pa

from d2ope.core.audit import Audit
from d2ope.core.problem import Problem
from d2ope.core.results import Evaluation
from d2ope.core.settings import Comparing, Settings
from d2ope.core.target import Target
from d2ope.decisions.changes import changed_decisions
from d2ope.decisions.kept_rows import MOST_KEPT
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.diagnostics.overlap import reached_from_reference
from d2ope.estimator.bound import bound_cannot_honour
from d2ope.estimator.folds import Fold
from d2ope.nuisance.defaults import ChosenLearners, with_defaults
from d2ope.nuisance.protocols import Learners
from d2ope.pipeline import extras, fits, passes, verdicts
from d2ope.pipeline.estimate import RunContext
from d2ope.pipeline.folded import FoldedLog
from d2ope.pipeline.held_out import Fits, usual_reward_of
from d2ope.pipeline.preflight import check_settings
from d2ope.pipeline.runner import MOST_TASKS, Pending, Runner, Step, ThreadRunner, thread_pool
from d2ope.pipeline.shared_rows import SharedRows

T = TypeVar("T")
ByFold = Sequence[Pending[Any]]
DEFAULT_LEARNERS = Learners()
DEFAULT_COMPARING = Comparing()
# Once more tasks' sums than this are waiting, all but the newest two are added up.
MOST_WAITING = 6


def estimate(
    problem: Problem,
    settings: Settings,
    runner: Runner,
    learners: Learners = DEFAULT_LEARNERS,
    comparing: Comparing = DEFAULT_COMPARING,
) -> Evaluation:
    """Value every policy and compare them."""
    run = _Run.begin(problem, settings, runner, learners, comparing)
    outcomes = run.log.outcomes
    margins = dict(zip(outcomes, comparing.margins([*outcomes.values()]), strict=True))
    totals, baseline = problem.whole.totals, run.log.baseline
    terms = verdicts.Asked(baseline, settings, margins, totals)
    compared = runner.submit(verdicts.compare, Step(), _value(run)[0], terms)
    changes = changed_decisions(problem, baseline)
    return replace(compared.result(), changes=changes)


def estimate_each(
    problem: Problem, settings: Settings, learners: Learners = DEFAULT_LEARNERS
) -> list[EstimateWithInfluence]:
    """Every policy's overall value, on one thread, for a caller that pairs them itself."""
    with thread_pool(1) as pool:
        run = _Run.begin(problem, settings, ThreadRunner(pool), learners, DEFAULT_COMPARING)
        valued = _value(run)[0].result()
    return [valued[Target(None, policy)] for policy in problem.samples]


def estimate_in_threads(
    problem: Problem,
    settings: Settings,
    learners: Learners = DEFAULT_LEARNERS,
    comparing: Comparing = DEFAULT_COMPARING,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Evaluation:
    with thread_pool(workers) as pool:
        return estimate(problem, settings, ThreadRunner(pool, on_progress), learners, comparing)


def estimate_with_fits(
    problem: Problem, settings: Settings, runner: Runner, comparing: Comparing
) -> tuple[SharedRows, extras.Valued, list[Mapping[Target, Fits]]]:
    """The log's fair sample, every value and each fold's models, for a caller that reads rows."""
    run = _Run.begin(problem, settings, runner, DEFAULT_LEARNERS, comparing)
    valued, models = _value(run)
    return run.log.fair, valued.result(), [one.result() for one in models]


def _value(run: _Run) -> tuple[Pending[extras.Valued], ByFold]:
    """Submit the stages that value every target. Each fold's models come back too."""
    log, learners, submit = run.log, run.learners, run.runner.submit
    features = run.by_fold(fits.learn_features, log.overall if learners.use_basis else ())
    asked = log.outcomes, log.problem.decisions, log.problem.excerpt, run.settings.seed
    of_log = submit(verdicts.check_assumptions, Step(), log.fair, *asked)
    q = run.by_fold(fits.fit_q, log.overall, learners.q, features)
    omega = run.by_fold(fits.fit_omega, log.targets, learners.omega, features)
    tau = run.by_fold(fits.fit_tau, learners.tau, features, omega)
    checks = submit(verdicts.check_reach, Step(), log.training, log.targets, features[0], of_log)
    models = _solve_linear_fits(
        run, features, [list(own) for own in zip(q, omega, tau, strict=True)]
    )
    sums = _sum_held_out(run, models)
    judged = run.contexts(), checks, features[0]
    valued = submit(verdicts.debias, Step(), log.training, *judged, sums)
    return _with_extras(run, valued, features, models), models


def _solve_linear_fits(run: _Run, features: ByFold, fitted: list[list[Pending[Any]]]) -> ByFold:
    log, moments = run.log, None
    # With exact weights, what the linear fits leave is no bias.
    if log.is_sampled and not log.problem.log.has_exact_weights:
        moments = run.over_partitions(passes.sum_moments, [fitted])
    stated = run.settings.reward_range
    ranges = {
        target: stated
        for target in log.whole_policies
        if stated and target.outcome is None and not bound_cannot_honour(log.summary())
    }
    return [
        run.runner.submit(
            fits.assemble, Step(fold.number), log.training, fold, *own, moments, ranges
        )
        for fold, *own in zip(run.folds, features, fitted, strict=True)
    ]


def _sum_held_out(run: _Run, models: ByFold) -> list[Pending[passes.SumsByFold]]:
    log, is_single_split = run.log, run.log.fair.split.repeats == 1
    of_next_fold = [*models[1:], models[0]] if is_single_split else [None] * len(models)
    usual = {outcome: usual_reward_of(log.fair.log(outcome)) for outcome in log.outcomes}
    watching = passes.Watching(log.problem.audit, usual)
    return run.over_partitions(passes.sum_blocks, [models, of_next_fold], watching)


def _with_extras(
    run: _Run, valued: Pending[extras.Valued], features: ByFold, models: ByFold
) -> Pending[extras.Valued]:
    rows, targets = run.log.fair, run.log.whole_policies
    settings, submit = run.settings, run.runner.submit
    if settings.also:
        valued = submit(
            extras.add_baselines, Step(), rows, targets, settings, valued, features, models
        )
    if points := run.log.problem.q_points:
        asked = targets, run.learners.pointwise_tau
        evidence = [
            submit(extras.correct_q, Step(fold.number), rows, fold, *asked, *own, points)
            for fold, *own in zip(run.folds, features, models, strict=True)
        ]
        valued = submit(extras.add_q_values, Step(), rows, settings, valued, points, evidence)
    return valued


@dataclass(frozen=True)
class _Run:
    runner: Runner
    settings: Settings
    learners: ChosenLearners
    log: FoldedLog

    @classmethod
    def begin(
        cls,
        problem: Problem,
        settings: Settings,
        runner: Runner,
        learners: Learners,
        comparing: Comparing,
    ) -> _Run:
        check_settings(problem, settings, comparing)
        # The table that was read has been freed by now, but malloc keeps its pages unless asked.
        pa.system_memory_pool().release_unused()
        asked = {
            **problem.asked,
            "estimator": settings.model_dump(mode="json", exclude_none=True),
            "compare": comparing.model_dump(mode="json", exclude_none=True),
            "version": metadata.version("d2ope"),
        }
        problem = replace(problem, asked=asked, audit=_audit(problem, comparing))
        log = FoldedLog.of(problem, settings, comparing.baseline)
        if lacking := [one for one in log.outcomes if log.summary(one).lacks_rewards]:
            fitted = runner.submit(fits.model_missing_rewards, Step(), log.training, lacking)
            log = log.completed(fitted.result())
        return cls(runner, settings, with_defaults(learners), log)

    @property
    def folds(self) -> Sequence[Fold]:
        return self.log.training.split.folds

    def by_fold(self, stage: Callable[..., T], *inputs: object) -> list[Pending[T]]:
        """A task for each fold, on the training rows. A list has an input for each fold."""
        variant = self.log.baseline if self.log.view.totals.regions else ""
        return [
            self.runner.submit(
                stage,
                Step(fold.number, variant=variant),
                *(self.log.training, fold),
                *(one[at] if isinstance(one, list) else one for one in inputs),
            )
            for at, fold in enumerate(self.folds)
        ]

    def over_partitions(
        self, stage: Callable[..., passes.SumsByFold], by_fold: list[Sequence[Any]], *more: object
    ) -> list[Pending[passes.SumsByFold]]:
        """Tasks that between them take every fold through the whole log."""

        def submitted() -> Iterator[Pending[passes.SumsByFold]]:
            for step, addresses, folds in self._shares():
                own = [[each[fold.number - 1] for fold in folds] for each in by_fold]
                yield self.runner.submit(stage, step, addresses, self.log.view, folds, *own, *more)

        if len(self.log.problem.whole.partitions) == 1:
            return list(submitted())
        return _added_as_they_come(self.runner, submitted())

    def _shares(self) -> Iterator[tuple[Step, list[Any], Sequence[Fold]]]:
        """A log in one partition is shared out by fold, and any other by partition."""
        addresses = list(self.log.problem.whole.partitions)
        if len(addresses) == 1:
            yield from ((Step(fold.number), addresses, (fold,)) for fold in self.folds)
            return
        count = min(MOST_TASKS, len(addresses))
        for part in range(count):
            own = addresses[part::count]
            yield Step(part=part + 1, rows=sum(map(len, own))), own, self.folds

    def contexts(self) -> dict[Target, RunContext]:
        log, problem = self.log, self.log.problem
        # A range that was stated for the reward says nothing of the outcomes.
        without_range = self.settings.model_copy(update={"reward_range": None})

        def context(target: Target) -> RunContext:
            is_plain = target.outcome is None and target.only_in is None
            settings = self.settings if is_plain else without_range
            return RunContext(
                policy=target.policy,
                settings=settings,
                findings=(*problem.findings, *log.findings(settings)),
                counts=problem.counts,
                asked=problem.asked,
                audit=problem.audit,
                reward=log.outcomes[target.outcome],
                minimize=log.outcomes[target.outcome] in problem.minimized,
                log=log.summary(target.outcome, target.segment),
            )

        return {target: context(target) for target in log.targets}


def _added_as_they_come(
    runner: Runner, parts: Iterable[Pending[passes.SumsByFold]]
) -> list[Pending[passes.SumsByFold]]:
    """Add the parts in a fixed order as they come, so that memory does not grow with the log."""
    waiting: list[Pending[passes.SumsByFold]] = []
    for number, part in enumerate(parts, 1):
        waiting.append(part)
        if len(waiting) > MOST_WAITING:
            waiting[:-2] = [runner.submit(passes.add_up, Step(part=number - 2), waiting[:-2])]
    return waiting


def _audit(problem: Problem, comparing: Comparing) -> Audit:
    audit = replace(problem.audit, reached=reached_from_reference(problem.log))
    # Only a comparison with estimated propensities is open to a hidden confounder.
    if len(problem.samples) < 2 or problem.log.propensity is not None:
        return audit
    share = min(1.0, MOST_KEPT / problem.whole.totals.transitions)
    return replace(audit, kept_share=share, keeps_states=comparing.yardstick)
