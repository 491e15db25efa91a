"""The statistics of a follow-up, against simulation and plain counts."""

import math

import numpy as np
import pandas as pd
import pytest
from sample_logs import load

from d2ope.decisions.so_far import steps_seen, total_so_far
from d2ope.diagnostics.adherence import adherence
from d2ope.estimator.looks import critical_value_against_fixed
from d2ope.policies import only_where


@pytest.mark.parametrize(("rows_before", "least"), [(30, 0.025), (300, 0.02), (10**6, 0)])
def test_a_thousand_looks_err_no_more_than_the_level_allows(rows_before, least):
    rng, rows = np.random.default_rng(0), np.arange(1, 1001)
    forecast = rng.normal(0, rows_before**-0.5, (4000, 1))
    outcome = rng.normal(size=(4000, 1000)).cumsum(axis=1) / rows
    variance = 1 / rows_before + 1 / rows
    critical = [critical_value_against_fixed(0.95, math.inf, 1 / rows_before / v) for v in variance]
    errors = np.abs(outcome - forecast) / np.sqrt(variance)
    assert least <= (errors > critical).any(axis=1).mean() <= 0.05
    assert (errors > 1.96).any(axis=1).mean() > 0.15


def episodes(seed, count=300, cut=None):
    """Each earns its own level at every step, and ends with chance 0.2."""
    rng = np.random.default_rng(seed)
    life = rng.geometric(0.2, count)
    length = np.minimum(life, rng.integers(2, 9, count) if cut is None else cut)
    log = pd.DataFrame({"episode_id": np.repeat(np.arange(count), length), "x": 1.0})
    step = log.groupby("episode_id").cumcount()
    reward = 1 + 0.1 * step + rng.normal(size=len(log))
    ends = step + 1 == np.repeat(life, length)
    return log.assign(step=step, action=step % 2, reward=reward, terminated=ends)


def test_the_total_of_whole_episodes_is_their_plain_mean():
    log = episodes(0, cut=6)
    totals = log[log.step < 5].groupby("episode_id").reward.sum()
    found = total_so_far(load(log, gamma=1, horizon=5).log, 5)
    assert found == pytest.approx((totals.mean(), totals.sem()))


@pytest.mark.slow
def test_episodes_that_are_cut_short_leave_the_total_unbiased_and_its_error_right():
    truth = sum(0.8**step * (1 + 0.1 * step) for step in range(5))
    found = [total_so_far(load(episodes(seed), gamma=1, horizon=5).log, 5) for seed in range(40)]
    errors = np.array([(one.mean - truth) / one.std_error for one in found])
    assert abs(errors.mean()) < 0.5
    assert 0.7 < errors.std() < 1.3


def test_a_step_is_seen_once_enough_episodes_have_made_it():
    assert steps_seen(np.repeat(np.arange(4), [50, 30, 19, 25])) == 2
    assert steps_seen(np.tile(np.arange(7), 3)) == 7
    assert steps_seen(np.zeros(0, dtype=int)) == 0


def followed(policy, live, seed=0, rows=2000):
    """`live` gives the chance of action 1 under the rule that made the log."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    log = pd.DataFrame({"x": x, "action": rng.random(rows) < live(x), "reward": x})
    log = log.assign(action=log.action.astype(int), pi_1=soft(x), pi_0=1 - soft(x))
    return adherence(load(log, policy, gamma=0).samples["new"])


def soft(x):
    return 1 / (1 + np.exp(-2 * x))


RULE = "sql:if(x > 0, 1, 0)"


@pytest.mark.parametrize(
    ("policy", "live", "share", "is_followed"),
    [
        (RULE, lambda x: x > 0, 1, True),
        (RULE, lambda x: 0.05 + 0.9 * (x > 0), 0.95, True),
        (RULE, lambda x: 0.2 + 0.6 * (x > 0), 0.8, False),
        (RULE, lambda x: x > 0.15, 0.94, False),
        ("columns:pi_*", soft, 1, True),
        # One less the mean distance between the two rules' chances.
        ("columns:pi_*", lambda x: x > 0, 0.78, False),
        ("columns:pi_*", lambda x: 0.5 + 0 * x, 0.72, False),
        ("uniform", lambda x: x > 0, 0.5, False),
        (only_where("x > 1.5", "constant:1"), lambda x: x > 1.5, 1, True),
        (only_where("x > 1.5", "constant:1"), lambda x: x < 0, 0, False),
    ],
)
def test_the_share_that_follows_the_policy(policy, live, share, is_followed):
    found = followed(policy, live)
    assert (found.share, found.is_followed) == (pytest.approx(share, abs=0.03), is_followed)


def test_a_policy_s_own_draws_are_never_taken_for_another_rule():
    assert all(followed("columns:pi_*", soft, seed, 100).is_followed for seed in range(30))
