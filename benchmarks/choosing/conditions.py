"""The lift of a policy that acts in only some states, and its parts."""

from __future__ import annotations

from functools import cache, partial
from itertools import pairwise

import numpy as np
import pandas as pd

import d2ope
from benchmarks.choosing.tasks import SEEDS, HalfExplored, Loyalty
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.policies import only_where
from d2ope.study.simulators import Shifting
from d2ope.study.simulators.base import Task
from d2ope.util.arrays import Floats

# The policy takes the last action where x0 is below this, and the groups are bands of that column.
EDGE = {"tabular": 9, "continuous": 0}
GROUPS = {"tabular": ("x0", (5,)), "continuous": ("x1", (0,))}


@cache
def task_for(kind: str, explores: bool) -> Task:
    if kind == "tabular":
        return Loyalty(0.5, 5.0) if explores else Loyalty(0.5, 5.0, explored=EDGE[kind])
    return Shifting(rollouts=20_000) if explores else HalfExplored(rollouts=20_000)


@cache
def true_lifts(kind: str, explores: bool) -> list[float]:
    """The whole lift and then each part's. All rollouts meet the same random numbers."""
    task, (column, edges) = task_for(kind, explores), GROUPS[kind]

    def within(low: float, high: float, states: pd.DataFrame) -> Floats:
        chances = np.array(task.logging_policy(states))
        inside = (states.x0 < EDGE[kind]) & (low <= states[column]) & (states[column] < high)
        chances[inside] = np.eye(chances.shape[1])[-1]
        return chances

    bands = [(-np.inf, np.inf), *pairwise([-np.inf, *edges, np.inf])]
    logged = task.true_value(task.logging_policy)
    return [task.true_value(partial(within, *band)) - logged for band in bands]


def run(kind: str, explores: bool, seed: int) -> Record:
    """A log that does not explore outside the condition has no propensities either."""
    task, (column, edges) = task_for(kind, explores), GROUPS[kind]
    log = task.log(seed) if isinstance(task, Loyalty) else task.log(16, seed)
    policy = only_where(f"x0 < {EDGE[kind]}", f"constant:{log.action.max()}")
    found = d2ope.compare(
        log.drop(columns=[] if explores else ["propensity"]),
        {"new": policy, "current": "logged"},
        task.state,
        task.gamma,
        reference=task.reference(),
        explain=f"{column}:{','.join(map(str, edges))}",
        seed=seed,
        workers=1,
    )
    lifts = list(zip([found.lift("new"), *found.parts], true_lifts(kind, explores), strict=True))
    return {
        "covers": [one.lower <= truth <= one.upper for one, truth in lifts],
        "errors": [round((one.estimate - truth) / one.std_error, 2) for one, truth in lifts],
        "ok": [one.verdict == "ok" for one, _ in lifts],
    }


STUDIES = {
    (kind, log): Study(f"only-where-{kind}-{log}", partial(run, kind, explores), SEEDS)
    for kind in EDGE
    for explores, log in ((True, "explored"), (False, "confined"))
}


def report() -> None:
    print_headings(
        *("task", "log", "lift covers", "parts cover", "all parts at once", "ok"),
        *("mean error / standard error", "its spread"),
    )
    for cell, study in STUDIES.items():
        runs = study.runs()
        covers, errors, ok = (
            np.array([run[key] for run in runs]) for key in ("covers", "errors", "ok")
        )
        parts = covers[:, 1:]
        figures = covers[:, 0].mean(), parts.mean(), parts.all(axis=1).mean(), ok.mean()
        print_row(*cell, *figures, errors.mean(), errors.std())
