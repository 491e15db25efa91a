"""Single decisions on public data. benchmarks/README.md says where it comes from.

To run them, D2OPE_PUBLIC_DATA names a folder with hillstrom.csv.gz, nhefs.csv and men-bts.csv.
"""

from __future__ import annotations

import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row

FIRST_SEED, CLICK_RATE = 80_000, 0.005
FOLDER = "D2OPE_PUBLIC_DATA"
CUSTOMER = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]


def read(name: str) -> pd.DataFrame:
    folder = os.environ.get(FOLDER)
    file = next(Path(folder).rglob(name), None) if folder else None
    return pd.read_csv(file or sys.exit(f"Set {FOLDER} to a folder that holds {name}."))


def lift(log: pd.DataFrame, arms: tuple[Any, Any], seed: int, **options: Any) -> Record:
    policies = {"without": f"constant:{arms[0]}", "with": f"constant:{arms[1]}"}
    found = d2ope.compare(log, policies, gamma=0, seed=seed, workers=1, **options).lift("with")
    return {"estimate": round(found.estimate, 5), "std_error": round(found.std_error, 5)}


def hillstrom(propensity: float | None, seed: int) -> Record:
    arms = "No E-Mail", "Mens E-Mail"
    log = read("hillstrom.csv.gz").query("segment in @arms")
    columns = {"state": CUSTOMER, "action": "segment", "reward": "spend"}
    return lift(log, arms, seed, propensity=propensity, **columns)


def nhefs(seed: int) -> Record:
    log = read("nhefs.csv").dropna(subset="wt82_71")
    state = list(log.columns.drop(["qsmk", "wt82_71"]))
    return lift(log, (0, 1), seed, state=state, action="qsmk", reward="wt82_71")


def uniform_on(log: pd.DataFrame, seed: int) -> d2ope.Result:
    columns: Record = {"action": "item_id", "reward": "click", "propensity": "propensity_score"}
    state = ["position", "user_feature_*"]
    return d2ope.evaluate(log, "uniform", state, 0, seed=seed, workers=1, **columns)


def open_bandit(seed: int) -> Record:
    found = uniform_on(read("men-bts.csv"), seed)
    return {"estimate": round(found.estimate, 5), "std_error": round(found.std_error, 5)}


def rare_clicks(seed: int) -> Record:
    """Open Bandit's own actions and propensities, with clicks drawn at a known rate."""
    log = read("men-bts.csv")
    clicks = 1 * (np.random.default_rng(seed).random(len(log)) < CLICK_RATE)
    found = uniform_on(log.assign(click=clicks), seed)
    return {"covers": found.lower <= CLICK_RATE <= found.upper, "verdict": found.verdict}


STUDIES = {
    name: Study(name, run, range(FIRST_SEED, FIRST_SEED + count))
    for name, run, count in (
        ("hillstrom", partial(hillstrom, 0.5), 5),
        ("hillstrom-no-propensities", partial(hillstrom, None), 5),
        ("nhefs", nhefs, 10),
        ("open-bandit", open_bandit, 5),
        ("rare-clicks", rare_clicks, 20),
    )
}


def report() -> None:
    *estimates, clicks = STUDIES.values()
    print_headings("data", "seeds", "estimate", "its spread", "mean standard error", "the largest")
    for study in estimates:
        runs = pd.DataFrame(study.runs())
        figures = *runs.estimate.agg(["mean", "std"]), *runs.std_error.agg(["mean", "max"])
        print_row(study.name, len(runs), *(f"{one:.4f}" for one in figures))
    covers = [run["covers"] for run in clicks.runs()]
    print(f"\nWith clicks drawn at a rate of {CLICK_RATE}, {sum(covers)} of {len(covers)} cover.")
