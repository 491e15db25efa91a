"""Small logs as businesses and trials have them, each with a known value."""

import numpy as np
import pandas as pd
from scipy.special import expit


def offers(rows=2000, seed=0):
    """Single decisions by a fair coin. Action 1 earns 1 and action 0 earns 0."""
    rng = np.random.default_rng(seed)
    x, action = rng.normal(size=rows), rng.integers(2, size=rows)
    reward = 0.5 * x + action + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "action": action, "reward": reward, "propensity": 0.5})


def visits(episodes=150, steps=12, seed=0, leaving=0.0, delay=0.0):
    """x is drawn afresh. Action 1 earns 1, and with chance `delay` 2 more and a wait of 3 days."""
    rng, rows = np.random.default_rng(seed), episodes * steps
    log = offers(rows, seed + 1)
    log["episode_id"], log["step"] = np.divmod(np.arange(rows), steps)
    is_long = (log.action == 1) & (rng.random(rows) < delay)
    log["reward"] += 2 * is_long
    log["day"] = (1 + 2 * is_long).groupby(log.episode_id).cumsum() - 1 - 2 * is_long
    log["terminated"] = rng.random(rows) < leaving
    return log[log.terminated.groupby(log.episode_id).cumsum() == log.terminated].reset_index(
        drop=True
    )


def two_stage_trial(patients=1200, seed=0):
    """Always treating is worth 1.5. `is_lost` marks final outcomes that go missing by the state."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(2, size=(2, patients))
    baseline = rng.normal(size=patients)
    interim = 0.5 * baseline + first + rng.normal(size=patients)
    stages = [
        {"step": 0, "x": baseline, "action": first, "reward": 0.0, "is_lost": False},
        {
            "step": 1,
            "x": interim,
            "action": second,
            "reward": interim + 0.5 * second + rng.normal(size=patients),
            "is_lost": rng.random(patients) < expit(-1.2 * interim - 0.3),
        },
    ]
    log = pd.concat(pd.DataFrame({"episode_id": range(patients), **one}) for one in stages)
    return log.assign(terminated=log.step == 1, propensity=0.5).reset_index(drop=True)


def customers(count=100, each=20, loyalty=1.0, seed=0):
    """Single decisions, where each customer's rewards share a level of their own."""
    log, rng = offers(count * each, seed), np.random.default_rng(seed + 1)
    owner = rng.permutation(len(log)) % count
    return log.assign(
        who=1000 + rng.permutation(count)[owner],
        reward=log.reward + loyalty * rng.normal(size=count)[owner],
    )


def drifting(change=-1.5, rows=3000, seed=0):
    """The effect of action 1 changes for the last 30% of the log."""
    log = offers(rows, seed)
    log["at"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(log.index * 100 // rows, "D")
    return log.assign(reward=log.reward + change * log.action * (log.index >= 0.7 * rows))


def adaptive(sharpness=2.0, rows=2000, seed=0):
    """The logger looked at x, and wrote 0.5 all the same."""
    log, rng = offers(rows, seed), np.random.default_rng(seed + 1)
    return log.assign(action=(rng.random(rows) < expit(sharpness * log.x)).astype(int))


def two_loggers(exploring=0.2, rows=2000):
    """Most rows come from a rule that always takes action 0."""
    log = offers(rows)
    explores = log.index < exploring * rows
    return log.assign(action=log.action * explores, propensity=np.where(explores, 0.5, 1.0))


def is_near(found, truth, errors=3.5):
    return abs(found.estimate - truth) < errors * found.std_error


def tank(seed, steps, drain=0.1, sign=1):
    """Action 1 fills a tank towards 1 / drain. The log opens the tap one time in four."""
    rng, level, days = np.random.default_rng(seed), np.zeros(2400 // steps), []
    for step in range(steps):
        action, weather = 1 * (rng.random(len(level)) < 0.25), rng.normal(size=len(level))
        state = {"level": sign * level, "weather": weather}
        decided = {"action": action, "propensity": np.where(action, 0.25, 0.75)}
        reward = level + weather + rng.normal(size=len(level))
        keys = {"episode_id": range(len(level)), "step": step}
        days.append(pd.DataFrame({**keys, **state, **decided, "reward": reward}))
        level = (1 - drain) * level + action + rng.normal(0, 0.05, len(level))
    return pd.concat(days, ignore_index=True)
