"""What one feature costs, as a ratio of two timings taken turn about.

`python -m benchmarks.speed.costs [CASE…]` keeps the figures in costs.json. Run nothing else
meanwhile.
"""

from __future__ import annotations

import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import d2ope
from benchmarks.speed.large import FIRST_RELEASE, source_at
from d2ope.study.idle import IDLE_TIME, with_idle_columns
from d2ope.study.simulators import CartPole, Diabetes, Shifting
from d2ope.study.simulators.continuous import Dosing

Figures = dict[str, Any]
RESULTS = Path(__file__).with_name("costs.json")
SEED, TURNS, TARGET = 30_000, 5, "columns:pi_*"
# Each runs in a process of its own, twice, and prints the time of the second pass.
EVALUATE = """
import sys, time, d2ope
for _ in range(2):
    began = time.process_time()
    d2ope.evaluate(sys.argv[1], "columns:pi_*", sys.argv[3:], float(sys.argv[2]))
print(time.process_time() - began)
"""
LOAD = """
import sys, time
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
for _ in range(2):
    began = time.perf_counter()
    load_problem(sys.argv[1], LogSpec(state=["x*"]), {"target": "columns:pi_*"}, 0.95)
print(time.perf_counter() - began)
"""


def medians(timings: dict[str, Callable[[], float]], turns: int = TURNS) -> Figures:
    found = np.array([[timing() for timing in timings.values()] for _ in range(turns)])
    return dict(zip(timings, np.median(found, axis=0).round(2).tolist(), strict=True))


def beside(commit: str, folder: Path, turns: int, program: str, *arguments: Any) -> Figures:
    def seconds(path: str) -> float:
        command = [sys.executable, "-c", program, *map(str, arguments)]
        printed = subprocess.check_output(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": path}
        )
        return float(printed)

    earlier = str(source_at(commit, folder))
    return medians({"now": lambda: seconds(""), commit: lambda: seconds(earlier)}, turns)


def small_logs(folder: Path, commit: str = FIRST_RELEASE) -> Figures:
    """CPU seconds for 4,000 rows, and for a log under 3,000, which takes the most splits."""
    found = {}
    logs = [(Diabetes(), 20), (Shifting(), 20), (CartPole(2.0), 28), (CartPole(2.0), 20)]
    for task, episodes in logs:
        (rows := task.log(episodes, SEED)).to_parquet(log := folder / "small.parquet")
        found[f"{type(task).__name__}, {len(rows)} rows"] = beside(
            commit, folder, 3, EVALUATE, log, task.gamma, *task.state
        )
    return found


def loading(folder: Path, commit: str = FIRST_RELEASE) -> Figures:
    """Seconds to read and check a million rows."""
    log = Shifting(variables=20).log(5000, SEED)
    log.to_parquet(folder / "log.parquet")
    log.to_csv(folder / "log.csv", index=False)
    return {kind: beside(commit, folder, TURNS, LOAD, f"log.{kind}") for kind in ("parquet", "csv")}


def continuous_action(_: Path) -> Figures:
    """CPU seconds for 4,000 doses, as numbers and rounded to five."""
    task = Dosing()
    log = task.log(100, SEED).drop(columns="propensity")
    log["aim"] = task.target(log)
    five = log.assign(action=log.action.round().astype(int), aim=log.aim.round().astype(int))

    def seconds(rows: Any, **options: Any) -> float:
        began = time.process_time()
        d2ope.evaluate(rows, "column:aim", task.state, task.gamma, **options)
        return time.process_time() - began

    return medians({"number": lambda: seconds(log, bandwidth=0.35), "five": lambda: seconds(five)})


def checks(folder: Path) -> Figures:
    """CPU seconds for a million rows with idle columns, and those spent in checks on meaning."""
    log = with_idle_columns(Shifting(variables=20).log(5000, SEED), SEED)
    log.to_parquet(folder / "idle.parquet")
    spent = clock_the_checks()
    began = time.process_time()
    d2ope.evaluate(folder / "idle.parquet", TARGET, ["x*"], 0.95, time=IDLE_TIME, workers=1)
    return {"all": round(time.process_time() - began, 1), "checks": round(sum(spent), 1)}


def clock_the_checks() -> list[float]:
    """Wraps each of their functions wherever other code has imported it."""
    from d2ope.pipeline import graph, survey  # noqa: F401
    from d2ope.reading.loading import audit

    spent: list[float] = []

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*given: Any, **named: Any) -> Any:
            began, found = time.process_time(), function(*given, **named)
            found = list(found) if inspect.isgenerator(found) else found
            spent.append(time.process_time() - began)
            return found

        return call

    for name, module in list(sys.modules.items()):
        if name.startswith("d2ope.") and not name.startswith("d2ope.checks"):
            for key, value in list(vars(module).items()):
                home = value.__module__ if inspect.isfunction(value) else ""
                if home.startswith(("d2ope.checks.", audit.__name__)) and key[0] != "_":
                    setattr(module, key, clocked(value))
    return spent


# The checks come last, since they leave their clocks in place.
CASES = {case.__name__: case for case in (small_logs, loading, continuous_action, checks)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(CASES)}.")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in (name for name in CASES if name in (sys.argv[1:] or CASES)):
            results[name] = CASES[name](Path(scratch))
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(name, json.dumps(results[name]), flush=True)
