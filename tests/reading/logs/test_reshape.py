"""`history` and `horizon`."""

import numpy as np
import pandas as pd
import pytest
from sample_logs import load, mixed_log, steady_log, tabular_value

from d2ope import InputError


def growing_log(episodes=4000):
    """x climbs by the action up to 2, the reward is x, and 10% of episodes end at each step."""
    log = steady_log(episodes, cut=8, ending_rate=0.1)
    log["x"] = (log.groupby("episode_id").action.cumsum() - log.action).clip(upper=2)
    return log.assign(reward=log.x)


@pytest.mark.parametrize(("gamma", "exact"), [(1, 12), (0.9, (1 - 0.9**12) / 0.1)])
def test_horizon_gives_the_sum_of_the_first_steps(gamma, exact):
    problem = load(steady_log(100, cut=20), gamma=gamma, horizon=12)
    assert tabular_value(problem) == pytest.approx(exact)
    assert problem.counts["rows_past_horizon"] == 800


def test_horizon_with_endings_a_policy_and_a_reference():
    log = growing_log()
    exact = 0 + 0.9 * 1 + 0.9**2 * 2 + 0.9**3 * 2
    for reference in (None, pd.DataFrame({"x": [0]})):
        problem = load(log, "constant:1", gamma=1, horizon=4, reference=reference)
        assert tabular_value(problem) == pytest.approx(exact, rel=0.04)


def test_horizon_with_explicit_next_states():
    log = steady_log(400, cut=np.arange(400) % 5 + 1)
    log["next_x"] = log.groupby("episode_id").x.shift(-1).fillna(0)
    assert tabular_value(load(log, gamma=1, horizon=5)) == pytest.approx(5)


def test_a_horizon_that_the_log_cannot_reach():
    with pytest.raises(InputError, match=r"logged for 5 steps.*up to 5"):
        load(steady_log(40, cut=5), horizon=6)
    with pytest.raises(InputError, match="no meaning when `gamma` is 0"):
        load(steady_log(40, cut=5), horizon=3, gamma=0)


def test_history_matches_shifted_columns():
    log = mixed_log()
    states = load(log, state=["x1", "plan"], history=2).log.states.to_pandas()
    found = states.assign(x1=states.x1.round(4)).set_index("x1").loc[log.x1]
    for lag in (1, 2):
        shifted = log.groupby("episode_id").shift(lag)
        for name in ("x1", "reward", "action"):
            np.testing.assert_allclose(
                found[f"{name}_lag{lag}"].astype(float), shifted[name], 0, 1e-5
            )
        assert found[f"plan_lag{lag}"].astype("str").equals(shifted.plan.set_axis(found.index))


def test_history_reaches_explicit_next_states_and_stops_at_gaps():
    log = steady_log(3, cut=20).assign(x=lambda f: f.step, next_x=lambda f: f.x + 1).drop(index=5)
    problem = load(log, history=2)
    found = problem.log
    states = found.states.to_pandas().round()
    after = states.iloc[found.next_state]
    assert (after.x_lag1.to_numpy() == states.x.to_numpy()[found.state]).all()
    assert (after.action_lag1.astype(int).to_numpy() == found.action).all()
    assert problem.counts["rows_without_history"] == 2
    assert states.x_lag2.iloc[found.state].isna().sum() == 3 * 2


def test_history_mends_a_state_that_is_not_markov():
    log = steady_log(300, cut=30).assign(x=0)
    log["reward"] = log.groupby("episode_id").action.shift(fill_value=0)
    assert tabular_value(load(log, "constant:1")) == pytest.approx(5, abs=0.4)
    assert tabular_value(load(log, "constant:1", history=1)) == pytest.approx(9)


def test_a_policy_sees_the_named_columns_alone():
    seen = []
    load(steady_log(9, cut=9), lambda s: seen.append([*s]) or s.x, history=1, horizon=5)
    assert seen == [["x"]]
