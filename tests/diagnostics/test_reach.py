"""A policy that leaves the log's states, though the log tries every action everywhere."""

import re

import numpy as np
import pandas as pd
import pytest
from business_logs import tank
from sample_logs import load, quick

from d2ope.diagnostics.walk import walk_target


def warning(result, code):
    return next((found for found in result.findings if found.code == code), None)


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_the_warning_names_the_column_and_the_side(sign, side):
    result = quick(tank(0, 40, sign=sign), "constant:1", ["level", "weather"], 0.95)
    found = warning(result, "leaves_the_log")
    assert (found.severity, result.verdict) == ("unreliable", "unreliable")
    assert f"'level' is {side}" in found.message
    assert "weather" not in found.message
    # The policy passes the log's fullest tank, about 6, after 9 steps.
    assert result.diagnostics["share_beyond_log"] == pytest.approx(0.95**9, abs=0.15)


def test_a_policy_that_turns_back_sooner_is_not_warned_of_and_is_right():
    log, rng = tank(1, 40), np.random.default_rng(0)
    result = quick(log, "sql:if(level < 2.5, 1, 0)", ["level", "weather"], 0.9)
    level, truth = np.zeros(5000), 0.0
    for step in range(100):
        truth += 0.9**step * level.mean()
        level = 0.9 * level + (level < 2.5) + rng.normal(0, 0.05, len(level))
    assert warning(result, "leaves_the_log") is None
    assert abs(result.estimate - truth) < 3 * result.std_error


def stock(seed, most):
    """Action 1 adds an item, up to `most`, and action 0 takes one."""
    rng, items, days = np.random.default_rng(seed), np.zeros(100), []
    for step in range(24):
        action, weather = rng.integers(2, size=len(items)), rng.normal(size=len(items))
        state = {"episode_id": range(len(items)), "step": step, "items": items, "weather": weather}
        decided = {"action": action, "propensity": 0.5}
        reward = items + weather + rng.normal(size=len(items))
        days.append(pd.DataFrame({**state, **decided, "reward": reward}))
        items = (items + 2 * action - 1).clip(0, most)
    return pd.concat(days, ignore_index=True)


@pytest.mark.parametrize("state", [["items"], ["items", "weather"]])
@pytest.mark.parametrize(("most", "leaves"), [(5, False), (1000, True)])
def test_a_count_leaves_the_log_unless_the_log_shows_its_cap(state, most, leaves):
    sample = load(stock(0, most), "constant:1", state, 0.95).samples["new"]
    departure = walk_target(sample, sample.target_probability / sample.propensity, (), 0)
    assert departure.share > 0.35 if leaves else departure.share < 0.05


def test_more_rows_of_the_same_kind_do_not_silence_the_warning():
    log = pd.concat(
        tank(seed, 40).eval(f"episode_id = episode_id + {100 * seed}") for seed in range(8)
    )
    result = quick(log, "constant:1", ["level", "weather"], 0.95)
    assert warning(result, "leaves_the_log").severity == "unreliable"


@pytest.mark.parametrize(
    ("never", "words"),
    [("age > 60", "'age' is above 6[0-6]"), ("plan == 'pro'", "'plan' is 'pro'")],
)
def test_unsupported_actions_are_placed_among_the_states(never, words):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"age": rng.uniform(20, 80, 3000), "x": rng.normal(size=3000)})
    log["plan"] = rng.choice(["basic", "plus", "pro"], 3000)
    log["action"] = rng.integers(2, size=3000) * ~log.eval(never)
    log["reward"] = log.action + rng.normal(size=3000)
    result = quick(log, "constant:1", ["age", "x", "plan"], 0)
    assert re.search(words, warning(result, "unsupported_actions").message)
