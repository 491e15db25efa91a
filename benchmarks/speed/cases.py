"""What is timed. Each case takes a scratch folder, and gives its figures as plain data."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d2ope.core.settings import Settings
from d2ope.pipeline import graph, stages
from d2ope.pipeline.runner import Step, ThreadRunner
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.simulators import Diabetes
from d2ope.study.store import estimator_version

Figures = dict[str, Any]
HERE = Path(__file__).parent
SEEDS = (5000, 5001, 5002)
DIABETES = Diabetes()
TARGET = {"target": "columns:pi_*"}


def truth(cell: str) -> float:
    """As the coverage study found it, by rollouts."""
    with (HERE.parent / "coverage" / f"{cell}.jsonl").open() as file:
        return json.loads(file.readline())["truth"]


def cpu_seconds() -> float:
    return sum(os.times()[2:4]) + time.process_time()


@contextmanager
def timed() -> Iterator[Figures]:
    figures, wall, cpu = {}, time.perf_counter(), cpu_seconds()
    yield figures
    figures |= {"seconds": time.perf_counter() - wall, "cpu_seconds": cpu_seconds() - cpu}


def over_seeds(runs: list[Figures]) -> Figures:
    errors = [run["estimate"] - truth("diabetes-20") for run in runs]
    cpu = float(np.median([run["cpu_seconds"] for run in runs]))
    return {
        "cpu_seconds": cpu,
        "errors": errors,
        "rmse": float(np.sqrt(np.mean(np.square(errors)))),
    }


class TimingRunner(ThreadRunner):
    def __init__(self, pool: ThreadPoolExecutor) -> None:
        super().__init__(pool)
        self.spent: list[tuple[str, float]] = []

    def submit(self, stage: Callable[..., Any], step: Step, *arguments: Any) -> Future[Any]:
        def with_clock(*given: Any) -> Any:
            began, found = time.thread_time(), stage(*given)
            self.spent.append((stages.STAGES[stage], time.thread_time() - began))
            return found

        return super().submit(with_clock, step, *arguments)


def evaluate(log: Any, starts: Any, state: list[str], policies: Figures, workers: int) -> Figures:
    """All that `d2ope.evaluate` does, with a clock on each stage."""
    with timed() as whole, ThreadPoolExecutor(workers) as pool:
        with timed() as loading:
            problem = load_problem(log, LogSpec(state=state), policies, 0.95, starts)
        runner = TimingRunner(pool)
        result = graph.estimate(problem, Settings(), runner).results[0]
    by_stage = Counter(load=loading["cpu_seconds"])
    for name, seconds in runner.spent:
        by_stage[name] += seconds
    return whole | {"estimate": result.estimate, "std_error": result.std_error, "stages": by_stage}


def on_diabetes(seed: int) -> Figures:
    log, starts = DIABETES.log(20, seed), DIABETES.reference()
    return evaluate(log, starts, DIABETES.state, TARGET, workers=2)


def help_seconds(_: Path) -> Figures:
    runs = []
    for _ in range(7):
        with timed() as figures:
            script = Path(sys.executable).with_name("d2ope")
            subprocess.run([script, "--help"], check=True, capture_output=True)
        runs.append(figures["seconds"])
    return {"seconds": float(np.median(runs)), "slowest": max(runs)}


def diabetes(_: Path) -> Figures:
    on_diabetes(0)
    one = [on_diabetes(seed) for seed in SEEDS]
    return over_seeds(one) | {
        "estimator": estimator_version(),
        "seconds": float(np.median([run["seconds"] for run in one])),
        "stages": {
            name: float(np.median([r["stages"][name] for r in one])) for name in one[0]["stages"]
        },
    }


def forest(_: Path) -> Figures:
    """One iteration of fitted-Q evaluation on one of two folds. The paper allows 200."""
    from sklearn.ensemble import RandomForestRegressor

    def pairs(rows: pd.DataFrame, actions: Any = None) -> np.ndarray:
        chosen = DIABETES.target(rows).argmax(axis=1) if actions is None else actions
        return np.column_stack([rows[DIABETES.state], chosen])

    runs = []
    for seed in SEEDS:
        fold = DIABETES.log(20, seed).query("episode_id < 10")
        taken, ahead = pairs(fold, fold.action), pairs(fold.query("step > 0"))
        with timed() as figures:
            trees = RandomForestRegressor(1000, max_depth=50, random_state=0).fit(
                taken, fold.reward
            )
            trees.predict(ahead)
        runs.append(figures | {"estimate": trees.predict(pairs(DIABETES.reference())).mean()})
    return over_seeds(runs)


def d3rlpy(folder: Path) -> Figures:
    runs, starts = [], DIABETES.reference()
    for seed in SEEDS:
        log = DIABETES.log(20, seed)
        rows = pd.concat([log, starts])
        states = (rows[DIABETES.state] - log[DIABETES.state].mean()) / log[DIABETES.state].std()
        arrays = {"states": states, "chosen": DIABETES.target(rows).argmax(axis=1)}
        np.savez(folder / "log.npz", **arrays, **log[["action", "reward", "step"]])
        python = HERE.parents[1] / ".venv-d3rlpy" / "bin" / "python"
        printed = subprocess.check_output([python, HERE / "d3rlpy_fqe.py"], cwd=folder, text=True)
        runs.append(json.loads(printed.splitlines()[-1]))
    return over_seeds(runs)


if __name__ == "__main__":
    scratch, case = sys.argv[1:]
    found = globals()[case](Path(scratch))
    text = json.dumps(found)
    print(json.dumps(json.loads(text, parse_float=lambda number: float(f"{float(number):.4g}"))))
