"""How often the checks on an export fire on sound drawn tasks that are dressed up as one."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.study.drawn import DrawnTask
from d2ope.study.idle import IDLE_TIME, with_idle_columns

SEEDS = range(27_000, 27_300)
OF_AN_EXPORT = {
    *("copied_rows", "rows_depend_on_action", "outcome_on_every_row", "counts_of_averages"),
    *("unnamed_clusters", "too_few_groups", "unused_cause", "sample_ratio_mismatch"),
    *("drift", "next_state_after_reset", "effect_changes_with_steps", "switches_arms"),
}


def as_exported(log: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Episodes begin all through a year, and the export stops on a date that loses a tenth of it.

    Three columns follow from the action. With logged propensities, one tells of the reward too.
    """
    log, rng = with_idle_columns(log, seed), np.random.default_rng([seed, 26])
    place = pd.factorize(log["action"])[0]
    earned = (log["reward"] > log["reward"].mean()) * ("propensity" in log)
    log = log.assign(
        channel=np.array(["email", "push", "call"])[place % 3],
        cost=(1 + place) * rng.lognormal(0, 0.5, len(log)),
        was_opened=rng.random(len(log)) < 0.1 + 0.3 * (place % 2) + 0.4 * earned,
    )
    return log[log[IDLE_TIME] < log[IDLE_TIME].quantile(0.9)]


def run_once(seed: int) -> Record:
    """On every other seed the time is not named, and is the log's only one."""
    task = DrawnTask(seed)
    log, time = as_exported(task.log, seed), IDLE_TIME if seed % 2 else None
    log = log if time else log.drop(columns="signed_up")
    options = {"seed": seed, "time": time, "workers": 1}
    result = d2ope.evaluate(log, "columns:pi_*", task.state, task.gamma, **options)
    return {"findings": sorted({one.code for one in result.findings if one.severity != "ok"})}


STUDIES = {"drawn": Study("false-alarms", run_once, SEEDS)}


def report() -> None:
    raised = [set(run["findings"]) for run in STUDIES["drawn"].runs()]
    print(f"\nThe checks on an export fired on {sum(bool(one & OF_AN_EXPORT) for one in raised)}")
    print(f"and any check on {sum(map(bool, raised))}, of {len(raised)} tasks.")
    print_headings("warning", "tasks")
    for code, count in sorted(Counter(code for one in raised for code in one).items()):
        print_row(f"`{code}`", count)
