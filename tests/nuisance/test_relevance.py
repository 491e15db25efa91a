"""Which columns the networks and the kernel may leave out."""

import numpy as np
import pandas as pd
import pytest
from sample_logs import load

from d2ope.nuisance.features import relevance
from d2ope.nuisance.features.relevance import idle_columns
from d2ope.nuisance.propensities.behaviour import LoggingPolicyLearner


def noise(rng, rows, count, prefix="z"):
    return {f"{prefix}{at}": rng.normal(size=rows) for at in range(count)}


def kept(frame, gamma):
    state = [name for name in frame if name not in ("episode_id", "step", "action", "reward")]
    log = load(frame, state=state, gamma=gamma).log
    idle = idle_columns(log)
    return {column.name for at, column in enumerate(log.states.columns) if at not in idle}


def slow_log(rng, episodes=80, steps=40):
    action, x = rng.integers(2, size=(episodes, steps)), rng.normal(size=(episodes, steps))
    for t in range(1, steps):
        x[:, t] = 0.97 * x[:, t - 1] + 0.2 * x[:, t] + 0.2 * (action[:, t - 1] - 0.5)
    episode, step = np.indices(x.shape).reshape(2, -1)
    columns = {"episode_id": episode, "step": step, "x": x.ravel(), "action": action.ravel()}
    return pd.DataFrame(columns).assign(reward=x.ravel() + rng.normal(0, 0.3, x.size))


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_column_is_kept_for_its_effect_and_seldom_for_resembling_a_slow_one(seed):
    log = slow_log(rng := np.random.default_rng(seed))
    fixed = {name: one[log.episode_id] for name, one in noise(rng, 80, 21).items()}
    found = kept(log.assign(**fixed, reward=log.reward + 1.5 * fixed["z0"]), 0.9)
    assert {"x", "z0"} <= found
    # Row by row, nearly all twenty others would seem linked.
    assert len(found) <= 2 + 5


def test_a_clock_is_kept_though_every_episode_has_the_same():
    log = slow_log(rng := np.random.default_rng(0)).assign(day=lambda log: log.step % 7)
    log = log.assign(**noise(rng, len(log), 3), reward=log.reward + (log.day > 4))
    assert kept(log, 0.9) == {"x", "day"}


@pytest.mark.parametrize(("count", "effect"), [(30, 0.04), (1, 0.06)])
def test_faint_confounders_are_kept_and_noise_is_not(monkeypatch, count, effect):
    rng, rows = np.random.default_rng(0), 3000
    x, faint = rng.normal(size=rows), noise(rng, rows, count, "faint")
    lean = effect * sum(faint.values())
    action = 1 * (0.3 * x + 1.25 * lean + rng.normal(size=rows) > 0)
    log = pd.DataFrame({"x": x, **faint, **noise(rng, rows, 30), "action": action})
    log["reward"] = 0.3 * x + lean + rng.normal(size=rows)
    found = kept(log, 0)
    assert {"x", *faint} <= found
    assert count > 1 or len(found) < 5
    monkeypatch.setattr(relevance, "_faint_causes", lambda *_: set())
    assert not set(faint) <= kept(log, 0)


def test_idle_columns_do_not_hide_a_table_of_propensities():
    rng, rows = np.random.default_rng(0), 4000
    table, (row, column) = rng.uniform(0.1, 0.9, (6, 6)), rng.integers(6, size=(2, rows))
    action = 1 * (rng.random(rows) < table[row, column])
    frame = pd.DataFrame({"row": row, "column": column, **noise(rng, rows, 10), "action": action})
    log = load(frame.assign(reward=row + column), state=["row", "column", "z*"], gamma=0).log

    states = log.states[log.state]
    fitted, shown = LoggingPolicyLearner().fit(log, 0).refined(states), states.to_pandas()

    true = table[shown["row"].round().astype(int), shown["column"].round().astype(int)]
    assert np.sqrt(np.mean((fitted[:, 1] - true) ** 2)) < 0.06
