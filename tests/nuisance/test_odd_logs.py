"""Whatever the reader accepts must give finite numbers, also on the paths that large logs take."""

import json

import numpy as np
import pandas as pd
import pytest

import d2ope
from d2ope.nuisance import networks, omega
from d2ope.pipeline import shared_rows
from d2ope.study.simulators import Circle

STATES = {
    "constant": lambda rng, n: np.ones(n),
    "mostly missing": lambda rng, n: np.where(rng.random(n) < 0.97, np.nan, rng.normal(size=n)),
    "one outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 1e15),
    "rare categories": lambda rng, n: [f"c{k}" for k in rng.zipf(1.3, n)],
    "rare flag": lambda rng, n: np.arange(n) == 7,
}
POLICIES = {
    "uniform": "uniform",
    "one action": "constant:0",
    "mostly unlogged": lambda states: pd.DataFrame({0: 1e-4, -1: 1 - 1e-4}, index=states.index),
}


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_an_odd_log_gives_a_finite_result(seed):
    rng = np.random.default_rng(seed)
    rows, actions = rng.choice([30, 90, 400]), rng.choice([1, 2, 40])
    gamma = rng.choice([0.0, 0.5, 0.999, 1.0])
    log = pd.DataFrame({"x": list(STATES.values())[seed % 5](rng, rows)})
    log["episode_id"], log["step"] = np.divmod(np.arange(rows), rng.choice([10, rows]))
    log["action"] = np.append(0, rng.integers(actions, size=rows - 1))
    log["reward"] = rng.choice([1e-60, 1, 1e60]) * (rng.random(rows) < rng.choice([0.03, 0.5]))
    log["terminated"] = (log.step == log.step.max()) & (gamma == 1 or seed % 2 == 0)
    if seed % 4 == 0:
        log["propensity"] = 1 / actions
    policy = list(POLICIES)[seed % 3]

    result = d2ope.evaluate(log, POLICIES[policy], "x", gamma, folds=2, repeats=1, seed=seed)

    json.dumps(result.to_dict(), allow_nan=False)
    assert result.lower <= result.estimate <= result.upper
    assert result.verdict != "ok" or (rows == 400 and policy != "mostly unlogged")


def test_training_batches_and_chunks_still_give_the_value(monkeypatch):
    monkeypatch.setattr(shared_rows, "MAX_CHUNK", 700)
    monkeypatch.setattr(networks, "CHUNK", 300)
    circle = Circle()
    result = d2ope.evaluate(
        circle.log(200, 0), circle.target, "x0", 0.95, folds=2, omega=omega.MinimaxOmega(batch=500)
    )
    assert abs(result.estimate - circle.true_value()) < 3 * result.std_error < 0.2
