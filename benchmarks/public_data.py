"""Single decisions on public data: `python -m benchmarks.public_data FOLDER`.

FOLDER holds hillstrom.csv.gz, nhefs.csv and men-bts.csv, at any depth. docs/study.md says where
they come from.
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, saved_runs

FIRST_SEED, CLICK_RATE = 80_000, 0.005
CUSTOMER = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]


def lift(log: pd.DataFrame, arms: tuple[Any, Any], seed: int, **options: Any) -> Record:
    policies = {"without": f"constant:{arms[0]}", "with": f"constant:{arms[1]}"}
    found = d2ope.compare(log, policies, gamma=0, seed=seed, workers=1, **options).lift("with")
    return {"estimate": round(found.estimate, 5), "std_error": round(found.std_error, 5)}


def hillstrom(file: Path, propensity: float | None, seed: int) -> Record:
    arms = "No E-Mail", "Mens E-Mail"
    log = pd.read_csv(file).query("segment in @arms")
    columns = {"state": CUSTOMER, "action": "segment", "reward": "spend"}
    return lift(log, arms, seed, propensity=propensity, **columns)


def nhefs(file: Path, seed: int) -> Record:
    log = pd.read_csv(file).dropna(subset="wt82_71")
    state = list(log.columns.drop(["qsmk", "wt82_71"]))
    return lift(log, (0, 1), seed, state=state, action="qsmk", reward="wt82_71")


def rare_clicks(file: Path, seed: int) -> Record:
    """The log's own actions and propensities, with clicks drawn at a known rate."""
    log = pd.read_csv(file)
    log["click"] = 1 * (np.random.default_rng(seed).random(len(log)) < CLICK_RATE)
    columns: Record = {"action": "item_id", "reward": "click", "propensity": "propensity_score"}
    state = ["position", "user_feature_*"]
    found = d2ope.evaluate(log, "uniform", state, 0, seed=seed, workers=1, **columns)
    return {"covers": found.lower <= CLICK_RATE <= found.upper, "verdict": found.verdict}


def main(folder: Path) -> None:
    def file(name: str) -> Path:
        return next(folder.rglob(name), None) or sys.exit(f"{folder} does not hold {name}.")

    lifts = {
        "hillstrom": (partial(hillstrom, file("hillstrom.csv.gz"), 0.5), 5),
        "hillstrom-no-propensities": (partial(hillstrom, file("hillstrom.csv.gz"), None), 5),
        "nhefs": (partial(nhefs, file("nhefs.csv")), 10),
    }
    print("| data | seeds | lift | its spread | mean s.e. | largest s.e. |")
    for name, (run, count) in lifts.items():
        runs = pd.DataFrame(saved_runs(name, run, range(FIRST_SEED, FIRST_SEED + count)))
        figures = *runs.estimate.agg(["mean", "std"]), *runs.std_error.agg(["mean", "max"])
        print(f"| {name} | {count} |", *(f"{one:.4f} |" for one in figures), flush=True)
    seeds = range(FIRST_SEED, FIRST_SEED + 100)
    clicks = saved_runs("rare-clicks", partial(rare_clicks, file("men-bts.csv")), seeds)
    print(f"Rare clicks: {sum(run['covers'] for run in clicks)} of {len(clicks)} cover.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
