"""The pipeline, written once. `evaluate` runs it on threads, and the flow as Prefect tasks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from d2ope import stages
from d2ope.data import Problem
from d2ope.inference.conclusion import Evidence
from d2ope.inference.folds import split_log
from d2ope.inference.held_out import HeldOut, part_count
from d2ope.inference.sums import Models
from d2ope.nuisance import Learners
from d2ope.nuisance.basis import Basis
from d2ope.nuisance.behaviour import LoggingPolicy
from d2ope.results import Result
from d2ope.runner import Pending, Runner, Step, ThreadRunner, available_cores
from d2ope.settings import Settings

T = TypeVar("T")
DEFAULT_LEARNERS = Learners()


def estimate(
    problem: Problem, settings: Settings, runner: Runner, learners: Learners = DEFAULT_LEARNERS
) -> tuple[Result, ...]:
    """One result for each policy. All of them share the folds and the features."""
    log, split = problem.log, split_log(problem.log, settings)
    folds = [(Step(fold=number), log, split, fold) for number, fold in enumerate(split.folds, 1)]
    logging = [runner.submit(stages.fit_logging_policy, *fold) for fold in folds]
    bases = [
        runner.submit(stages.fit_basis, *fold, policy) if learners.need_basis else None
        for fold, policy in zip(folds, logging, strict=True)
    ]
    checks = runner.submit(stages.check_assumptions, Step(), log, settings)
    results = []
    for name, sample in problem.samples.items():
        evidence = Evidence(name, sample, split, settings, problem.findings, problem.counts)
        models = _fit(evidence, bases, runner, learners)
        parts = _sum(evidence, logging, models, runner)
        result = runner.submit(stages.debias, Step(name), evidence, checks, parts)
        if settings.also:
            result = runner.submit(
                stages.add_baselines, Step(name), result, evidence, logging, models
            )
        results.append(result)
    return tuple(result.result() for result in results)


def _fit(
    evidence: Evidence, bases: list[Pending[Basis] | None], runner: Runner, learners: Learners
) -> list[Pending[Models]]:
    """Each stage goes out for every fold before the next does, so that no worker sits waiting."""

    def for_each_fold(stage: Callable[..., T], *inputs: Sequence[object]) -> list[Pending[T]]:
        return [
            runner.submit(stage, Step(evidence.policy, k), evidence.sample, evidence.split, *own)
            for k, own in enumerate(zip(evidence.split.folds, *inputs, strict=True), 1)
        ]

    def sources(learner: object) -> Sequence[object]:
        return bases if learner is None else [learner] * len(bases)

    q = for_each_fold(stages.fit_q, sources(learners.q))
    omega = for_each_fold(stages.fit_omega, sources(learners.omega))
    tau = for_each_fold(stages.fit_tau, sources(learners.tau), omega)
    return for_each_fold(stages.assemble, q, omega, tau)


def _sum(
    evidence: Evidence,
    logging: list[Pending[LoggingPolicy]],
    models: list[Pending[Models]],
    runner: Runner,
) -> list[list[Pending[HeldOut]]]:
    sample, split, count = evidence.sample, evidence.split, part_count(evidence.split)
    return [
        [
            runner.submit(
                stages.sum_blocks,
                Step(evidence.policy, k + 1, part + 1),
                *(sample, split, fold, (part, count), logging[k], models[k]),
            )
            for part in range(count)
        ]
        for k, fold in enumerate(split.folds)
    ]


def estimate_in_threads(
    problem: Problem,
    settings: Settings,
    learners: Learners = DEFAULT_LEARNERS,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> tuple[Result, ...]:
    pool = ThreadPoolExecutor(workers or available_cores())
    try:
        return estimate(problem, settings, ThreadRunner(pool, on_progress), learners)
    finally:
        pool.shutdown(cancel_futures=True)
