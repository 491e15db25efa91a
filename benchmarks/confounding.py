"""Whether the bound on a hidden confounder's bias holds, and how tight it is.

`python -m benchmarks.confounding` gives the figures of docs/hidden-causes.md. A cause u of ±1 moves
both the chance of the action and the reward. The policies are "always treat" and "never treat".
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import d2ope
from benchmarks.saved_runs import Record, saved_runs
from d2ope.decisions.confounding import strength_for

ROWS, FIRST_SEED = 4000, 20_000
EFFECT, STATE = 1.0, ["x", "z"]
POLICIES = {"never": "constant:0", "always": "constant:1"}


def chance(x: np.ndarray, u: np.ndarray | int, pull: float) -> np.ndarray:
    return expit(0.25 * x + pull * u)


def hidden_part(x: np.ndarray, u: np.ndarray, action: np.ndarray, pull: float) -> tuple:
    """The true weights of the lift, and their mean given the state and the action."""
    own, mean = chance(x, u, pull), (chance(x, 1, pull) + chance(x, -1, pull)) / 2
    return tuple(np.where(action, 1 / p, -1 / (1 - p)) for p in (own, mean))


@dataclass(frozen=True)
class Task:
    """A log with a hidden cause u.

    Attributes:
        pull: Of u on the logit of the action, and `push` on the reward.
        is_worst: Whether u's effect on the reward follows the error in the weights, which makes
            the bound exact.
    """

    pull: float
    push: float
    is_worst: bool = False
    steps: int = 1
    gamma: float = 0.0

    def log(self, seed: int, rows: int = ROWS) -> pd.DataFrame:
        """u is drawn afresh at each step. The action moves z, which adds to later rewards."""
        rng, episodes, days = np.random.default_rng(seed), rows // self.steps, []
        x, z = rng.normal(size=(2, episodes))
        for step in range(self.steps):
            u = rng.choice([-1, 1], episodes)
            action = rng.random(episodes) < chance(x, u, self.pull)
            long, short = hidden_part(x, u, action, self.pull)
            of_u = self.push * (long - short if self.is_worst else u)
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
        log = Task(self.pull, self.push).log(1, 1_000_000)
        x, u, action = (log[name].to_numpy() for name in ("x", "u", "action"))
        long, short = hidden_part(x, u, action, self.pull)
        up = np.where(action, chance(x, 1, self.pull), 1 - chance(x, 1, self.pull))
        down = np.where(action, chance(x, -1, self.pull), 1 - chance(x, -1, self.pull))
        unexplained = self.push * (long - short if self.is_worst else u - (up - down) / (up + down))
        of_reward = np.mean(unexplained**2) / (1 + np.mean(unexplained**2))
        of_weights = 1 - np.mean(short**2) / np.mean(long**2)
        strength = strength_for(math.sqrt(of_reward * of_weights / (1 - of_weights)), 1.0)
        bias = -float(np.mean((long - short) * unexplained))
        carried = self.gamma * 0.5 * 0.4 / (1 - 0.5 * self.gamma)
        lift = (EFFECT - bias * self.is_worst + carried) / (1 - self.gamma)
        return lift, strength, bias


TASKS = {
    "single": Task(pull=0.6, push=0.35),
    "worst": Task(pull=0.6, push=-0.45, is_worst=True),
    "sequential": Task(pull=0.6, push=0.35, steps=20, gamma=0.6),
}
RUNS = {"single": 100, "worst": 100, "sequential": 100, "yardstick": 20}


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


def main() -> None:
    seeds = {name: range(FIRST_SEED, FIRST_SEED + count) for name, count in RUNS.items()}
    print("| cause | runs | strength | covers | covers when widened | median bound / bias |")
    for name, task in TASKS.items():
        runs = saved_runs(f"confounding-{name}", partial(hidden_run, name), seeds[name])
        lift, strength, bias = task.truth
        _, lower, upper = np.array([one["lift"] for one in runs]).T
        bound = np.array([one["scale"] for one in runs]) * strength / math.sqrt(1 - strength)
        covers = [np.mean((lower - b <= lift) & (lift <= upper + b)) for b in (0, bound)]
        tightness = np.median(bound) / abs(bias) * (1 - task.gamma)
        figures = f"{strength:.3f} | {covers[0]:.2f} | {covers[1]:.2f} | {tightness:.2f}"
        print(f"| {name} | {len(runs)} | {figures} |")
    runs = saved_runs("confounding-yardstick", yardstick_run, seeds["yardstick"])
    ratios = np.array([one["strength"] for one in runs]) / TASKS["single"].truth[1]
    named = sum(one["column"] == "u" for one in runs)
    print(
        f"The yardstick named u in {named} of {len(runs)} runs, "
        f"at {ratios.min():.2f} to {ratios.max():.2f} times its strength "
        f"(median {np.median(ratios):.2f})."
    )


if __name__ == "__main__":
    main()
