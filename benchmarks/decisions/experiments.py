"""One run of each experiment behind docs/decisions.md.

Each gives lists of [lower, upper, truth] by name, and any other figures.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from d2ope.core.settings import Settings
from d2ope.decisions.evaluation import evaluate_all
from d2ope.pipeline.graph import estimate_each
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.simulators import Circle, Diabetes, Shifting
from d2ope.study.simulators.base import Outcome, PolicyFunction, RolloutTask, Task
from d2ope.util.arrays import Floats, Ints, draw

Record = dict[str, Any]
CIRCLE = Circle()
# On the circle, a policy that ignores the state visits all three alike, as the log does.
CLOCKWISE = (0.1, 0.25, 0.4, 0.7, 0.85)
# This much of the target puts a candidate four standard errors ahead, on seeds 0 to 5.
SHARE_OF_TARGET = 0.148
EDGES = (-0.5, 0.5)
ROLLOUTS_FOR_Q = 4000


@dataclass
class ClippedDiabetes(Diabetes):
    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        outcome = super().advance(states, actions, rng)
        return outcome._replace(reward=outcome.reward.clip(-10, 0))


TASKS: dict[str, RolloutTask] = {
    "diabetes": Diabetes(rollouts=50_000),
    "shifting": Shifting(rollouts=50_000),
    "clipped": ClippedDiabetes(),
}


def mixed(first: PolicyFunction, second: PolicyFunction, share: float) -> PolicyFunction:
    return lambda states: share * first(states) + (1 - share) * second(states)


def turning(clockwise: float) -> PolicyFunction:
    return lambda states: np.tile([clockwise, 1 - clockwise], (len(states), 1))


def near_target(task: Task) -> PolicyFunction:
    return mixed(task.target, task.logging_policy, 0.9)


@cache
def returns(name: str, policy: str) -> Floats:
    """The mean return from each reference state. All policies meet the same random numbers."""
    task = TASKS[name]
    policies = {"target": task.target, "near": near_target(task), "logged": task.logging_policy}
    return task.returns(policies[policy]).reshape(-1, len(task.starts)).mean(axis=0)


@cache
def shifting_q() -> Floats:
    """By rollouts, at the first five reference states."""
    task, rng = TASKS["shifting"], np.random.default_rng(2)
    states = np.repeat(task.starts[:5], 3 * ROLLOUTS_FOR_Q, axis=0)
    actions, total = np.tile(np.repeat(np.arange(3), ROLLOUTS_FOR_Q), 5), np.zeros(len(states))
    for step in range(180):
        states, reward, _ = task.advance(states, actions, rng)
        total += task.gamma**step * reward
        actions = draw(task.target_probabilities(states), rng)
    return total.reshape(15, -1).mean(axis=1)


def against(found: Any, truths: Any) -> list[list[float]]:
    return [[one.lower, one.upper, float(truth)] for one, truth in zip(found, truths, strict=True)]


def run(task: Task, episodes: int, seed: int, policies: Record, **options: Any) -> d2ope.Evaluation:
    log, start = task.log(episodes, seed), task.reference()
    return d2ope.compare(
        log, policies, task.state, task.gamma, reference=start, seed=seed, workers=1, **options
    )


def similar(name: str, seed: int) -> Record:
    task = TASKS[name]
    found = run(task, 20, seed, {"near": near_target(task), "target": task.target})
    (lift,), widths = found.comparisons, [r.upper - r.lower for r in found.results]
    truth = np.mean(returns(name, "target") - returns(name, "near"))
    ratio = (lift.upper - lift.lower) / np.hypot(*widths)
    return {
        "lift": against([lift], [truth]),
        "error": lift.estimate - truth,
        "width over that from independent errors": ratio,
    }


def five_candidates(seed: int) -> Record:
    equal = {f"clockwise {share}": turning(share) for share in CLOCKWISE}
    better = mixed(CIRCLE.target, turning(0.9), SHARE_OF_TARGET)
    policies = {"logged": "logged", **equal, "better": better}
    problem = load_problem(CIRCLE.log(40, seed), LogSpec(state=("x0",)), policies, 0.95, seed=seed)
    settings = Settings(seed=seed)
    logged, *candidates = ([one] for one in estimate_each(problem, settings))
    all_equal, one_better = (
        evaluate_all([logged, *five], (), 0, settings, margin=0.0)
        for five in (candidates[:5], candidates[1:])
    )
    baseline, last = CIRCLE.true_value(CIRCLE.logging_policy), one_better.comparisons[-1]
    truths = [CIRCLE.true_value(policy) - baseline for policy in equal.values()]
    return {
        "lifts of equal candidates": against(all_equal.comparisons, truths),
        "some equal candidate called better": "better"
        in [c.decision for c in all_equal.comparisons],
        "the better candidate called better": last.decision == "better",
        "its true lift in standard errors": (CIRCLE.true_value(better) - baseline) / last.std_error,
    }


def bounds(result: d2ope.Result, truth: float) -> Record:
    bernstein = next(e for e in result.estimates if e.estimator == "pdis_bernstein")
    found = {"Wald": result, "finite-sample bound": result.bound, "IS Bernstein": bernstein}
    return {name: against([one], [truth]) for name, one in found.items()}


def circle(episodes: int, seed: int) -> Record:
    options: Record = {"reward_range": (0, 1), "also": "pdis_bernstein"}
    if episodes > 5:
        options |= {"segments": "x0", "q_at": pd.DataFrame({"x0": [0, 1, 2]})}
    (result,) = run(CIRCLE, episodes, seed, {"target": CIRCLE.target}, **options).results
    q = CIRCLE.tables.q(CIRCLE.target_table)
    values = (q * CIRCLE.target_table).sum(axis=1)
    if result.segments:
        found = {"segments": against(result.segments, values)}
        return bounds(result, values.mean()) | found | {"Q": against(result.q_values, q.ravel())}
    # With so few episodes the value is for the log's own starts.
    starts = CIRCLE.log(episodes, seed).query("step == 0").x0.astype(int)
    return bounds(result, values[starts].mean())


def clipped_diabetes(seed: int) -> Record:
    task, options = TASKS["clipped"], {"reward_range": (-10, 0), "also": "pdis_bernstein"}
    (result,) = run(task, 5, seed, {"target": task.target}, **options).results
    return bounds(result, returns("clipped", "target").mean())


def continuous(seed: int) -> Record:
    task = TASKS["shifting"]
    options = {"segments": f"x0:{EDGES[0]},{EDGES[1]}", "q_at": task.reference().head(5)}
    (result,) = run(task, 20, seed, {"target": task.target}, **options).results
    band = np.digitize(task.starts[:, 0], EDGES)
    truths = np.bincount(band, returns("shifting", "target")) / np.bincount(band)
    return {
        "segments": against(result.segments, truths),
        "Q": against(result.q_values, shifting_q()),
    }
