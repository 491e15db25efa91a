"""How often a daily look finds a difference between two policies of equal value."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.estimator.looks import sequential_critical_value
from d2ope.estimator.order import critical_value

ROWS, LOOKS, STEPS = 4000, 8, 20
FIRST_SEED = 20_000
LOGS = {"bandit": 60, "sequential": 10}


def make_log(seed: int, steps: int) -> pd.DataFrame:
    """Negating x and swapping the actions leaves the task as it is, but not the logging policy."""
    rng, episodes, days = np.random.default_rng(seed), ROWS // steps, []
    x, z = rng.normal(size=(2, episodes))
    for step in range(steps):
        chance = expit(0.3 + 0.6 * z + 0.3 * x)
        action = rng.random(episodes) < chance
        sign = 2 * action - 1
        days.append(
            pd.DataFrame(
                {
                    "episode_id": range(episodes),
                    "step": step,
                    "x": x,
                    "z": z,
                    "action": action.astype(int),
                    "propensity": np.where(action, chance, 1 - chance),
                    "reward": np.cos(x) + 0.5 * z + 0.4 * sign * x + rng.normal(size=episodes),
                }
            )
        )
        x = 0.6 * x + 0.2 * sign + 0.7 * rng.normal(size=episodes)
        z = 0.5 * z + 0.8 * rng.normal(size=episodes)
    return pd.concat(days)


def mirrored(side: int, states: pd.DataFrame) -> np.ndarray:
    """The two sides are mirror images, so they have the same value."""
    chance = expit(states["x"] + side)
    return np.column_stack([1 - chance, chance])


def look_at_one_log(kind: str, seed: int) -> Record:
    steps, gamma = (1, 0.0) if kind == "bandit" else (STEPS, 0.8)
    log, looks = make_log(seed, steps), []
    policies = {"left": partial(mirrored, -1), "right": partial(mirrored, 1)}
    planned = ROWS // steps * max(1, steps - 1)
    for look in range(1, LOOKS + 1):
        so_far = log[log["episode_id"] < ROWS // steps * look // LOOKS]
        found = d2ope.compare(
            so_far, policies, ["x", "z"], gamma, planned_transitions=planned, seed=seed, workers=1
        )
        lift, figures = found.lift("right"), [result.diagnostics for result in found.results]
        freedom = min(one["degrees_of_freedom"] for one in figures)
        sequential = sequential_critical_value(0.95, freedom, figures[0]["transitions"] / planned)
        half = (lift.upper - lift.lower) / 2
        usual = half - (sequential - critical_value(0.95, freedom)) * lift.std_error
        looks.append(
            {
                "decides": lift.decision in ("better", "worse"),
                "would_decide": lift.verdict != "unreliable" and abs(lift.estimate) > usual,
                "width_ratio": round(half / usual, 3),
                "verdict": lift.verdict,
            }
        )
    return {"looks": looks}


STUDIES = {
    kind: Study(
        f"looks-{kind}", partial(look_at_one_log, kind), range(FIRST_SEED, FIRST_SEED + count)
    )
    for kind, count in LOGS.items()
}


def report() -> None:
    print_headings("logs", "count", "wrong with `planned_transitions`", "wrong without")
    for kind, study in STUDIES.items():
        runs = study.runs()
        wrong = [
            sum(any(look[key] for look in run["looks"]) for run in runs)
            for key in ("decides", "would_decide")
        ]
        print_row(kind, len(runs), *wrong)
