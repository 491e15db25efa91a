"""Single decisions in which one customer in ten buys: how often is the answer `ok` and wrong?"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.util.arrays import Floats

SEEDS = range(20_000, 20_050)
ROWS, BUYING = 3000, 0.1
# What a buyer spends, and its mean.
SPENDING: dict[str, tuple[Callable[[np.random.Generator], Floats], float]] = {
    "log-normal, σ = 2": (lambda rng: rng.lognormal(3, 2, ROWS), np.exp(5)),
    "Pareto, index 1.5": (lambda rng: 1 + rng.pareto(1.5, ROWS), 3.0),
    "clicks": (lambda rng: np.ones(ROWS), 1.0),
    "Pareto, index 2.5": (lambda rng: 1 + rng.pareto(2.5, ROWS), 2.5 / 1.5),
}


def run_once(name: str, seed: int) -> Record:
    (spend, mean), rng = SPENDING[name], np.random.default_rng(seed)
    log = pd.DataFrame({"x": rng.normal(size=ROWS), "action": rng.integers(2, size=ROWS)})
    log = log.assign(reward=(rng.random(ROWS) < BUYING) * spend(rng), propensity=0.5)
    result = d2ope.evaluate(log, "constant:1", "x", 0, seed=seed, workers=1)
    return {
        "warned": any(finding.code == "heavy_tailed_rewards" for finding in result.findings),
        "wrong": result.verdict == "ok" and not result.lower <= BUYING * mean <= result.upper,
    }


STUDIES = {
    name: Study(f"heavy-tails-{place}", partial(run_once, name), SEEDS)
    for place, name in enumerate(SPENDING, 1)
}


def report() -> None:
    print_headings("rewards", "logs", "warned", "ok and wrong")
    for name, study in STUDIES.items():
        runs = study.runs()
        print_row(name, len(runs), *(sum(run[key] for run in runs) for key in ("warned", "wrong")))
