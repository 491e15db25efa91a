"""Sampling weights and missing rewards, against known values and plain runs."""

import numpy as np
import pytest
from business_logs import is_near, offers, two_stage_trial, visits
from sample_logs import assert_same, codes, load, quick, with_next
from scipy.special import expit

import d2ope
from d2ope import InputError

TRIAL = two_stage_trial()
BLANKED = TRIAL.assign(reward=TRIAL.reward.mask(TRIAL.is_lost)).drop(columns="is_lost")


def sampled(log, is_sure, by=None, chance=0.2):
    """All the rows that are sure, and some of the rest."""
    luck = np.random.default_rng(0).random(len(log))[slice(None) if by is None else log[by]]
    return log.assign(w=np.where(is_sure, 1, 1 / chance))[is_sure | (luck < chance)]


@pytest.mark.parametrize("drop", [[], ["propensity"]])
def test_clicks_with_most_other_rows_dropped(drop):
    log = offers(12_000)
    log["reward"] = np.random.default_rng(1).random(len(log)) < expit(log.action - 3)
    kept = sampled(log, log.reward, chance=0.1).drop(columns=drop)
    found = d2ope.compare(
        kept, {"on": "constant:1", "now": "logged"}, "x", 0, weight="w", folds=2, repeats=1
    )
    assert is_near(found.results[0], expit(-2))
    assert is_near(found.comparisons[0], (expit(-2) - expit(-3)) / 2)
    assert found.comparisons[0].decision == "better"
    assert found.comparisons[0].verdict == "ok"


def test_episodes_sampled_by_what_they_earned():
    log = visits(800, steps=6)
    kept = sampled(log, log.groupby("episode_id").reward.transform("sum") > 5, "episode_id")
    assert is_near(quick(kept, "constant:1", "x", 0.5, weight="w"), 2)
    assert not is_near(quick(kept, "constant:1", "x", 0.5), 2)


def test_rows_sampled_with_their_next_states():
    log = with_next(visits(600, steps=10), ["x"]).dropna()
    found = quick(sampled(log, log.reward > 1.5), "constant:1", "x", 0.5, weight="w")
    assert is_near(found, 2)
    assert found.verdict == "ok"


def test_equal_weights_and_nothing_missing_are_the_plain_log():
    log = visits(30, leaving=0.1)
    assert_same(load(log.assign(w=7), weight="w"), load(log))
    assert_same(load(log, missing_rewards="at_random"), load(log))


def test_nearly_equal_weights_give_nearly_the_plain_answer():
    log = visits(60)
    found = quick(log.assign(w=1 + 1e-9 * log.episode_id), "constant:1", "x", 0.5, weight="w")
    plain = quick(log, "constant:1", "x", 0.5)
    assert found.estimate == pytest.approx(plain.estimate, abs=0.05 * plain.std_error)
    assert found.std_error == pytest.approx(plain.std_error, rel=0.02)


def test_a_weight_of_zero_leaves_the_row_out():
    log = offers(100)
    assert len(load(log.assign(w=log.index >= 30), gamma=0, weight="w").log) == 70


@pytest.mark.parametrize(
    ("value", "complaint"),
    [(-1, "not negative"), (np.nan, "needs its weight"), (2, "Sample whole episodes")],
)
def test_a_bad_weight_is_named(value, complaint):
    log = visits(10).assign(w=1.0)
    log.loc[4, "w"] = value
    with pytest.raises(InputError, match=f"'w' is .* row 5 .*{complaint}"):
        load(log, weight="w")


def test_a_blank_reward_is_an_error_that_offers_the_option():
    with pytest.raises(InputError, match=r'`missing_rewards` to "zero".*"at_random"'):
        load(BLANKED, gamma=1)
    assert_same(load(BLANKED, gamma=1, missing_rewards="zero"), load(BLANKED.fillna(0), gamma=1))


def test_outcomes_missing_at_random_give_the_true_value():
    found = quick(BLANKED, "constant:1", ["step", "x"], 1, missing_rewards="at_random")
    assert is_near(found, 1.5)
    assert (found.verdict, found.diagnostics["transitions"]) == ("ok", len(TRIAL))


def test_dropouts_that_are_marked_as_cut_short_are_missing_outcomes_too():
    cut = BLANKED.assign(terminated=TRIAL.terminated & ~TRIAL.is_lost, truncated=TRIAL.is_lost)
    log = load(cut, gamma=1, missing_rewards="at_random").log
    assert (np.sum(log.discount == 0), np.sum(~log.reward_is_seen)) == (1200, TRIAL.is_lost.sum())


def test_what_cannot_honour_an_option_gives_no_number():
    log = offers(300).assign(w=lambda f: 1 + (f.x > 0))
    found = quick(
        log, "uniform", "x", 0, weight="w", also=["pdis_bernstein", "drl"], reward_range=(-9, 9)
    )
    assert {one.estimator for one in found.estimates} == {"debiased", "fqe", "drl"}
    assert {"estimator_left_out", "no_finite_sample_bound"} <= codes(found)


def test_the_options_work_together():
    """Each episode earns 1 + 2 * 0.5 a decision, over waits of 1 or 3 days."""
    log, rng = visits(700, steps=8, delay=0.5), np.random.default_rng(5)
    log = log.assign(
        group=log.episode_id % 2, cost=log.action + rng.normal(size=len(log)), can_1=True
    )
    log = sampled(log, log.groupby("episode_id").reward.transform("sum") > 9, "episode_id", 0.5)
    log["reward"] = log.reward.mask(rng.random(len(log)) < expit(log.x - 1))
    found = d2ope.compare(
        log,
        {"on": "constant:1", "now": "logged"},
        ["x", "group"],
        0.6,
        step="day",
        discount_per=1,
        weight="w",
        missing_rewards="at_random",
        available="can_*",
        outcomes=["cost"],
        minimize="cost",
        segments="group",
        propensity=0.5,
        folds=2,
        repeats=1,
    )
    decisions = 1 / (1 - (0.6 + 0.6**3) / 2)
    on = found.results[0]
    assert all(is_near(one, 2 * decisions) for one in (on, *on.segments))
    assert is_near(on.outcomes["cost"], decisions)
    assert (found.comparisons[0].decision, found.outcomes["cost"].comparisons[0].decision) == (
        "better",
        "worse",
    )
