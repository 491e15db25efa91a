"""Exports of experiments, each with one fault that an argument can take away."""

import numpy as np
import pandas as pd
from business_logs import offers

OPENING = pd.Timestamp("2025-06-02")


def signups(rows=4000, seed=0):
    """A fair coin for each visitor. Action 1 raises the chance of signing up from 0.3 to 0.34."""
    log, rng = offers(rows, seed), np.random.default_rng([seed, 1])
    signs_up = rng.random(rows) < 0.3 + 0.04 * log.action + 0.1 * np.sin(log.x)
    return log.assign(reward=signs_up.astype(int), visitor=rng.permutation(rows))


def joined_to_devices(log, seed=0):
    """Those who signed up get a row for each of their devices."""
    devices = np.where(log.reward, np.random.default_rng(seed).geometric(0.6, len(log)), 1)
    joined = log.loc[log.index.repeat(devices)].reset_index(drop=True)
    return joined.assign(device=joined.index)


def rides(more=0.6, riders=1500, seed=0):
    """A row for each ride. Action 1 makes a ride 1 cheaper, and brings `more` rides."""
    people, rng = offers(riders, seed), np.random.default_rng([seed, 1])
    count = 1 + rng.poisson(2 + more * people.action)
    log = people.assign(rider=people.index).loc[people.index.repeat(count)].reset_index(drop=True)
    return log.assign(reward=12 - log.action + log.x + rng.normal(0, 2, len(log)))


def lessons(repeated=True, pupils=500, seed=0):
    """Four lessons and one exam. Each lesson with action 1 adds 0.5 to the mark."""
    log = offers(4 * pupils, seed).assign(episode_id=np.arange(4 * pupils) // 4)
    log["step"], taught = log.index % 4, 0.5 * log.action.groupby(log.episode_id).cumsum()
    luck = np.random.default_rng([seed, 1]).normal(size=(2, pupils))[:, log.episode_id]
    log["x"] = luck[0] + taught - 0.5 * log.action
    mark = (luck.sum(axis=0) + taught).groupby(log.episode_id).transform("last")
    return log.assign(terminated=log.step == 3, reward=mark.where(repeated | (log.step == 3), 0))


def clinics(count=12, spread=0.6, rows=1800, seed=0):
    """Half of the clinics give everyone action 1, which does nothing."""
    log, rng = offers(rows, seed), np.random.default_rng([seed, 1])
    clinic = rng.integers(count, size=rows)
    reward = log.reward - log.action + rng.normal(0, spread, count)[clinic]
    return log.assign(clinic=100 + clinic, action=rng.permutation(count)[clinic] % 2, reward=reward)


def rollout(shares=(0.15, 0.6), rows=4000, seed=0):
    """Action 1 earns 1, and gets a larger share once the season has lowered all rewards by 1."""
    log, rng = offers(rows, seed), np.random.default_rng([seed, 1])
    hours = rng.integers(480, size=rows)
    share = np.where(hours < 240, *shares)
    action = (rng.random(rows) < share).astype(int)
    return log.assign(
        action=action,
        reward=log.reward - log.action + action - (hours >= 240),
        propensity=np.where(action, share, 1 - share),
        seen=OPENING + pd.to_timedelta(hours, "h"),
    )


def late_payments(rows=4000, seed=0):
    """Every action earns 1, which comes in up to 10 days later. The export is of day 24."""
    log, rng = offers(rows, seed), np.random.default_rng([seed, 1])
    hours = rng.integers(24 * 24, size=rows)
    is_paid = hours + rng.integers(240, size=rows) < 24 * 24
    reward = (1 + log.reward - log.action) * is_paid
    return log.assign(reward=reward, billed=OPENING + pd.to_timedelta(hours, "h"))


def gym_members(members=1500, seed=0):
    """They join over 20 weeks, pay about 5 a week, and 15% leave each week."""
    rng = np.random.default_rng([seed, 1])
    joined, stay = rng.integers(140, size=members), rng.geometric(0.15, members)
    member = np.repeat(np.arange(members), np.minimum(stay, (139 - joined) // 7 + 1))
    log = offers(len(member), seed).assign(episode_id=member)
    week = log.groupby("episode_id").cumcount()
    return log.assign(
        step=OPENING + pd.to_timedelta(joined[member] + 7 * week, "D"),
        reward=5 + 0.5 * log.x,
        terminated=week == stay[member] - 1,
    )


def ovens(resets=True, count=120, steps=15, seed=0):
    """x warms from about 0 towards 3. The last row is cut short, and has its next state."""
    log, rng = offers(count * steps, seed), np.random.default_rng([seed, 1])
    x = rng.normal(0, 0.3, (count, steps + 1))
    for step in range(steps):
        x[:, step + 1] += 0.7 * x[:, step] + 0.9
    if resets:
        x[:, -1] = rng.normal(0, 0.3, count)
    log["episode_id"], log["step"] = np.divmod(log.index, steps)
    return log.assign(x=x[:, :-1].ravel(), next_x=x[:, 1:].ravel(), reward=x[:, :-1].ravel())


def gym_test(novelty=0.0, members=600, weeks=6, share=0.5, seed=0):
    """Each member keeps one plan. Plan 1 costs 0.2 a week, and draws their visits x from 0 to 1.

    It also earns `novelty` in the first week, and half as much in each week after.
    """
    rng = np.random.default_rng([seed, 1])
    plan, x = 1 * (rng.random(members) < share), rng.normal(size=(members, weeks))
    for week in range(1, weeks):
        x[:, week] = 0.7 * x[:, week - 1] + 0.3 * plan + 0.7 * x[:, week]
    member, week = np.divmod(np.arange(x.size), weeks)
    log = pd.DataFrame({"episode_id": member, "step": week, "x": x.ravel(), "action": plan[member]})
    return log.assign(
        reward=log.x + log.action * (novelty * 0.5**week - 0.2) + rng.normal(0, 0.7, x.size),
        propensity=np.where(log.action, share, 1 - share),
    )


def gym_lift(gamma, novelty=0.0, weeks=1000):
    week = np.arange(weeks)
    return float(gamma**week @ (1 - 0.7**week - 0.2 + novelty * 0.5**week))
