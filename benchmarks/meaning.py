"""How often each check on a log's meaning finds its fault, and how much harm that fault does."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row

SEEDS = range(20_000, 20_050)
ROWS, STEPS, GAMMA = 3000, 15, 0.8
# In standard errors.
HARMFUL = 4


class Faulty(NamedTuple):
    """A log, how it was read, and what always taking action 1 is really worth."""

    log: pd.DataFrame
    options: dict[str, Any]
    truth: float


def offers(rng: np.random.Generator) -> pd.DataFrame:
    log = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["x0", "x1", "x2"])
    log["action"], log["propensity"] = rng.integers(2, size=ROWS), 0.5
    return log.assign(reward=0.5 * log.x0 + log.action + rng.normal(size=ROWS))


def visits(rng: np.random.Generator) -> pd.DataFrame:
    return offers(rng).assign(episode_id=np.arange(ROWS) // STEPS, step=np.arange(ROWS) % STEPS)


def end_flag(rng: np.random.Generator) -> Faulty:
    log = visits(rng).assign(churned=rng.random(ROWS) < 0.055)
    alive = log.churned.groupby(log.episode_id).cumsum() == log.churned
    return Faulty(log[alive], {"gamma": GAMMA}, 1 / (1 - 0.945 * GAMMA))


def repeated_customers(rng: np.random.Generator) -> Faulty:
    log = offers(rng).assign(customer=rng.permutation(ROWS) % 100)
    loyalty = rng.normal(0, 0.335, 100)
    return Faulty(log.assign(reward=log.reward + loyalty[log.customer]), {"gamma": 0}, 1.0)


def fixed_reward(rng: np.random.Generator) -> Faulty:
    log = offers(rng).drop(columns="propensity")
    bought = rng.random(ROWS) < 0.05 + 0.05 * log.action
    return Faulty(
        log.assign(reward=bought, x3=bought * rng.lognormal(size=ROWS)), {"gamma": 0}, 0.1
    )


def later_column(rng: np.random.Generator) -> Faulty:
    log = offers(rng)
    opened = 0.6 * log.action + rng.normal(size=ROWS)
    return Faulty(log.assign(x3=opened, reward=log.reward + 0.6 * opened), {"gamma": 0}, 1.36)


def placeholder(rng: np.random.Generator) -> Faulty:
    log = offers(rng)
    merit = np.sin(3 * log.x0) + 0.7 * log.x1 * log.x2
    action = rng.random(ROWS) < expit(-3 * merit - log.x0).clip(0.15, 0.85)
    reward = np.where(action, -merit, merit) * 1.2 + rng.normal(size=ROWS)
    return Faulty(log.assign(action=1 * action, reward=reward), {"gamma": 0}, 0.0)


def drift(rng: np.random.Generator) -> Faulty:
    log = offers(rng).assign(at=np.arange(ROWS))
    fallen = log.reward - 0.5 * log.action * (log["at"] >= 0.7 * ROWS)
    return Faulty(log.assign(reward=fallen), {"gamma": 0, "time": "at"}, 1.0)


def left_out(rng: np.random.Generator) -> Faulty:
    log = visits(rng)
    is_long = rng.random(ROWS) < 0.15
    day = (1 + 2 * is_long).reshape(-1, STEPS).cumsum(axis=1).ravel() - 1 - 2 * is_long
    log = log.assign(step=day, reward=log.reward + 1.4 * is_long)
    return Faulty(log, {"gamma": GAMMA}, (1 + 1.4 * 0.15) / (1 - GAMMA))


def purchases(rng: np.random.Generator) -> pd.DataFrame:
    log = offers(rng)
    return log.assign(reward=1 * (rng.random(ROWS) < 0.3 + 0.1 * np.tanh(log.x0)))


def copies(rng: np.random.Generator) -> Faulty:
    log = purchases(rng)
    times = 1 + log.reward * (rng.random(ROWS) < 0.3)
    return Faulty(log.loc[log.index.repeat(times)], {"gamma": 0}, 0.3)


def more_orders(rng: np.random.Generator) -> Faulty:
    """The truth is for a customer, over the two orders that one places under action 0."""
    log = offers(rng).assign(customer=np.arange(ROWS))
    log = log.loc[log.index.repeat(1 + rng.poisson(1 + 0.2 * log.action))]
    log = log.assign(reward=1 + 0.5 * log.x0 + rng.normal(size=len(log)))
    return Faulty(log, {"gamma": 0, "episode": "customer"}, 1.1)


def repeated_outcome(rng: np.random.Generator) -> Faulty:
    log = offers(rng).assign(episode_id=np.arange(ROWS) // 3, step=np.arange(ROWS) % 3)
    gained = (0.3 * log.action).groupby(log.episode_id).cumsum()
    outcome = (
        gained.groupby(log.episode_id).transform("last") + rng.normal(size=ROWS)[log.episode_id]
    )
    log = log.assign(x0=gained - 0.3 * log.action, x1=log.step, terminated=log.step == 2)
    return Faulty(log.assign(reward=outcome), {"gamma": 1}, 0.9)


def arms_by_store(rng: np.random.Generator) -> Faulty:
    log, store = offers(rng), rng.integers(12, size=ROWS)
    reward = log.reward - log.action + store % 2 + rng.normal(0, 0.3, 12)[store]
    return Faulty(log.assign(store=store, action=store % 2, reward=reward), {"gamma": 0}, 1.0)


def dates(days: Any) -> Any:
    return pd.Timestamp("2026-01-05") + pd.to_timedelta(days, "D").round("s")


def ramp_up(rng: np.random.Generator) -> Faulty:
    log, day = offers(rng).drop(columns="propensity"), rng.uniform(0, 14, ROWS)
    action = 1 * (rng.random(ROWS) < np.where(day < 7, 0.15, 0.5))
    reward = log.reward - log.action + action - 0.6 * (day >= 7)
    return Faulty(log.assign(seen=dates(day), action=action, reward=reward), {"gamma": 0}, 0.7)


def lost_rows(rng: np.random.Generator) -> Faulty:
    log = purchases(rng)
    is_lost = (log.action == 1) & (log.reward == 0) & (rng.random(ROWS) < 0.26)
    return Faulty(log[~is_lost], {"gamma": 0}, 0.3)


def incomplete_rewards(rng: np.random.Generator) -> Faulty:
    log, day = purchases(rng), rng.uniform(0, 21, ROWS)
    is_in = day + rng.uniform(0, 8, ROWS) < 21
    return Faulty(log.assign(seen=dates(day), reward=log.reward * is_in), {"gamma": 0}, 0.3)


def reset(rng: np.random.Generator) -> Faulty:
    log, x = visits(rng), rng.normal(0, 0.3, (ROWS // STEPS, STEPS))
    for step in range(1, STEPS):
        x[:, step] += 0.7 * x[:, step - 1] + 0.6
    log = log.drop(columns=["x1", "x2"]).assign(x0=x.ravel(), next_x0=np.roll(x.ravel(), -1))
    truth = 2 / (1 - GAMMA) - 2 / (1 - 0.7 * GAMMA)
    return Faulty(log.assign(reward=log.x0 + rng.normal(0, 0.3, ROWS)), {"gamma": GAMMA}, truth)


def novelty(rng: np.random.Generator) -> Faulty:
    log = offers(rng).assign(episode_id=np.arange(ROWS) // 6, step=np.arange(ROWS) % 6)
    arm = log.action.groupby(log.episode_id).transform("first")
    reward = log.reward - log.action + arm * 0.6 * 0.75**log.step
    return Faulty(log.assign(action=arm, reward=reward), {"gamma": 0.9}, 0.6 / (1 - 0.9 * 0.75))


def averages(rng: np.random.Generator) -> Faulty:
    log = purchases(rng).assign(x0=rng.integers(10, size=ROWS))
    means = log.groupby(["x0", "action", "propensity"]).reward.agg(reward="mean", n="size")
    return Faulty(means.reset_index(), {"gamma": 0, "count": "n"}, 0.3)


FAULTS: dict[str, tuple[Callable[[np.random.Generator], Faulty], str]] = {
    "An end flag that was not named": (end_flag, "unnamed_end_flag"),
    "Customers that repeat": (repeated_customers, "unnamed_clusters"),
    "A state that fixes the reward": (fixed_reward, "state_fixes_reward"),
    "A state column that came after the action": (later_column, "propensities_contradicted"),
    "Placeholder propensities": (placeholder, "propensities_contradicted"),
    "Drift": (drift, "drift"),
    "Left-out rows that earned more": (left_out, "left_out_rows_differ"),
    "Copies from a join": (copies, "copied_rows"),
    "An action that brings more rows": (more_orders, "rows_depend_on_action"),
    "One outcome on every row": (repeated_outcome, "outcome_on_every_row"),
    "Arms drawn by store": (arms_by_store, "unnamed_clusters"),
    "A ramp-up in an unused date": (ramp_up, "unused_cause"),
    "Rows lost in one arm": (lost_rows, "sample_ratio_mismatch"),
    "Rewards that are not yet complete": (incomplete_rewards, "drift"),
    "Next states from after a reset": (reset, "next_state_after_reset"),
    "A novelty that wears off": (novelty, "effect_changes_with_steps"),
    "Averages given with `count`": (averages, "counts_of_averages"),
}


def run_once(name: str, seed: int) -> Record:
    make, code = FAULTS[name]
    log, options, truth = make(np.random.default_rng(seed))
    result = d2ope.evaluate(log, "constant:1", "x*", seed=seed, workers=1, **options)
    return {
        "found": any(finding.code == code for finding in result.findings),
        "error": round((result.estimate - truth) / result.std_error, 3),
    }


STUDIES = {
    name: Study(f"meaning-{make.__name__}", partial(run_once, name), SEEDS)
    for name, (make, _) in FAULTS.items()
}


def report() -> None:
    print_headings(
        *("fault", "warning", "found", "mean error / standard error", "its spread"),
        f"found where it moves the answer by {HARMFUL} standard errors",
    )
    for name, (_, code) in FAULTS.items():
        runs = STUDIES[name].runs()
        found, errors = ([one[key] for one in runs] for key in ("found", "error"))
        figures = np.mean(found), np.mean(errors), np.std(errors, ddof=1)
        harmful = [one["found"] for one in runs if abs(one["error"]) >= HARMFUL]
        print_row(name, f"`{code}`", *figures, f"{sum(harmful)} of {len(harmful)}")
