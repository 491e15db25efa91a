"""Rows with no next state, beside many that ended."""

import numpy as np
import pandas as pd
import pytest
from sample_logs import codes, load, quick, steady_log


def trial(dropouts=1, their_reward=np.nan, patients=600):
    """Three visits. Treating adds 0.5 to x, and the last visit pays 10 + x."""
    rng = np.random.default_rng(0)
    x, visits = rng.normal(size=patients), []
    for step in range(3):
        action = rng.integers(2, size=patients)
        visit = pd.DataFrame(
            {"episode_id": range(patients), "step": step, "x": x, "action": action}
        )
        x = 0.7 * x + 0.5 * action + 0.5 * rng.normal(size=patients)
        visits.append(visit.assign(reward=(10 + x) * (step == 2), terminated=step == 2))
    visits[2].loc[: dropouts - 1, ["reward", "terminated"]] = their_reward, False
    return pd.concat(visits, ignore_index=True).assign(propensity=0.5)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (trial(), {"state": ["x", "step"]}),
        (trial(their_reward=0), {"state": ["x", "step"]}),
        (trial(dropouts=60), {"state": ["x", "step"]}),
        (trial(), {"state": "x", "horizon": 3}),
    ],
    ids=["blank", "zero", "a tenth", "horizon"],
)
def test_dropouts_cost_their_own_rows_and_not_the_endings(log, options):
    result = quick(log, "constant:1", gamma=1, **options)
    assert abs(result.estimate - (10 + 0.5 * (1 + 0.7 + 0.49))) < 3 * result.std_error < 0.3
    assert (result.verdict, result.diagnostics["endings_dropped"]) == ("ok", 0)


def test_a_horizon_whose_last_rewards_are_all_blank_is_refused():
    with pytest.raises(ValueError, match="Every decision needs its reward"):
        load(trial(dropouts=600), gamma=1, horizon=3)


@pytest.mark.parametrize("rate", [0.1, 0.7])
def test_a_steady_rate_of_ending_survives_a_fixed_cut_whose_last_rewards_are_blank(rate):
    log = steady_log(20_000, cut=3, ending_rate=rate)
    log.loc[(log.step == 2) & ~log.terminated, "reward"] = np.nan
    problem = load(log, gamma=1)
    assert np.mean(problem.log.discount == 0) == pytest.approx(rate, abs=0.01)
    assert "dropouts_left_out" not in codes(problem)


def test_a_last_row_that_is_only_a_next_state_costs_no_endings():
    log = steady_log(3000, np.arange(3000) % 7 + 2, ending_rate=0.1).astype({"action": float})
    is_final_state = log.step == log.episode_id % 7 + 1
    log.loc[is_final_state, ["action", "reward", "terminated"]] = np.nan, np.nan, False
    problem = load(log, gamma=1)
    assert problem.counts["endings_dropped"] == 0
    assert np.mean(problem.log.discount == 0) == pytest.approx(0.1, abs=0.01)


def test_the_number_of_endings_kept_hardly_depends_on_the_seed():
    log = steady_log(2000, np.arange(2000) % 7 + 1, ending_rate=0.2)
    dropped = [load(log, seed=seed).counts["endings_dropped"] for seed in range(5)]
    assert np.ptp(dropped) <= 1 < 100 < min(dropped)
