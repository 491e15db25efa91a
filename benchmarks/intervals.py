"""How often the intervals for segments, those for Q, and the finite-sample bound cover."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.study.simulators import Circle, Shifting
from d2ope.study.simulators.base import Task
from d2ope.util.arrays import Floats, draw

CIRCLE, SHIFTING = Circle(), Shifting(rollouts=50_000)
EDGES = (-0.5, 0.5)
ROLLOUTS_FOR_Q = 4000


@cache
def shifting_segments() -> Floats:
    """The true value of each segment, by rollouts."""
    returns = SHIFTING.returns(SHIFTING.target).reshape(-1, len(SHIFTING.starts)).mean(axis=0)
    band = np.digitize(SHIFTING.starts[:, 0], EDGES)
    return np.bincount(band, returns) / np.bincount(band)


@cache
def shifting_q() -> Floats:
    """The true Q at the first five reference states, by rollouts."""
    task, rng = SHIFTING, np.random.default_rng(2)
    states = np.repeat(task.starts[:5], 3 * ROLLOUTS_FOR_Q, axis=0)
    actions, total = np.tile(np.repeat(np.arange(3), ROLLOUTS_FOR_Q), 5), np.zeros(len(states))
    for step in range(180):
        states, reward, _ = task.advance(states, actions, rng)
        total += task.gamma**step * reward
        actions = draw(task.target_probabilities(states), rng)
    return total.reshape(15, -1).mean(axis=1)


def against(found: Any, truths: Any) -> list[list[float]]:
    pairs = zip(found, truths, strict=True)
    return np.round([[one.lower, one.upper, truth] for one, truth in pairs], 4).tolist()


def valued(task: Task, episodes: int, seed: int, **options: Any) -> d2ope.Result:
    asked = task.log(episodes, seed), task.target, task.state, task.gamma
    return d2ope.evaluate(*asked, reference=task.reference(), seed=seed, workers=1, **options)


def circle(seed: int) -> Record:
    states = pd.DataFrame({"x0": [0, 1, 2]})
    result = valued(CIRCLE, 50, seed, reward_range=(0, 1), segments="x0", q_at=states)
    q = CIRCLE.tables.q(CIRCLE.target_table)
    values = (q * CIRCLE.target_table).sum(axis=1)
    return {
        "the usual interval": against([result], [values.mean()]),
        "the finite-sample bound": against([result.bound], [values.mean()]),
        "three segments": against(result.segments, values),
        "Q at six pairs": against(result.q_values, q.ravel()),
    }


def shifting(seed: int) -> Record:
    segments, states = f"x0:{EDGES[0]},{EDGES[1]}", SHIFTING.reference().head(5)
    result = valued(SHIFTING, 20, seed, segments=segments, q_at=states)
    return {
        "three segments": against(result.segments, shifting_segments()),
        "smoothed Q at 15 pairs": against(result.q_values, shifting_q()),
    }


STUDIES = {
    "circle": Study("intervals-circle", circle, range(4000, 4030)),
    "shifting": Study("intervals-shifting", shifting, range(4000, 4030)),
}


def report() -> None:
    print_headings("task", "intervals", "runs", "coverage", "all at once", "median width")
    for task, study in STUDIES.items():
        runs = study.runs()
        for key in list(runs[0])[1:]:
            lower, upper, truth = np.array([run[key] for run in runs]).T
            holds = (lower <= truth) & (truth <= upper)
            figures = holds.mean(), holds.all(axis=0).mean(), np.median(upper - lower)
            print_row(task, key, len(runs), *figures)
