"""Simulated launches: how often the alert `forecast` fires when it should, and when it should not.

Each forecast is stored by a run of a job. Each look is the follow-up that a later run would make.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.alerts import for_follow_up
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.follow_up import follow_up
from d2ope.jobs.job import load_job
from d2ope.pipeline.graph import estimate_in_threads
from d2ope.study.simulators.launch import Launch, Threshold
from d2ope.warehouse.runs import Run

FIRST_SEED, LAUNCHES = 129_500, 40
SINGLE, DAYS_BETWEEN_LOOKS, LOOKS = Launch(), 3, 10
SEQUENTIAL, GAMMA, DAYS_AFTER = Launch(arrivals=20, steps=8, leaving=0.03), 0.8, 20
# It differs from the shipped rule in 8% of the decisions.
OTHER_RULE = Threshold(0.1)
SHIFT = 5
JOB = """\
warehouse = "warehouse.duckdb"
gamma = {gamma}
[log]
path = "log.parquet"
state = ["usage", "tenure"]
time = "day"
[policies]
new = "{spec}"
current = "logged"
[estimator]
seed = {seed}
folds = 2
repeats = 1
[runner]
workers = 1
[shipped]
policy = "new"
since = {since}
[alerts]
forecast = true
"""


@dataclass(frozen=True)
class Launched:
    file: Path
    seed: int

    def run(self, task: Launch, days: int) -> Run:
        """All that the flow does."""
        task.log(days, self.seed).to_parquet(self.file.with_name("log.parquet"))
        attempt = Attempt(load_job(self.file))
        with attempt.under_way():
            attempt.finish(estimate_in_threads(attempt.problem(), attempt.job.estimator, workers=1))
            attempt.store()
        return attempt.run

    def look(self, task: Launch, days: int, earlier: Run) -> Record:
        """The job's own results play no part in a follow-up, so they are not fitted again."""
        task.log(days, self.seed).to_parquet(self.file.with_name("log.parquet"))
        found = follow_up(load_job(self.file), earlier, "day")
        return self.described(replace(earlier, follow_up=found))

    def described(self, run: Run) -> Record:
        found, rules = run.follow_up, load_job(self.file).alerts
        assert found is not None
        figures = {key: round(x, 4) for key, x in vars(found).items() if isinstance(x, float)}
        alerts = list(for_follow_up(rules, found))
        return figures | {
            "status": found.status,
            "fires": bool(alerts),
            "names_the_rule": any("different rule went live" in one.message for one in alerts),
        }


@contextmanager
def launched(task: Launch, gamma: float, seed: int) -> Iterator[tuple[Launched, Run]]:
    with TemporaryDirectory() as folder:
        job = Launched(Path(folder) / "job.toml", seed)
        job.file.write_text(
            JOB.format(gamma=gamma, spec=task.new.spec, seed=seed, since=task.since)
        )
        yield job, job.run(task, task.day)


def std_error(look: Record) -> float:
    """That of the difference."""
    return math.hypot(look["forecast_std_error"], look["outcome_std_error"])


def single_decisions(seed: int) -> Record:
    with launched(SINGLE, 0, seed) as (job, eve):
        days = [SINGLE.day + DAYS_BETWEEN_LOOKS * look for look in range(1, LOOKS + 1)]
        return {
            "looks": [job.look(SINGLE, day, eve) for day in days],
            "other_rule": job.look(replace(SINGLE, new=OTHER_RULE), days[2], eve),
        }


def sequential(seed: int) -> Record:
    task, days = SEQUENTIAL, SEQUENTIAL.day + DAYS_AFTER
    with launched(task, GAMMA, seed) as (job, eve):
        spanning = job.run(task, days)
        steady = job.described(spanning)
        each_reward = SHIFT * std_error(steady) * (1 - GAMMA * (1 - task.leaving))
        shifted = job.look(replace(task, shift=(-1) ** seed * each_reward), days, eve)
    doubts = {f.code for one in spanning.results for f in one.findings if f.severity != "ok"}
    return {"steady": steady, "shifted": shifted, "doubts": sorted(doubts)}


SEEDS = range(FIRST_SEED, FIRST_SEED + LAUNCHES)
STUDIES = {
    "single": Study("follow-up-single", single_decisions, SEEDS),
    "sequential": Study("follow-up-sequential", sequential, SEEDS),
}


def report_single_decisions() -> None:
    runs = STUDIES["single"].runs()
    counts = {
        "Steady, the alert fires at any look": [any(x["fires"] for x in r["looks"]) for r in runs],
        "A plain 95% test would, at any look": [
            any(abs(x["difference"]) > 1.96 * std_error(x) for x in r["looks"]) for r in runs
        ],
        "Another rule, the alert says so": [r["other_rule"]["names_the_rule"] for r in runs],
    }
    _print(f"single decisions, with {LOOKS} looks", counts)


def report_sequential() -> None:
    runs = STUDIES["sequential"].runs()
    steady = pd.DataFrame([run["steady"] for run in runs])
    truth = SEQUENTIAL.true_value(1, SEQUENTIAL.steps)
    counts = {
        "Steady, the alert fires": steady.fires,
        f"Shifted by {SHIFT} standard errors, it fires": [run["shifted"]["fires"] for run in runs],
        "The log that spans the launch gets any warning": [bool(run["doubts"]) for run in runs],
        "The total so far is within two standard errors of the truth": (
            (steady.outcome_so_far - truth).abs() < 2 * steady.outcome_so_far_std_error
        ),
        "So is the refitted forecast": (
            (steady.refitted_forecast - truth).abs() < 2 * steady.refitted_std_error
        ),
    }
    _print("sequences, with one look", {name: list(flags) for name, flags in counts.items()})
    print("\nWarnings:", sorted(code for run in runs for code in run["doubts"]))


def _print(heading: str, counts: dict[str, list[bool]]) -> None:
    print_headings(heading, "launches")
    for name, flags in counts.items():
        print_row(name, f"{sum(flags)} of {len(flags)}")


def report() -> None:
    report_single_decisions()
    report_sequential()
