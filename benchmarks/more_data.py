"""Whether `data_factor` tells the truth, on the shifting task's lift over `logged`.

A larger log shows the smallest lift that it would decide. The first log is then asked how much
data that lift would take, which should be the ratio of their sizes.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.core.settings import Settings
from d2ope.decisions.lifts import Pair, lift_of
from d2ope.decisions.more_data import POWER, Narrowing, data_factor
from d2ope.estimator.looks import critical_value_for
from d2ope.pipeline.graph import estimate_each
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.simulators import Shifting

TASK = Shifting()
# The first log's episodes, how many times as large the second is, and the seeds.
# The second log of "small" is split as often as the first, and that of "small-split-once" is not.
SIZES = {
    "small": (20, 8, range(90_000, 90_012)),
    "small-split-once": (20, 16, range(90_100, 90_112)),
}


def narrowing(episodes: int, seed: int) -> Narrowing:
    settings, policies = Settings(seed=seed), {"target": "columns:pi_*", "logged": "logged"}
    log, spec = TASK.log(episodes, seed), LogSpec(state=tuple(TASK.state))
    problem = load_problem(log, spec, policies, TASK.gamma, TASK.reference(), seed)
    target, logged = estimate_each(problem, settings)
    lift, rows = lift_of(Pair(target, logged), settings), target.result.diagnostics["transitions"]
    critical = critical_value_for(settings, rows, lift.influence.degrees_of_freedom)
    return Narrowing(lift, critical, settings, rows)


def run_once(episodes: int, times: int, seed: int) -> Record:
    first, larger = narrowing(episodes, seed), narrowing(times * episodes, seed + 1000)
    decided = larger.half_width(1) + POWER * larger.std_error(1)
    return {"rows": first.transitions, "data_factor": data_factor(decided, 0.0, first)}


STUDIES = {
    times: Study(f"more-data-{name}", partial(run_once, episodes, times), seeds)
    for name, (episodes, times, seeds) in SIZES.items()
}


def report() -> None:
    print_headings("rows", "runs", "the larger log", "`data_factor`: median", "least", "most")
    for times, study in STUDIES.items():
        runs = study.runs()
        factors = np.quantile([run["data_factor"] for run in runs], [0.5, 0, 1])
        print_row(f"{runs[0]['rows']:,.0f}", len(runs), times, *factors)
