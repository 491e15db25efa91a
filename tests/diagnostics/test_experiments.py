"""Faults of experiments' exports: each is named, its remedy works, and its sound twin passes."""

import json

import numpy as np
import pandas as pd
import pytest
from business_logs import is_near, offers, visits
from diagnostics.test_meaning import in_database
from experiment_logs import (
    clinics,
    gym_members,
    gym_test,
    joined_to_devices,
    late_payments,
    lessons,
    ovens,
    rides,
    rollout,
    signups,
)
from large_logs import as_large, in_parts
from sample_logs import codes, finding, load, quick
from scipy.stats import ttest_ind

import d2ope
from d2ope.pipeline.survey import survey_log, survey_policies

ARMS = {"off": "constant:0", "on": "constant:1"}


def surveyed(log, gamma=0, state="x", **keys):
    """What `check` finds of the log itself, by code."""
    return {one.code: one for one in survey_log(load(log, state=state, gamma=gamma, **keys))}


def of_policy(log, gamma=0, state="x", **keys):
    problem = load(log, "constant:1", state, gamma, **keys)
    return {one.code: one for one in survey_policies(problem)["new"].findings}


def lift(log, gamma=0, state="x", **keys):
    return d2ope.compare(log, ARMS, state, gamma, folds=2, repeats=1, **keys).lift("on")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("keys", [{}, {"episode": "visitor"}, {"unit": "visitor"}])
@pytest.mark.parametrize("digits", [9, 0])
def test_copies_from_a_join_are_found_whether_or_not_the_id_is_named(seed, keys, digits):
    log = signups(seed=seed).round({"x": digits})
    assert surveyed(joined_to_devices(log, seed), **keys).keys() == {"copied_rows"}
    assert not surveyed(log, **keys)


def test_rows_that_repeat_by_chance_are_no_copies():
    log = signups().drop(columns="visitor").round({"x": 2})
    assert not surveyed(log)
    assert not surveyed(log.assign(reward=log.x * log.action, arm_name=log.action.astype(str)))
    shown = rides(more=0)
    clicks = np.random.default_rng(0).random(len(shown)) < 0.02
    assert not surveyed(shown.assign(reward=clicks), episode="rider")


def test_copies_are_found_in_a_large_log(monkeypatch, tmp_path):
    as_large(monkeypatch)
    parts = in_parts(joined_to_devices(signups()), tmp_path / "log")
    assert "copied_rows" in surveyed(parts, episode="visitor")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("keys", [{}, {"episode": "rider"}, {"unit": "rider"}])
def test_an_action_that_changes_the_number_of_rows(seed, keys):
    assert "rows_depend_on_action" in surveyed(rides(seed=seed), **keys)
    assert "rows_depend_on_action" not in surveyed(rides(more=0, seed=seed), **keys)


def test_one_row_for_each_unit_gives_the_gain_that_the_rows_hid():
    log = rides()
    by_row = lift(log, episode="rider")
    assert (by_row.decision, by_row.verdict) == ("worse", "caution")
    assert "for one row of the log" in by_row.message
    firsts = dict.fromkeys(("x", "action", "propensity"), "first")
    by_rider = lift(log.groupby("rider").agg(firsts | {"reward": "sum"}))
    assert by_rider.verdict == "ok"
    assert is_near(by_rider, 3.6 * 11 - 3 * 12)


def test_customers_that_keep_one_arm_are_not_memorised():
    log = rides(more=0)
    estimated, known = (lift(one, episode="rider") for one in (log.drop(columns="propensity"), log))
    assert estimated.verdict == known.verdict == "ok"
    assert estimated.std_error < 1.25 * known.std_error


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("history", [0, 1])
def test_an_outcome_on_every_row(seed, history):
    keys = {"gamma": 1, "state": ["x", "step"], "history": history}
    assert "outcome_on_every_row" in surveyed(lessons(seed=seed), **keys)
    assert not surveyed(lessons(repeated=False, seed=seed), **keys)


def test_an_outcome_on_every_row_is_not_blamed_on_the_state():
    found = quick(lessons(), "constant:1", ["x", "step"], 1)
    assert codes(found) == {"outcome_on_every_row"}
    assert is_near(lift(lessons(repeated=False), 1, ["x", "step"]), 2.0)


def test_a_constant_fee_is_no_outcome():
    log = visits()
    assert not surveyed(log.assign(reward=5 + log.episode_id % 3), 0.9)
    arm = log.episode_id % 2
    assert not surveyed(log.assign(action=arm, reward=5 - arm), 0.9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [6, 16])
def test_arms_drawn_for_groups_that_are_not_named(seed, count):
    found = surveyed(clinics(count, seed=seed))["unnamed_clusters"]
    assert "set `unit` to 'clinic'" in found.message
    assert not surveyed(clinics(count, spread=0, seed=seed))


@pytest.mark.parametrize("role", ["unit", "episode"])
@pytest.mark.parametrize("count", [3, 8])
def test_an_arm_with_one_group_gives_no_decision(role, count):
    log = clinics(count)
    log["action"] = (log.clinic == 100).astype(int)
    assert lift(log, **{role: "clinic"}).decision == "no_decision"
    assert "too_few_groups" in of_policy(log, **{role: "clinic"})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("role", ["unit", "episode"])
@pytest.mark.slow
def test_a_few_groups_get_about_the_interval_of_a_t_test_on_their_means(seed, role):
    log = clinics(8, seed=seed)
    means = log.assign(left=log.reward - 0.5 * log.x).groupby(["action", "clinic"]).left.mean()
    by_hand = ttest_ind(means[1], means[0]).confidence_interval()
    found = d2ope.compare(log, ARMS, "x", 0, **{role: "clinic"}).lift("on")
    assert found.verdict == "ok"
    assert found.lower < 0 < found.upper
    assert 0.9 < (found.upper - found.lower) / (by_hand.high - by_hand.low) < 1.6


def test_a_value_rests_on_the_groups_of_its_own_arm():
    log = clinics(8)
    log["action"] = (log.clinic > 102).astype(int)
    off, on = d2ope.compare(log, ARMS, "x", 0, unit="clinic").results
    assert off.verdict == on.verdict == "ok"
    assert [round(one.diagnostics["degrees_of_freedom"]) for one in (off, on)] == [2, 4]


def test_a_large_log_keeps_a_few_groups_whole_too(monkeypatch, tmp_path):
    log = clinics(6, rows=3000)
    small = lift(log, unit="clinic")
    as_large(monkeypatch)
    large = lift(in_parts(log, tmp_path / "log"), unit="clinic")
    assert large.verdict == "ok"
    assert large.std_error == pytest.approx(small.std_error, rel=0.5)


def test_naming_enough_groups_widens_the_interval():
    unnamed, named = lift(clinics(24)), lift(clinics(24), unit="clinic")
    assert unnamed.decision == "no_decision"
    assert named.std_error > 3 * unnamed.std_error
    assert is_near(named, 0)


def test_what_the_action_brought_about_is_no_group():
    log = offers()
    opened = np.where(log.action, np.where(log.reward > 1, "opened", "ignored"), "not sent")
    assert not surveyed(log.assign(email=opened, arm=log.action.map({0: "a", 1: "b"})))


CAUSES = {
    "a time": lambda seen: seen,
    "a time as text": lambda seen: seen.astype(str),
    "a number": lambda seen: seen.dt.day,
    "a category": lambda seen: "week " + (seen.dt.day // 6).astype(str),
    "a blank": lambda seen: pd.Series(np.where(seen.dt.day < 12, None, "new")),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", CAUSES)
def test_a_cause_in_an_unused_column_is_named_unless_propensities_clear_it(seed, form):
    log = rollout(seed=seed)
    log["seen"] = CAUSES[form](log.seen)
    assert "Column 'seen'" in surveyed(log.drop(columns="propensity"))["unused_cause"].message
    assert not surveyed(log)


@pytest.mark.parametrize("keys", [{}, {"time": "seen"}])
def test_a_stated_split_that_time_contradicts(keys):
    found = surveyed(rollout((0.2, 0.8)), propensity=0.5, **keys)["unused_cause"]
    assert "correct them" in found.message


def test_one_action_after_the_other():
    log = rollout((0, 1)).drop(columns="propensity")
    assert "side by side" in surveyed(log)["unused_cause"].message


def test_adding_the_cause_to_the_state_gives_the_right_lift():
    found = lift(rollout().drop(columns="propensity"), state=["x", "seen"])
    assert found.verdict == "ok"
    assert is_near(found, 1)


def test_columns_that_say_nothing_new_are_no_cause():
    log, rng = offers(4000).drop(columns="propensity"), np.random.default_rng(0)
    log["action"] = (rng.random(4000) < 0.2 + 0.6 * (log.x.abs() > 0.7)).astype(int)
    log["reward"] += log.x**2
    assert not surveyed(log.assign(score=log.x**2, cost=log.action + rng.normal(size=4000)))


def test_a_later_outcome_is_cleared_by_listing_it():
    log = offers().drop(columns="propensity")
    log["visits"] = log.reward + np.random.default_rng(0).normal(size=len(log))
    assert "list it in `outcomes`" in surveyed(log)["unused_cause"].message
    assert not surveyed(log, outcomes="visits")


def without_some_who_left(seed):
    log = signups(8000, seed)
    return log[(log.action == 0) | (log.reward == 1) | (log.visitor % 4 > 0)]


@pytest.mark.parametrize("seed", range(3))
def test_lost_rows_are_a_sample_ratio_mismatch(seed):
    found = of_policy(without_some_who_left(seed))
    assert found.keys() == {"sample_ratio_mismatch"}
    assert "remove" not in found["sample_ratio_mismatch"].message
    assert not of_policy(signups(8000, seed))


def test_units_of_very_unequal_sizes_are_no_mismatch():
    log = offers(200).assign(episode_id=range(200))
    sizes = np.random.default_rng(0).geometric(0.02, 200)
    assert "sample_ratio_mismatch" not in of_policy(log.loc[log.index.repeat(sizes)])


@pytest.mark.parametrize("form", ["frame", "text", "database", "large"])
def test_incomplete_rewards_are_seen_in_a_time_that_nobody_named(form, tmp_path, monkeypatch):
    log = late_payments()
    if form == "text":
        log = log.astype({"billed": str})
    elif form == "database":
        log = in_database(log, tmp_path).path
    elif form == "large":
        as_large(monkeypatch)
        log = in_parts(log, tmp_path / "log")
    message = finding(quick(log, "constant:1", "x", 0), "drift").message
    assert "set `time` to 'billed' and `lag`" in message


def test_a_lag_mends_incomplete_rewards_and_the_later_rows_do_not():
    log = late_payments()
    mended = quick(log, "constant:1", "x", 0, time="billed", lag="10d")
    assert mended.verdict == "ok"
    assert is_near(mended, 1)
    assert "drift" in codes(quick(log[log.billed >= "2025-06-16"], "constant:1", "x", 0))


def test_the_time_of_a_purchase_is_not_taken_for_that_of_the_decision():
    log = late_payments()
    assert load(log.assign(billed=log.billed.where(log.reward != 0)), gamma=0).log.period is None


def test_an_export_that_stops_on_one_date_is_no_drift():
    found = quick(gym_members(), "constant:0", "x", 0.9)
    assert found.verdict == "ok"
    assert is_near(found, 5 / (1 - 0.9 * 0.85))


@pytest.mark.parametrize("seed", range(3))
def test_next_states_that_were_read_after_a_reset(seed):
    log = ovens(seed=seed)
    assert surveyed(log, 0.9).keys() == {"next_state_after_reset"}
    assert not surveyed(log.assign(next_x=log.next_x.where(log.step < 14)), 0.9)
    assert not surveyed(ovens(resets=False, seed=seed), 0.9)


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_overlap_is_judged_from_the_reference(gamma):
    log = visits(400).drop(columns="propensity")
    log["member"] = log.episode_id % 3 == 0
    log["action"] *= log.member
    keys = {"gamma": gamma, "state": ["x", "member"]}
    assert "unsupported_actions" in of_policy(log, **keys)
    assert "unsupported_actions" in of_policy(log, reference=log[~log.member][:50], **keys)
    assert not of_policy(log, reference=log[log.member][:50], **keys)


def test_the_effect_on_the_treated():
    log = offers(4000).drop(columns="propensity")
    log["reward"] -= log.action * (log.x < 0)
    log["action"] *= log.x >= 0
    found = lift(log, reference=log[log.action == 1])
    assert found.verdict == "ok"
    assert is_near(found, 1)


def test_check_names_these_faults_before_any_estimate(cli, tmp_path):
    joined_to_devices(signups()).to_csv(tmp_path / "a.csv", index=False)
    summary = json.loads(cli("check", tmp_path / "a.csv", "--state=x", "--gamma=0", "--json").out)
    assert [one["code"] for one in summary["findings"]] == ["copied_rows"]


@pytest.mark.parametrize(
    ("make", "code"),
    [
        (lambda: joined_to_devices(signups()).drop(columns="device"), "copied_rows"),
        (lambda: without_some_who_left(0), "sample_ratio_mismatch"),
        (lambda: rollout().drop(columns="propensity"), "unused_cause"),
        (lambda: gym_test(novelty=1), "effect_changes_with_steps"),
        (signups, None),
    ],
)
def test_init_asks_what_check_does(make, code, cli, tmp_path):
    make().to_parquet(tmp_path / "log.parquet", index=False)
    printed = cli("init", tmp_path / "log.parquet", "-o", tmp_path / "job.toml").out
    assert f"[{code}]" in printed if code else "the log raises" not in printed
