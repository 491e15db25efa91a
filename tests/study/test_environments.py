import numpy as np
import pytest

from d2ope import InputError
from d2ope.study.plan import make_simulator


def made(name, folder=None, **options):
    return make_simulator(f"gymnasium:{name}", options, folder)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FrozenLake-v1", {"gamma": 0.9}),
        ("Taxi-v4", {"gamma": 0.9}),
        ("CartPole-v1", {"gamma": 0.9, "rollouts": 500}),
        ("Blackjack-v1", {"gamma": 0.9, "rollouts": 1000}),
        ("Pendulum-v1", {"gamma": 0.7, "steps": 25, "action_steps": 5, "rollouts": 500}),
    ],
)
def test_the_logs_returns_match_the_logging_value_and_its_columns_the_target(name, options):
    task = made(name, **options)
    log = task.log(400, 0)
    returns = (log.reward * task.gamma**log.step).groupby(log.episode_id).sum()
    assert returns.mean() == pytest.approx(task.logging_value(), abs=5 * returns.sem())
    assert task.target(log[:200]) == pytest.approx(log[:200].filter(like="pi_").to_numpy())
    assert task.log(2, 5).equals(task.log(2, 5))


def test_the_controller_for_frozen_lake_without_ice_takes_the_shortest_path():
    task = made("FrozenLake-v1", gamma=0.9, target_epsilon=0, is_slippery=False)
    assert task.true_value() == pytest.approx(0.9**5)


def test_a_users_controller_is_used_and_the_time_limit_is_lifted(tmp_path):
    (tmp_path / "idle_rule.py").write_text("def coast(observation):\n    return 1\n")
    task = made("MountainCar-v0", tmp_path, controller="python:idle_rule:coast", logging_epsilon=0)
    log = task.log(1, 0)
    assert (len(log), set(log.action), np.any(log.terminated)) == (400, {1}, False)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Pendulum-v1", {}, "set `action_steps`"),
        ("MountainKar-v0", {}, "cannot make 'MountainKar-v0'"),
        ("Taxi-v4", {"gamma": 1}, "`gamma` below 1"),
    ],
)
def test_an_environment_that_cannot_serve_is_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        made(name, **options)
