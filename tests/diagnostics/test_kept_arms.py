"""A short test in which each member keeps one arm, valued for the long run."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from business_logs import is_near
from diagnostics.test_experiments import ARMS, lift, of_policy, surveyed
from experiment_logs import gym_lift, gym_test
from large_logs import as_large, in_parts
from sample_logs import assert_same, codes, finding, load, quick

import d2ope
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

GAMMA = 0.85
LOG = gym_test()
IS_FIRST = LOG.step == 0


@cache
def compared(seed):
    policies = ARMS | {"as it was": "logged"}
    return d2ope.compare(
        gym_test(seed=seed), policies, "x", GAMMA, baseline="off", folds=2, repeats=1
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_long_run_lift_is_found(seed):
    found = compared(seed).lift("on")
    assert (found.verdict, found.decision) == ("ok", "better")
    assert is_near(found, gym_lift(GAMMA), 3)
    assert not is_near(found, gym_lift(GAMMA, weeks=6), 3)


def test_logged_keeps_each_member_in_their_arm():
    found = compared(0).lift("as it was")
    assert found.verdict == "ok"
    assert is_near(found, gym_lift(GAMMA) * LOG.action.mean(), 3)


@pytest.mark.parametrize("later", [1.0, np.nan])
def test_the_later_rows_propensity_makes_no_difference(later):
    problem = load(LOG.assign(propensity=LOG.propensity.where(IS_FIRST, later)))
    assert_same(problem, load(LOG))
    assert codes(problem) == {"arms_are_kept"}


@pytest.mark.parametrize("keys", [{"history": 1}, {"propensity": None}])
def test_a_holdout_with_history_or_with_no_propensities(keys):
    log = gym_test(members=1000, share=0.9)
    found = lift(log.drop(columns=keys.keys() & {"propensity"}), GAMMA, **keys)
    assert found.verdict == "ok"
    assert is_near(found, gym_lift(GAMMA), 3)


def test_the_arm_in_the_state_is_set_aside_only_if_it_was_left_to_chance():
    log, state = LOG.assign(plan=LOG.action.map({0: "basic", 1: "plus"})), ["x", "plan"]
    assert "names the arm: 'plan'" in finding(load(log, state=state), "arms_are_kept").message
    found = lift(log, GAMMA, state)
    assert found.verdict == "ok"
    assert is_near(found, gym_lift(GAMMA), 3)
    for by_rule in (log.drop(columns="propensity"), log.assign(propensity=1.0)):
        assert of_policy(by_rule, GAMMA, state)["unsupported_actions"].severity == "unreliable"


def test_a_few_members_who_were_moved_do_not_hide_the_design():
    moved = LOG.action ^ ((LOG.episode_id < 5) & (LOG.step > 2))
    assert "arms_are_kept" in codes(load(LOG.assign(action=moved)))
    assert "arms_are_kept" not in codes(load(LOG.assign(action=moved ^ (LOG.step == 4))))


def test_a_stated_split_is_checked_on_the_first_rows():
    assert not of_policy(gym_test(share=0.9), GAMMA)
    assert "sample_ratio_mismatch" in of_policy(gym_test(share=0.7), GAMMA, propensity=0.5)


def test_a_window_that_lacks_the_first_row_does_not_take_the_arm_for_certain():
    log = LOG.assign(propensity=LOG.propensity.where(IS_FIRST, 1.0))
    decided = ((log.episode_id >= 100) | (log.step > 1)).to_numpy()
    problem = load_problem(log, LogSpec(state="x"), ARMS, GAMMA, decided=decided)
    known = problem.log.known_propensity
    assert (np.isnan(known).sum(), set(known[~np.isnan(known)])) == (300, {0.5})


def test_a_policy_may_choose_the_arm_by_what_stays_fixed():
    log = LOG.assign(is_new=LOG.episode_id % 2)
    by_kind, by_visits = (
        quick(log, f"sql:if({condition}, 1, 0)", ["x", "is_new"], GAMMA)
        for condition in ("is_new = 1", "x < 0")
    )
    assert by_kind.verdict == "ok"
    assert is_near(by_kind, gym_lift(GAMMA) / 2, 3)
    assert finding(by_visits, "switches_arms").severity == "unreliable"


@pytest.mark.parametrize("seed", range(3))
def test_a_novelty_that_wears_off_is_seen_before_any_fit(seed):
    found = surveyed(gym_test(novelty=0.8, seed=seed), GAMMA)["effect_changes_with_steps"]
    assert "Under action 1, the later steps earn about 0." in found.message
    assert " less " in found.message


def test_only_the_arm_that_changes_is_doubted():
    off, on = d2ope.compare(gym_test(novelty=1), ARMS, "x", GAMMA, folds=2, repeats=1).results
    assert (off.verdict, "effect_changes_with_steps" in codes(on)) == ("ok", True)


def test_a_curved_reward_is_no_change():
    log = gym_test(members=3000)
    assert not surveyed(log.assign(reward=log.reward + log.x**2 + (log.x > 1)), GAMMA)


def test_importance_sampling_counts_the_one_draw():
    found = quick(LOG, "constant:1", "x", GAMMA, also="pdis_bernstein")
    (own,) = (one for one in found.estimates if one.estimator == "pdis_bernstein")
    used = LOG[LOG.step < 5]
    by_hand = np.sum(used.action / 0.5 * GAMMA**used.step * used.reward) / IS_FIRST.sum()
    assert own.estimate == pytest.approx(by_hand)


def test_a_large_log_and_a_reference(monkeypatch, tmp_path):
    as_large(monkeypatch)
    starts = pd.DataFrame({"x": np.linspace(-1, 1, 21)})
    found = lift(in_parts(LOG, tmp_path / "log"), GAMMA, reference=starts)
    assert found.verdict == "ok"
    assert is_near(found, gym_lift(GAMMA), 3)
