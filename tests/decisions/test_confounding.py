"""Robustness to a hidden confounder, against figures that can be worked out."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import JOB, run_in_process, small_log, write_job
from scipy.special import expit

import d2ope
from d2ope.decisions.confounding import strength_for
from d2ope.warehouse.stored import stored_run

ARMS = {"never": "constant:0", "always": "constant:1"}
FEW_FITS = {"folds": 2, "repeats": 1}


def trial(effect=0.5, pull=0.0, rows=4000):
    """The noise has a standard deviation of 2. u is ±1, and adds itself to the reward."""
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=rows), rng.choice([-1, 1], rows)
    action = 1 * (rng.random(rows) < expit(pull * u))
    reward = x + u + effect * action + 2 * rng.normal(size=rows)
    return pd.DataFrame({"x": x, "u": u, "action": action, "reward": reward})


def lift_in(log, policies=ARMS, **options):
    return d2ope.compare(log, policies, ["x", "u"], 0, **FEW_FITS | options).lift("always")


def scale_behind(lift, room):
    return room * math.sqrt(1 - lift.robustness) / lift.robustness


@given(st.floats(1e-6, 0.999), st.floats(1e-6, 1e6))
def test_the_strength_undoes_the_bound(strength, scale):
    bias = scale * strength / math.sqrt(1 - strength)
    assert strength_for(bias, scale) == pytest.approx(strength)


@pytest.mark.parametrize(
    ("policies", "nu"), [(ARMS, 2), ({"now": "logged", "always": "constant:1"}, 1)]
)
def test_in_a_fair_trial_the_scale_is_sigma_times_nu(policies, nu):
    """The weights differ by ±2 between the arms, and by ±1 from the log's."""
    lift = lift_in(trial(), policies)
    assert scale_behind(lift, lift.lower) == pytest.approx(2 * nu, rel=0.06)
    assert f"account for {lift.robustness:.1%}" in lift.message


def test_it_measures_to_the_line_that_the_decision_rests_on():
    worse, within = lift_in(trial(-0.5)), lift_in(trial(-0.5), margin=1)
    assert (worse.decision, within.decision) == ("worse", "no_worse")
    assert scale_behind(worse, -worse.upper) == pytest.approx(
        scale_behind(within, within.lower + 1)
    )
    cost = lift_in(trial(-0.5), minimize="reward")
    assert (cost.decision, cost.robustness) == ("better", pytest.approx(worse.robustness))


def test_it_is_0_if_nothing_was_decided_and_empty_with_logged_propensities():
    assert lift_in(trial(0)).robustness == 0
    known = lift_in(trial(), propensity=0.5, yardstick=True)
    assert (known.robustness, known.yardstick) == (None, None)
    assert "propensities are the ones really used" in known.message


def test_in_sequence_the_two_policies_bounds_add_up():
    """Actions do not move the state, so each weight is 2 / (1 - γ) in half of the rows."""
    log = trial().assign(episode_id=np.arange(4000) // 20, step=np.arange(4000) % 20)
    lift = d2ope.compare(log, ARMS, ["x", "u"], 0.5, **FEW_FITS).lift("always")
    sigma = math.sqrt(4 + 0.25 * 2)
    assert scale_behind(lift, lift.lower) == pytest.approx(2 * sigma * 8**0.5, rel=0.15)


def test_the_yardstick_finds_a_planted_columns_strength():
    chance = expit(0.8)
    of_u = 4 * chance * (1 - chance)
    of_reward, of_weights = of_u / (4 + of_u), 1 - of_u
    truth = strength_for(math.sqrt(of_reward * of_weights / (1 - of_weights)), 1)
    lift = lift_in(trial(pull=0.8), yardstick=True)
    assert lift.yardstick_column == "u"
    assert 1 / 1.5 < lift.yardstick / truth < 1.5
    assert "the strongest column of the state, 'u'" in lift.message


def test_it_is_stored_and_read_back_with_the_profile_and_q(tmp_path):
    small_log()[["x", "pi_0", "pi_1"]][:2].to_csv(tmp_path / "points.csv", index=False)
    text = 'q_at = "points.csv"\n' + JOB.replace('["x"]', '["x"]\nsegments = "x:0"')
    text += 'now = "logged"\n[compare]\nyardstick = true\n[estimator]\nfolds = 2\nrepeats = 1\n'
    run = run_in_process(write_job(tmp_path, text, small_log(80)))
    read = stored_run(tmp_path / "warehouse.duckdb", None, None, 0)
    assert run.comparisons[0].robustness > 0
    assert run.comparisons[0].yardstick_column == "x"
    assert (read.comparisons, read.segment_comparisons) == (
        run.comparisons,
        run.segment_comparisons,
    )
    assert read.results[0].profile == run.results[0].profile
    assert len(run.results[0].q_values) == 4
    assert [(q.row, q.action, q.upper) for q in read.results[0].q_values] == [
        (q.row, str(q.action), q.upper) for q in run.results[0].q_values
    ]
