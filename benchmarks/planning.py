"""Whether a plan comes true: write the log that it describes, and compare on that.

The plan is asked for the task's true lift. Each first log serves `RUNS_A_PLAN` next logs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_ind

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.policies import only_where
from d2ope.study.simulators.twins import Chances, Churn, Coupons, Heating, Machine, Stock, Twins
from d2ope.util.arrays import Floats

FIRST_SEED = 129_000
RUNS_A_PLAN = 5
FIRST_ROWS = 4000
ROLLOUTS, AB_EPISODES, AB_TESTS = 200_000, 40_000, 600


@dataclass(frozen=True)
class Cell:
    """Attributes:
    epsilon: How often the first log explores.
    candidate: "rule", "random" for one that explores too, or "only_where" for the new rule's
        action in the band between the thresholds, with all else as logged.
    """

    task: type[Twins]
    runs: int = 30
    epsilon: float = 0.1
    is_over_logged: bool = False
    candidate: str = "rule"
    chance: float = 0.5

    @property
    def logging(self) -> Chances:
        return self.task().rule(is_new=False, epsilon=self.epsilon)

    @property
    def old(self) -> Chances:
        return self.logging if self.is_over_logged else self.task().rule(is_new=False)

    def new(self, states: Floats) -> Floats:
        chances = self.task().rule(is_new=True, epsilon=0.2 * (self.candidate == "random"))(states)
        if self.candidate != "only_where":
            return chances
        return np.where(self.acts(states)[:, None], chances, self.logging(states))

    def acts(self, states: Floats) -> Any:
        low, high = self.task.thresholds
        return (low <= states[:, 0]) & (states[:, 0] < high)

    @property
    def policies(self) -> dict[str, Any]:
        task, (low, high) = self.task(), self.task.thresholds
        band = f"{task.state[0]} >= {low} AND {task.state[0]} < {high}"
        new = {
            "rule": task.spec(is_new=True),
            "random": lambda states: self.new(states.to_numpy()),
            "only_where": only_where(band, "constant:1"),
        }
        old = "logged" if self.is_over_logged else task.spec(is_new=False)
        return {"old": old, "new": new[self.candidate]}


CELLS = {
    "stock": Cell(Stock, 60),
    "machine": Cell(Machine, 60),
    "churn": Cell(Churn, 60),
    "heating": Cell(Heating, 60),
    "coupons": Cell(Coupons, 60),
    "stock-logged": Cell(Stock, is_over_logged=True),
    "heating-logged": Cell(Heating, is_over_logged=True),
    "coupons-logged": Cell(Coupons, 60, is_over_logged=True, chance=0.25),
    "churn-only-where": Cell(Churn, is_over_logged=True, candidate="only_where"),
    "machine-less-often": Cell(Machine, chance=0.3),
    "machine-random": Cell(Machine, candidate="random"),
    "heating-untried": Cell(Heating, epsilon=0.0),
    "machine-untried": Cell(Machine, epsilon=0.0, is_over_logged=True),
}


@cache
def true_lift(cell: Cell) -> float:
    new, old = (cell.task().returns(one, ROLLOUTS, seed=1) for one in (cell.new, cell.old))
    return float(np.mean(new - old))


@cache
def planned(cell: Cell, seed: int) -> tuple[d2ope.Plan, float]:
    """With the first log's transitions."""
    task, rng = cell.task(), np.random.default_rng([seed, 1])
    length = len(task.log(cell.logging, 200, rng)) / 200
    log = task.log(cell.logging, round(FIRST_ROWS / length), rng)
    asked = {"lift": true_lift(cell), "chance": cell.chance, "seed": seed, "workers": 1}
    plan = d2ope.plan(log, cell.policies, task.state, task.gamma, **asked)
    return plan, len(log) - log.episode_id.nunique() * bool(task.gamma)


def run_once(cell: Cell, seed: int) -> Record:
    plan, first = planned(cell, seed - seed % RUNS_A_PLAN)
    acts = cell.acts if cell.candidate == "only_where" else None
    log = cell.task().log_by_plan(plan, cell.new, cell.old, np.random.default_rng(seed), acts)
    found = d2ope.compare(log, **{"policies": cell.policies, **plan.next_compare}, workers=1)
    lift, transitions = found.lift("new"), found["new"].diagnostics["transitions"]
    as_now = next((way for way in plan.ways if way.way == "as_now"), None)
    return {
        **{key: getattr(plan, key) for key in ("transitions", "ab_test_transitions", "best")},
        "is_rough": bool(plan.rough),
        "as_now": as_now and first + as_now.transitions,
        "planned_std_error": round(plan.std_error * (first / transitions) ** 0.5, 4),
        **{
            key: round(getattr(lift, key), 4) for key in ("estimate", "std_error", "lower", "upper")
        },
        "verdict": lift.verdict,
        "decision": lift.decision,
    }


def ab_test_need(cell: Cell) -> float:
    """The rows at which simulated t-tests on the episodes' returns succeed four times in five."""
    task, rng = cell.task(), np.random.default_rng(2)
    logs = [task.log(policy, AB_EPISODES, rng) for policy in (cell.new, cell.old)]
    arms = [(log.reward * task.gamma**log.step).groupby(log.episode_id).sum() for log in logs]
    # The arms' means come from paired rollouts, which are far more precise.
    seen = [task.returns(one, ROLLOUTS, 1, task.steps).mean() for one in (cell.new, cell.old)]
    pools = [np.asarray(arm - arm.mean() + mean) for arm, mean in zip(arms, seen, strict=True)]
    shares, low, high = (cell.chance, 1 - cell.chance), 20.0, float(AB_EPISODES)
    while high > 1.03 * low:
        episodes = (low * high) ** 0.5
        sizes = [(AB_TESTS, round(share * episodes)) for share in shares]
        tests = ttest_ind(*map(rng.choice, pools, sizes), axis=1, equal_var=False)
        is_enough = np.mean((tests.pvalue < 0.05) & (tests.statistic > 0)) >= 0.8
        low, high = (low, episodes) if is_enough else (episodes, high)
    return float(high * np.dot(shares, [len(log) for log in logs]) / AB_EPISODES)


STUDIES = {
    name: Study(
        f"planning-{name}", partial(run_once, cell), range(FIRST_SEED, FIRST_SEED + cell.runs)
    )
    for name, cell in CELLS.items()
}


def report_cell(name: str) -> pd.DataFrame:
    cell, runs = CELLS[name], pd.DataFrame(STUDIES[name].runs())
    truth = true_lift(cell)
    runs = runs.assign(
        found=runs.decision == "better",
        ok=runs.verdict == "ok",
        covers=(runs.lower <= truth) & (truth <= runs.upper),
    )
    ratios = (
        (runs.planned_std_error / runs.std_error).median(),
        (((runs.estimate - truth) / runs.planned_std_error) ** 2).mean() ** -0.5,
        runs.ab_test_transitions.median() / ab_test_need(cell),
        (runs.transitions / runs.as_now.astype(float)).median(),
    )
    figures = [*ratios, *runs[["is_rough", "found", "ok", "covers"]].mean()]
    print_row(name, cell.runs, f"{runs.transitions.median():,.0f}", *figures)
    return runs


def report() -> None:
    print_headings(
        *("cell", "runs", "transitions", "planned / reported standard error"),
        *("planned / real error", "A/B test: planned / real", "rows, over those of logging on"),
        *("rough", "found", "ok", "covers"),
    )
    every = pd.concat(map(report_cell, CELLS))
    print_row("pooled", len(every), *[""] * 6, *every[["found", "ok", "covers"]].mean())
