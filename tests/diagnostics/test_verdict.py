"""Logs that cannot tell, through the default models."""

import numpy as np
import pandas as pd
import pytest

import d2ope
from d2ope.diagnostics import assumptions
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.simulators import CartPole, Circle, Diabetes, Shifting
from d2ope.study.simulators.environments import Gymnasium

QUICK = {"folds": 2, "repeats": 1}
PENDULUM = Gymnasium("Pendulum-v1", gamma=0.98, steps=200, action_steps=5)


def codes(result):
    return {finding.code: finding.severity for finding in result.findings}


def run(task, log, **options):
    arguments = {"policy": task.target, "reference": task.reference(), **QUICK, **options}
    return d2ope.evaluate(log, state=task.state, gamma=task.gamma, **arguments)


@pytest.mark.parametrize(
    ("flaw", "code"),
    [("gap", "unsupported_actions"), ("far", "far_starts"), ("stubborn", "unsupported_actions")],
)
def test_hopeless_logs_are_unreliable(flaw, code):
    task = Shifting(flaw)
    result = run(task, task.log(20, 0).drop(columns="propensity"))
    assert (result.verdict, codes(result)[code]) == ("unreliable", "unreliable")


def test_the_same_task_without_a_flaw_is_ok():
    assert run(Shifting(), Shifting().log(20, 0).drop(columns="propensity")).warnings == []


def test_an_action_that_the_log_never_takes_is_named():
    def policy(states):
        return pd.DataFrame({0: 0.4, 1: 0.4, 7: 0.2}, index=states.index)

    result = run(Circle(), Circle().log(30, 0), policy=policy)
    assert result.verdict == "unreliable"
    assert "7 (20.0%)" in result.warnings[0]


def test_a_tiny_log_is_unreliable():
    assert codes(run(Circle(), Circle(steps=6).log(5, 0)))["small_effective_sample"] == "unreliable"


def bandit(rows, click_rate, seed=0):
    rng = np.random.default_rng(seed)
    action = (rng.random(rows) < 0.2).astype(int)
    clicks = (rng.random(rows) < click_rate).astype(float)
    return pd.DataFrame(
        {
            "x": rng.integers(3, size=rows),
            "action": action,
            "reward": clicks,
            "propensity": np.where(action, 0.2, 0.8),
        }
    )


@pytest.mark.parametrize("clicks", [0, 1])
def test_rare_rewards_get_a_floor_under_the_error_and_a_warning(clicks):
    log = bandit(3000, 0.01)
    log.loc[log.action == 1, "reward"] *= log[log.action == 1].reward.cumsum() <= clicks
    result = d2ope.evaluate(log, "constant:1", "x", 0, **QUICK)
    weights = log.action / 0.2
    assert result.std_error == pytest.approx(
        np.sqrt((weights**2).mean() * log.reward.var() / 3000), rel=0.1
    )
    assert codes(result) == {"rare_rewards": "caution"}


def test_wrong_propensities_show_in_the_weights():
    log = bandit(3000, 0.5)
    result = d2ope.evaluate(
        log.assign(propensity=log.propensity / 2), "constant:1", "x", 0, **QUICK
    )
    assert codes(result)["weight_mass"] == "unreliable"


def measured(task, log, state):
    problem = load_problem(
        log, LogSpec(state=state), {"p": "uniform"}, task.gamma, task.reference()
    )
    return assumptions.measure(problem.log, 0)


@pytest.mark.parametrize(
    "task", [Diabetes(), CartPole(2), Shifting(), Circle(), PENDULUM], ids=type
)
def test_sound_logs_pass_the_checks_of_assumptions(task):
    figures = measured(task, task.log(20, 0), task.state)
    assert not figures.pop("reward_tail_shape") > 0.3
    assert max(figures.values()) < 0.03


@pytest.mark.parametrize(
    ("task", "state"), [(Diabetes(), ["*_now"]), (CartPole(2), ["position", "angle"])], ids=str
)
def test_a_state_with_parts_missing_is_not_markov(task, state):
    assert measured(task, task.log(20, 0), state)["markov_gain"] > 0.05


def test_propensities_that_depend_on_something_hidden_are_noticed():
    log = Circle().log(20, 0)
    log["propensity"] = np.random.default_rng(0).choice([0.1, 0.9], len(log))
    assert measured(Circle(), log, ["x0"])["propensity_unexplained"] == pytest.approx(
        np.log(3), rel=0.05
    )
