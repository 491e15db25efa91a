"""A plan for the next log: value two policies as usual, and then read the fits row by row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

from d2ope.core.plan import Plan
from d2ope.core.problem import Problem
from d2ope.core.schedules import parse_duration
from d2ope.core.settings import Comparing, Settings
from d2ope.core.target import Target
from d2ope.decisions.lifts import Pair
from d2ope.decisions.planning.differences import Differences
from d2ope.decisions.planning.goal import Goal
from d2ope.decisions.planning.plan import Planner
from d2ope.decisions.planning.rows import Figures, PolicyRows, Rows, basis_of
from d2ope.errors import InputError
from d2ope.pipeline.graph import estimate_with_fits
from d2ope.pipeline.held_out import Fits
from d2ope.pipeline.runner import ThreadRunner, thread_pool
from d2ope.pipeline.shared_rows import SharedRows, in_chunks
from d2ope.pipeline.threads import single_threaded


def plan_in_threads(
    problem: Problem,
    goal: Goal,
    settings: Settings,
    *,
    baseline: str | None = None,
    candidate: str | None = None,
    window_lag: timedelta | None = None,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Plan:
    """The problem's last policy is a `logged` that was added for the plan's own use."""
    problem, names = _for_two(problem, candidate, baseline)
    samples = [problem.samples[name] for name in names]
    differences = Differences.of(problem.log, samples[0], samples[1], goal.chance)
    _refuse_the_pointless(problem, differences, names)
    settings = settings.model_copy(update={"also": (), "reward_range": None})
    with thread_pool(workers) as pool:
        runner, comparing = ThreadRunner(pool, on_progress), Comparing(baseline=names[1])
        fair, valued, fits = estimate_with_fits(problem, settings, runner, comparing)
    targets = [Target(None, name) for name in names]
    pair = Pair(valued[targets[0]], valued[targets[1]])
    lag = problem.asked["log"].get("lag")
    waits = [parse_duration(lag) if isinstance(lag, str) else None, window_lag]
    wait = max(filter(None, waits), default=timedelta(0))
    with single_threaded():
        rows = _read_rows(fair, targets, fits)
        return Planner(problem, pair, rows, differences, goal, settings, wait).plan()


def _for_two(
    problem: Problem, candidate: str | None, baseline: str | None
) -> tuple[Problem, tuple[str, str, str]]:
    """The problem cut to what the plan values, and the candidate's, baseline's and log's names."""
    *given, added = problem.samples
    others = [name for name in given if name != candidate]
    if baseline is not None and baseline == candidate:
        raise InputError(f"{baseline!r} is both the candidate and the baseline. Change one.")
    baseline = baseline or max(others, key=lambda name: problem.samples[name].is_logged)
    candidate = candidate or next(name for name in given if name != baseline)
    logged = next(name for name in (baseline, candidate, added) if problem.samples[name].is_logged)
    policies = {name: one for name, one in problem.asked["policies"].items() if name != added}
    return replace(
        problem,
        samples={name: problem.samples[name] for name in (candidate, baseline, logged)},
        asked=problem.asked | {"policies": policies},
        outcomes={},
        q_points=None,
    ), (candidate, baseline, logged)


def _refuse_the_pointless(problem: Problem, differences: Differences, names: Sequence[str]) -> None:
    if not differences.apart.any():
        raise InputError(
            f"{names[0]!r} and {names[1]!r} act alike in every decision of this log, so a coin "
            "would have nothing to choose. Check the policies, or use a log of the states in "
            "which they differ."
        )
    summary = problem.summary()
    if not summary.rewards.varies and not (summary.terminations and summary.rewards.most):
        raise InputError(
            f"Every reward is {summary.rewards.most:g}, so the log does not show how noisy the "
            "next would be. Plan from a longer one, which holds other rewards too."
        )


def _read_rows(
    fair: SharedRows, targets: Sequence[Target], fits: Sequence[Mapping[Target, Fits]]
) -> Rows:
    """Each row's figures. A large log gives those of its fair sample."""
    found = {}
    for target, sample in fair.each(dict.fromkeys(targets)):
        parts = [
            (rows, starts, Figures.of(sample.subset(rows, starts), own[target].models))
            for fold, own in zip(fair.split.folds, fits, strict=True)
            for rows, starts in in_chunks(sample, *fair.split.held_out(sample, fold))
        ]
        found[target] = PolicyRows.averaged(sample, parts)
    candidate, baseline, logged = (found[target] for target in targets)
    return Rows(fair.log(), candidate, baseline, logged, basis_of(fits[0][targets[2]].models))
