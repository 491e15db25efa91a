"""The pipeline, written once. `evaluate` runs it on threads, and the flow as Prefect tasks."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from d2ope import stages
from d2ope.data import Problem, Sample
from d2ope.inference.conclusion import Evidence
from d2ope.inference.folds import Split, split_log
from d2ope.inference.held_out import HeldOut, part_count
from d2ope.nuisance import Learners
from d2ope.nuisance.basis import Basis
from d2ope.results import Result
from d2ope.runner import Pending, Runner, Step, ThreadRunner
from d2ope.settings import Settings

DEFAULT_LEARNERS = Learners()


def estimate(
    problem: Problem, settings: Settings, runner: Runner, learners: Learners = DEFAULT_LEARNERS
) -> tuple[Result, ...]:
    """One result for each policy. All of them share the folds and the features."""
    split = split_log(problem.log, settings)
    bases = [
        runner.submit(stages.fit_basis, Step(fold=number), problem.log, split, fold)
        for number, fold in enumerate(split.folds, 1)
    ]
    checks = runner.submit(stages.check_assumptions, Step(), problem.log, settings)
    pending = []
    for name, sample in problem.samples.items():
        parts = _cross_fit(name, sample, split, bases, runner, learners)
        evidence = Evidence(name, sample, split, settings, problem.findings, problem.counts)
        pending.append(runner.submit(stages.debias, Step(name), evidence, checks, parts))
    return tuple(result.result() for result in pending)


def _cross_fit(
    name: str,
    sample: Sample,
    split: Split,
    bases: list[Pending[Basis]],
    runner: Runner,
    learners: Learners,
) -> list[list[Pending[HeldOut]]]:
    """Submit each stage for every fold before the next stage, so that no worker sits waiting."""
    folds = [
        (Step(name, number), sample, split, fold) for number, fold in enumerate(split.folds, 1)
    ]
    each = range(len(folds))
    q = [runner.submit(stages.fit_q, *folds[k], bases[k], learners.q) for k in each]
    omega = [runner.submit(stages.fit_omega, *folds[k], bases[k], learners.omega) for k in each]
    tau = [runner.submit(stages.fit_tau, *folds[k], bases[k], learners.tau, omega[k]) for k in each]
    models = [runner.submit(stages.assemble, *folds[k], q[k], omega[k], tau[k]) for k in each]
    parts = part_count(split)
    return [
        [
            runner.submit(
                stages.sum_blocks,
                Step(name, k + 1, part + 1),
                *(sample, split, split.folds[k], (part, parts), bases[k], models[k]),
            )
            for part in range(parts)
        ]
        for k in each
    ]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
