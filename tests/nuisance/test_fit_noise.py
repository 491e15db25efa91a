"""On a large log, the noise in the fits can outgrow that of the held-out rows."""

import numpy as np
import pytest
from exact import tabular_sample
from sample_logs import quick

import d2ope
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.kernel import KernelCritic
from d2ope.study.simulators import CartPole, Circle


def test_the_pulls_show_how_far_other_training_rows_move_the_estimate():
    circle, critic = Circle(), KernelCritic(max_rows=2000, ridges=(1.0, 0.3))
    held_out = tabular_sample(circle, 20, 50, 999)
    states = held_out.states[held_out.state]
    residual = states.values[:, 0] - states.values[:, 0].mean()
    found = []
    for seed in range(100):
        sample = tabular_sample(circle, 80, 50, seed)
        ratio, encoder = 2 * sample.target_probability, Encoder.fit(sample.states[sample.state])
        fitted = critic.fit(sample, encoder, 20 * ratio, ratio, np.random.default_rng(seed))
        found.append(residual @ fitted(states) / len(states))
    estimates, _, *pulls = np.transpose(found)
    assert np.sqrt(np.square(pulls).sum(axis=0).mean()) == pytest.approx(estimates.std(), rel=0.25)


def test_a_small_log_gets_no_allowance():
    task = CartPole(temperature=2.0)
    result = quick(task.log(10, 0), "columns:pi_*", task.state, task.gamma)
    assert result.diagnostics["fit_noise"] == 0


def test_a_large_log_of_crashes_that_the_policy_would_avoid():
    task, truth = CartPole(temperature=2.0), 48.22  # From 40,000 rollouts.
    log, starts = task.log(2000, 101), task.reference()
    result = d2ope.evaluate(log, "columns:pi_*", task.state, task.gamma, reference=starts, seed=101)
    assert result.lower < truth < result.upper < result.lower + 2
    assert result.diagnostics["fit_noise"] > result.std_error / 2
