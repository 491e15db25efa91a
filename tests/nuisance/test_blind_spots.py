"""Logs on which the learners could share a blind spot, and the parts that prevent it."""

import numpy as np
import pandas as pd
import pytest
import torch
from exact import tabular_sample
from hypothesis import given
from hypothesis import strategies as st
from sample_logs import load, quick
from scipy.special import expit

import d2ope
from d2ope.core.transitions import StateColumn, States
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.features.relevance import idle_columns
from d2ope.nuisance.kernel import KernelCritic, LaplacianKernel
from d2ope.nuisance.moments import Parts
from d2ope.nuisance.propensities.cell_counts import Taken, fit_cell_counts
from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import Circle
from d2ope.study.simulators.environments import Gymnasium
from d2ope.util.arrays import subsample_indices


def test_the_kernel_alone_turns_constant_weights_into_the_circles_exact_ones():
    circle = Circle()
    sample = tabular_sample(circle, 400, 50, 0)
    ratio, encoder = 2 * sample.target_probability, Encoder.fit(sample.states[sample.state])
    kernel = KernelCritic().unsolved(sample, encoder, 0, frozenset())
    fitted = kernel.solved(kernel.moments(sample, 20 * ratio, ratio, Parts.in_runs(sample)))
    weights = (20 + fitted(sample.states[sample.state])) * ratio
    exact = TabularNuisances.exact(circle, np.full((3, 2), 1 / 6)).weights(sample)
    assert weights == pytest.approx(exact, rel=0.08)


def test_the_kernel_is_that_of_flags_for_every_level():
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.normal(size=300), rng.integers(200, size=300)])
    levels = tuple(map(str, range(200)))
    states = States(values.astype("f"), (StateColumn("x"), StateColumn("id", levels=levels)))
    encoder = Encoder.fit(states)
    kernel = LaplacianKernel.among(states, encoder, 300, rng)
    points = np.column_stack([encoder(states)[:, 0], np.eye(200)[values[:, 1].astype(int)]])
    naive = torch.cdist(*[torch.tensor(points)] * 2).sort(dim=1)[0].numpy()
    assert kernel.distances(states).sort(dim=1)[0].numpy() == pytest.approx(naive, abs=3e-3)


def test_mountain_car_whose_value_the_learned_features_cannot_express():
    task, truth = Gymnasium("MountainCar-v0"), -71.35  # From 10,000 rollouts.
    found = d2ope.evaluate(task.log(50, 0), "columns:pi_*", "x*", 0.99, repeats=1)
    assert abs(found.estimate - truth) < 3 * found.std_error < 4


@pytest.mark.parametrize("stores", [40, 300])
def test_a_confounder_with_many_levels_is_adjusted_for(stores):
    rng = np.random.default_rng(0)
    quality, store = rng.normal(size=stores), rng.integers(stores, size=4000)
    action = rng.random(4000) < expit(1.2 * quality[store]).clip(0.1, 0.9)
    log = pd.DataFrame({"store": [f"s{at}" for at in store], "action": action.astype(int)})
    log["reward"] = quality[store] + rng.normal(size=4000)
    policies = {"none": "constant:0", "all": "constant:1"}
    (lift,) = d2ope.compare(log, policies, "store", 0, repeats=1).comparisons
    assert abs(lift.estimate) < 3 * lift.std_error < 0.25


def test_counts_that_leave_a_row_out_equal_counts_without_that_row():
    rng = np.random.default_rng(0)
    cell, even = rng.integers(5, size=200), np.full((200, 3), 1 / 3)
    actions = np.where(rng.random(200) < 0.8, cell % 3, rng.integers(3, size=200))
    states = States(cell[:, None].astype("f"), (StateColumn("x"),))
    taken = Taken(actions, np.ones(200), np.arange(200))
    (counts,) = fit_cell_counts(states, taken, even)
    others = np.bincount(actions[1:][cell[1:] == cell[0]], minlength=3)
    dirichlet = (others + counts.strength / 3) / (others.sum() + counts.strength)
    assert counts(states, even, taken)[0] == pytest.approx(dirichlet)
    assert (
        list(fit_cell_counts(states, taken._replace(action=rng.permutation(actions)), even)) == []
    )


@given(st.integers(2, 12), st.integers(0, 99))
def test_a_subsample_sees_every_step_whatever_the_episodes_length(length, seed):
    rows = subsample_indices(length * 2000, 2000, seed)
    assert (np.diff(rows) > 0).all()
    assert np.bincount(rows % length, minlength=length) == pytest.approx(2000 / length, rel=0.35)


def test_a_log_whose_episodes_are_as_long_as_the_encoders_stride_would_be(monkeypatch):
    monkeypatch.setattr("d2ope.nuisance.features.encoding.ROWS_FOR_QUANTILES", 1000)
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(2000, 5))
    x = rng.normal(size=(2000, 1)) + np.cumsum(1 + action, axis=1) - 1 - action
    episode, step = np.divmod(np.arange(10_000), 5)
    log = pd.DataFrame({"episode_id": episode, "step": step, "x": x.ravel(), "propensity": 0.5})
    log = log.assign(action=action.ravel(), reward=0.1 * log.x**2 + rng.normal(size=10_000))
    result = quick(log, "constant:1", "x", 1, horizon=5)
    assert abs(result.estimate - 12.5) < 3 * result.std_error < 1.5


def test_the_kernel_leaves_out_only_the_columns_that_nothing_is_linked_to():
    rng, days = np.random.default_rng(0), []
    moved, paid = rng.normal(size=(2, 300))
    for step in range(15):
        wind, habit, taste, noise = rng.normal(size=(4, 300))
        action = 1 * (rng.normal(size=300) < habit)
        state = {"moved": moved, "paid": paid, "wind": wind, "habit": habit, "taste": taste}
        state |= {"noise": noise, "label": rng.choice(list("abc"), 300)}
        reward = paid + taste * (2 * action - 1) + rng.normal(size=300)
        decided = {"episode_id": range(300), "step": step, "action": action, "reward": reward}
        days.append(pd.DataFrame(state | decided))
        moved, paid = 0.5 * moved + action - 0.5, 0.5 * paid + wind
    log = load(pd.concat(days), state=list(state)).log
    assert {log.states.columns[at].name for at in idle_columns(log)} == {"noise", "label"}
