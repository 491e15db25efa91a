"""How far `seed` alone moves a value and a lift over `logged`, in standard errors."""

from __future__ import annotations

import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.study.plan import make_simulator

SEEDS = range(20_000, 20_010)
USERS, DAYS = 350, 30
HERE = Path(__file__).parent
PLAN = tomllib.loads((HERE / "coverage.toml").read_text())["cells"]
CELLS = ["diabetes-20", "cartpole-temperature-2", "shifting"]


def messages(seed: int) -> pd.DataFrame:
    """A daily message, sent more often on good days, wears off. The reward is 0 or 1."""
    rng = np.random.default_rng(seed)
    base, age, mood = rng.normal(size=USERS), rng.integers(20, 70, USERS), rng.normal(size=USERS)
    earned, sent = np.zeros((2, 3, USERS))
    days = []
    for day in range(DAYS):
        action = rng.random(USERS) < expit(0.5 * mood - 0.5)
        effect = 0.5 * action * (1 - 0.35 * sent.sum(axis=0))
        habit = np.array([0.9, 0.5, 0.3]) @ earned - 0.02 * day
        reward = rng.random(USERS) < expit(0.6 * base + 0.4 * mood + effect + habit - 1)
        state = {"base": base, "age": age, "mood": mood, "weekend": day % 7 > 4}
        decided = {"episode_id": range(USERS), "step": day, "action": 1 * action}
        days.append(pd.DataFrame({**state, **decided, "reward": 1.0 * reward}))
        mood = 0.6 * mood + 0.8 * rng.normal(size=USERS) + 0.2 * reward
        earned, sent = np.vstack([reward, earned[:2]]), np.vstack([action, sent[:2]])
    return pd.concat(days)


def question(name: str) -> tuple[Any, dict[str, Any]]:
    if name == "users":
        given = {"state": ["base", "age", "mood", "weekend"], "gamma": 1, "horizon": DAYS}
        return "constant:0", {"log": messages(3), "history": 3, **given}
    cell = PLAN[name]
    task = make_simulator(cell["simulator"], cell.get("options", {}), HERE)
    log = task.log(cell["episodes"], SEEDS[0])
    given = {"state": task.state, "gamma": task.gamma, "reference": task.reference()}
    policy = "columns:pi_*" if log.columns.str.startswith("pi_").any() else task.target
    return policy, {"log": log, **given}


def run_once(name: str, seed: int) -> Record:
    policy, given = question(name)
    policies = {"target": policy, "logged": "logged"}
    answer = d2ope.compare(policies=policies, seed=seed, workers=1, **given)
    found = {"value": answer.results[0], "lift": answer.comparisons[0]}
    return {key: [round(one.estimate, 5), round(one.std_error, 5)] for key, one in found.items()}


STUDIES = {
    name: Study(f"steadiness-{name}", partial(run_once, name), SEEDS) for name in ["users", *CELLS]
}


def report() -> None:
    print_headings("log", "value", "lift")
    for name, study in STUDIES.items():
        found = (np.array([run[key] for run in study.runs()]).T for key in ("value", "lift"))
        print_row(name, *(estimates.std(ddof=1) / errors.mean() for estimates, errors in found))
