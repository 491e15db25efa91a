"""Whether the bound on a hidden confounder's bias holds, and how tight it is.

A cause u of ±1 moves both the chance of the action and the reward. The policies are "always treat"
and "never treat".
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.decisions.confounding import strength_for

ROWS, FIRST_SEED = 4000, 20_000
EFFECT, STATE = 1.0, ["x", "z"]
POLICIES = {"never": "constant:0", "always": "constant:1"}


def chance(x: np.ndarray, u: np.ndarray | int, on_action: float) -> np.ndarray:
    return expit(0.25 * x + on_action * u)


def hidden_part(x: np.ndarray, u: np.ndarray, action: np.ndarray, on_action: float) -> tuple:
    """The true weights of the lift, and their mean given the state and the action."""
    own, mean = chance(x, u, on_action), (chance(x, 1, on_action) + chance(x, -1, on_action)) / 2
    return tuple(np.where(action, 1 / p, -1 / (1 - p)) for p in (own, mean))


@dataclass(frozen=True)
class Task:
    """A log with a hidden cause u.

    Attributes:
        on_action: u's effect on the logit of the action, and `on_reward` that on the reward.
        is_worst: Whether u's effect on the reward follows the error in the weights, which makes
            the bound exact.
    """

    on_action: float
    on_reward: float
    is_worst: bool = False
    steps: int = 1
    gamma: float = 0.0

    def log(self, seed: int, rows: int = ROWS) -> pd.DataFrame:
        """u is drawn afresh at each step. The action moves z, which adds to later rewards."""
        rng, episodes, days = np.random.default_rng(seed), rows // self.steps, []
        x, z = rng.normal(size=(2, episodes))
        for step in range(self.steps):
            u = rng.choice([-1, 1], episodes)
            action = rng.random(episodes) < chance(x, u, self.on_action)
            long, short = hidden_part(x, u, action, self.on_action)
            of_u = self.on_reward * (long - short if self.is_worst else u)
            noise = rng.normal(size=episodes)
            rows_now = {"episode_id": range(episodes), "step": step, "x": x, "z": z, "u": u}
            reward = 0.3 * np.sin(x) + 0.5 * z + EFFECT * action + of_u + noise
            days.append(pd.DataFrame(rows_now | {"action": action.astype(int), "reward": reward}))
            x = 0.5 * x + 0.85 * rng.normal(size=episodes)
            z = 0.5 * z + 0.2 * (2 * action - 1) + 0.8 * rng.normal(size=episodes)
        return pd.concat(days)

    @cached_property
    def truth(self) -> tuple[float, float, float]:
        """The lift, the cause's strength, and the bias of one decision's lift without it.

        With the worst cause, u's effect has a mean of 0 given the state and the logged action, but
        not under an action that is imposed.
        """
        log = Task(self.on_action, self.on_reward).log(1, 1_000_000)
        x, u, action = (log[name].to_numpy() for name in ("x", "u", "action"))
        long, short = hidden_part(x, u, action, self.on_action)
        up = np.where(action, chance(x, 1, self.on_action), 1 - chance(x, 1, self.on_action))
        down = np.where(action, chance(x, -1, self.on_action), 1 - chance(x, -1, self.on_action))
        unexplained = self.on_reward * (
            long - short if self.is_worst else u - (up - down) / (up + down)
        )
        of_reward = np.mean(unexplained**2) / (1 + np.mean(unexplained**2))
        of_weights = 1 - np.mean(short**2) / np.mean(long**2)
        strength = strength_for(math.sqrt(of_reward * of_weights / (1 - of_weights)), 1.0)
        bias = -float(np.mean((long - short) * unexplained))
        carried = self.gamma * 0.5 * 0.4 / (1 - 0.5 * self.gamma)
        lift = (EFFECT - bias * self.is_worst + carried) / (1 - self.gamma)
        return lift, strength, bias


TASKS = {
    "single": Task(on_action=0.6, on_reward=0.35),
    "worst": Task(on_action=0.6, on_reward=-0.45, is_worst=True),
    "sequential": Task(on_action=0.6, on_reward=0.35, steps=20, gamma=0.6),
}
SEEDS, YARDSTICK_LOGS = range(FIRST_SEED, FIRST_SEED + 30), 10


def hidden_run(name: str, seed: int) -> Record:
    """σ ν is read back from `robustness`, so that it is the reported figure which is tested."""
    task = TASKS[name]
    log = task.log(seed).drop(columns="u")
    lift = d2ope.compare(log, POLICIES, STATE, task.gamma, seed=seed, workers=1).lift("always")
    scale = lift.lower * math.sqrt(1 - lift.robustness) / lift.robustness if lift.robustness else 0
    return {"lift": [lift.estimate, lift.lower, lift.upper], "scale": scale}


def yardstick_run(seed: int) -> Record:
    log = TASKS["single"].log(seed)
    found = d2ope.compare(log, POLICIES, [*STATE, "u"], 0, yardstick=True, seed=seed, workers=1)
    lift = found.lift("always")
    return {"column": lift.yardstick_column, "strength": lift.yardstick}


STUDIES = {
    **{name: Study(f"confounding-{name}", partial(hidden_run, name), SEEDS) for name in TASKS},
    "yardstick": Study("confounding-yardstick", yardstick_run, SEEDS[:YARDSTICK_LOGS]),
}


def report() -> None:
    print_headings("cause", "runs", "strength", "covers", "when widened", "median bound / bias")
    for name, task in TASKS.items():
        runs = STUDIES[name].runs()
        lift, strength, bias = task.truth
        _, lower, upper = np.array([one["lift"] for one in runs]).T
        bound = np.array([one["scale"] for one in runs]) * strength / math.sqrt(1 - strength)
        covers = [np.mean((lower - b <= lift) & (lift <= upper + b)) for b in (0, bound)]
        tightness = np.median(bound) / abs(bias) * (1 - task.gamma)
        print_row(name, len(runs), strength, *covers, tightness)
    runs = STUDIES["yardstick"].runs()
    ratios = np.array([one["strength"] for one in runs]) / TASKS["single"].truth[1]
    named = sum(one["column"] == "u" for one in runs)
    print(
        f"\nThe yardstick named u in {named} of {len(runs)} runs, "
        f"at {ratios.min():.2f} to {ratios.max():.2f} times its strength "
        f"(median {np.median(ratios):.2f})."
    )
