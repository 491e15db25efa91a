"""Following a warning's remedy ends in a right answer or another warning, whatever raised it.

A case yields a result that raises its warning. Then it yields each remedy's result, with its truth.
Unless it says otherwise, the policy always takes action 1, which earns 1 at each decision.
"""

import re
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from business_logs import adaptive, customers, drifting, is_near, offers, tank, two_loggers, visits
from diagnostics import test_warnings as broken
from diagnostics.test_experiments import without_some_who_left
from experiment_logs import (
    clinics,
    gym_lift,
    gym_test,
    joined_to_devices,
    late_payments,
    lessons,
    ovens,
    rides,
    rollout,
    signups,
)
from sample_logs import codes, quick, saved_by_r, with_next
from scipy.stats import truncnorm

CASES = defaultdict(list)
# These are about a schedule, and move no estimate.
NO_ESTIMATE = {"cron_not_served", "cron_read_differently"}
OFFERS, VISITS = offers(), visits()
STARTS = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 31)})


def cause_of(*warnings):
    def register(case):
        for code in warnings:
            CASES[code].append(case)
        return case

    return register


def ask(log, gamma=0, state="x", policy="constant:1", **keys):
    return quick(log, policy, state, gamma, **keys)


def unlogged(log):
    return log.drop(columns="propensity")


def noise(log, seed=7):
    return np.random.default_rng(seed).normal(size=len(log))


def redrawn(log, chance):
    """With action 1 drawn by these chances."""
    action = 1 * (np.random.default_rng(8).random(len(log)) < chance)
    reward = log.reward - log.action + action
    return log.assign(action=action, reward=reward, propensity=np.where(action, chance, 1 - chance))


def warming(episodes=200, steps=12):
    """x climbs from about 0 towards 3 and is the reward, so the starts matter."""
    log = ovens(resets=False, count=episodes, steps=steps)
    return log.assign(reward=log.reward + 0.3 * noise(log))


WARMING, NEAR_0 = 3 / 0.4 - 3 / (1 - 0.6 * 0.7), STARTS / 5


@cause_of("unsupported_actions")
def never_tried_there():
    log = redrawn(OFFERS, np.where(OFFERS.x > 0.5, 0, 0.5))
    yield ask(log)
    yield ask(log, policy="sql:if(x > 0.5, 0, 1)"), np.mean(OFFERS.x <= 0.5)
    yield ask(redrawn(OFFERS, np.where(OFFERS.x > 0.5, 0.1, 0.5))), 1
    yield ask(unlogged(log).assign(other=noise(log)), state="other"), 1


@cause_of("unsupported_actions", "propensities_contradicted")
def a_state_column_from_after_the_action():
    log = OFFERS.assign(opened=OFFERS.action * (OFFERS.reward > 0))
    yield ask(log, state=["x", "opened"])
    yield ask(log), 1
    yield ask(unlogged(log), state=["x", "opened"]), 1


@cause_of("unsupported_actions")
def a_kept_arm_in_the_state():
    log = unlogged(gym_test()).assign(plan=lambda log: log.action)
    yield ask(log, 0.8, ["x", "plan"])
    yield ask(log, 0.8), gym_lift(0.8)


@cause_of("leaves_the_log")
def a_tank_that_was_never_filled():
    state = ["level", "weather"]
    yield ask(tank(2, 40), 0.95, state)
    yield ask(tank(2, 40), 0.5, state), 10 / 0.5 - 10 / (1 - 0.5 * 0.9)


@cause_of("outside_action_range")
def a_dose_above_any_logged():
    dose = np.random.default_rng(0).random(len(OFFERS))
    log = OFFERS.assign(action=dose, propensity=1.0, reward=OFFERS.reward - OFFERS.action + dose)
    yield ask(log, policy="constant:1.5", bandwidth=0.1)
    yield ask(log, policy="constant:0.99", bandwidth=0.1), truncnorm.mean(-9.9, 0.1, 0.99, 0.1)


@cause_of("far_starts")
def a_reference_in_other_units():
    yield ask(OFFERS, reference=100 * STARTS + 5)
    yield ask(OFFERS, reference=STARTS + 0.05), 1.025


@cause_of("small_effective_sample", "heavy_weight")
def too_little_exploration():
    yield ask(redrawn(OFFERS, 0.006))
    yield ask(redrawn(offers(8000), 0.03)), 1


@cause_of("tiny_propensity", "heavy_weight")
def one_propensity_misrecorded():
    is_wrong = OFFERS.index == OFFERS.action.idxmax()
    yield ask(OFFERS.assign(propensity=np.where(is_wrong, 1e-5, 0.5)))
    yield ask(OFFERS), 1


@cause_of("weight_mass", "propensities_miscalibrated")
def the_chance_of_one_action_in_every_row():
    log = redrawn(OFFERS, 0.2).assign(propensity=0.2)
    yield ask(log, policy="constant:0")
    yield (
        ask(log, policy="constant:0", propensity="sql:if(action = 1, propensity, 1 - propensity)"),
        0,
    )


def more_rows_for_the_same_models(**tables):
    """No size of log mends a model that is wrong, so the warning must outlast it."""

    def case():
        yield broken.circle(2000, **tables)
        yield broken.circle(8000, **tables), broken.CIRCLE.true_value()

    return case


BOTH_WRONG = {"q": broken.WRONG_Q, "w": broken.WRONG_W}
for code, tables in {
    "chain_diverges": BOTH_WRONG | {"t": 4 * broken.EXACT.t},
    "slow_debiasing": BOTH_WRONG | {"t": 0.1 * broken.EXACT.t},
    "poor_tau": BOTH_WRONG | {"order": 2, "t": 4 * broken.EXACT.t},
    "imbalance": {"order": 1, "q": broken.WRONG_Q, "w": broken.OFF_TARGET_W},
    "outside_reward_range": {"order": 1, "q": 0 * broken.EXACT.q, "w": 4 * broken.EXACT.w},
}.items():
    cause_of(code)(more_rows_for_the_same_models(**tables))


@cause_of("fqe_unsettled")
def a_steep_value_with_little_noise():
    yield broken.with_a_rising_reward(noise=0.001)
    log = broken.LOG.assign(reward=broken.LOG.step + 0.001 * noise(broken.LOG))
    yield (
        ask(log.assign(terminated=log.step == 19), 0.5, "step"),
        0.5 ** np.arange(20) @ np.arange(20),
    )


@cause_of("folds_disagree")
def unstable_models():
    learners = {"q": broken.Erratic(), "omega": broken.Halved()}
    yield broken.run(broken.LOG, **learners)
    yield broken.run(broken.LOG, **learners, repeats=4), 3


@cause_of("poor_propensities")
def a_logging_rule_too_jagged_to_learn():
    yield broken.logged_by_a_jagged_rule(drop=["propensity"])
    yield broken.logged_by_a_jagged_rule(drop=[]), 0.5


@cause_of("thin_categories")
def many_small_stores_that_chose_for_themselves():
    quality = np.random.default_rng(0).normal(size=500)
    quality, store = quality - quality.mean(), OFFERS.index % 500
    log = redrawn(OFFERS, 1 / (1 + np.exp(-1.2 * quality[store])))
    log = log.assign(store="s" + store.astype(str), reward=log.reward + quality[store])
    yield ask(unlogged(log), state="store")
    yield ask(log, state="store"), 1
    yield ask(unlogged(log).assign(quality=quality[store]), state="quality"), 1


@cause_of("rare_rewards")
def a_few_clicks():
    def clicks(rows):
        return offers(rows).assign(reward=lambda log: noise(log) > 2.576)

    yield ask(clicks(2000))
    yield ask(clicks(12_000)), 0.005


@cause_of("heavy_tailed_rewards")
def a_few_huge_orders():
    logs = 2.5 * noise(OFFERS)
    yield ask(OFFERS.assign(reward=np.exp(logs)))
    yield ask(OFFERS.assign(reward=logs)), 0
    capped = np.exp(2.5 * noise(range(10**6), 1)).clip(max=20).mean()
    yield ask(OFFERS.assign(reward=np.exp(logs).clip(max=20))), capped


@cause_of("rare_terminations")
def too_few_endings():
    def leaving(episodes):
        return with_next(visits(episodes, leaving=0.003), ["x"]).fillna({"next_x": 0})

    yield ask(leaving(150), 0.999)
    yield ask(leaving(150), 0.8), 1 / (1 - 0.8 * 0.997)
    yield ask(leaving(900), 0.999), 1 / (1 - 0.999 * 0.997)


@cause_of("rewards_seldom_seen")
def a_kind_of_customer_is_never_followed_up():
    log, keys = OFFERS.assign(x=OFFERS.x > 0.5), {"missing_rewards": "at_random"}
    yield ask(log.assign(reward=log.reward.mask(log.x)), **keys)
    yield ask(log.assign(reward=log.reward.mask(log.x & (log.index % 4 > 0))), **keys), 1


@cause_of("rewards_missing_at_endings")
def those_who_leave_pay_nothing():
    log = visits(400, leaving=0.2)
    log["reward"] = log.reward.mask(log.terminated)
    yield ask(log, 0.5, missing_rewards="at_random")
    yield ask(log, 0.5, missing_rewards="zero"), 0.8 / (1 - 0.5 * 0.8)


@cause_of("unknown_endings")
def endings_that_were_not_marked():
    log = visits(400, steps=3)
    keys = {"gamma": 1, "state": ["x", "step"]}
    yield ask(log.assign(terminated=(log.step == 2) & (log.episode_id >= 60)), **keys)
    yield ask(log.assign(terminated=log.step == 2), **keys), 3


@cause_of("not_markov")
def an_action_that_pays_a_step_later():
    log = VISITS.assign(
        reward=VISITS.reward + 3 * VISITS.groupby("episode_id").action.shift(fill_value=0)
    )
    yield ask(log, 0.5)
    yield ask(log, 0.5, history=1), 2 + 3


@cause_of("not_markov")
def a_hidden_kind_of_customer_that_the_logger_knew():
    is_keen = VISITS.episode_id % 2
    log = redrawn(VISITS, np.where(is_keen, 0.8, 0.2))
    log = log.assign(reward=log.reward + 3 * is_keen, is_keen=is_keen)
    yield ask(unlogged(log).drop(columns="is_keen"), 0.5)
    yield ask(unlogged(log), 0.5, ["x", "is_keen"]), 5
    yield ask(unlogged(log).drop(columns="is_keen"), 0.5, history=1), 5


@cause_of("hidden_propensity_inputs")
def a_logger_that_knew_more():
    is_keen = VISITS.episode_id % 2
    log = redrawn(VISITS, np.where(is_keen, 0.9, 0.1))
    log = log.assign(x=log.x > 0, reward=log.reward + is_keen, is_keen=is_keen)
    yield ask(log, 0.5)
    yield ask(log, 0.5, ["x", "is_keen"]), 3


@cause_of("returns_disagree")
def a_promotion_in_the_first_steps():
    log = redrawn(VISITS, np.where(VISITS.step < 2, 0.95, 0.05))
    log["reward"] += 3 * log.action
    truth = 4 * (0.05 / 0.5 + 0.9 * 1.5)
    yield ask(log, 0.5, policy="logged")
    yield ask(log, 0.5, ["x", "step"], policy="logged"), truth
    yield ask(log, 0.5, policy="logged", history=1), truth


@cause_of("drift")
def the_world_changed():
    log = drifting()
    yield ask(log, time="at")
    yield ask(log[log["at"] >= "2025-03-12"], time="at"), -0.5


@cause_of("drift")
def rewards_that_are_not_yet_in():
    log = late_payments()
    yield ask(log)
    yield ask(log, time="billed", lag="10d"), 1
    yield ask(log, time="billed", lag="3d"), 1
    yield ask(log[log.billed >= "2025-06-16"]), 1


@cause_of("unused_cause")
def a_season_that_drove_both():
    log = rollout()
    yield ask(unlogged(log))
    yield ask(unlogged(log), state=["x", "seen"]), 0.5
    yield ask(log.drop(columns="seen")), 0.5


@cause_of("unused_cause")
def a_later_outcome():
    log = unlogged(OFFERS).assign(clicks=OFFERS.reward + noise(OFFERS))
    yield ask(log)
    yield ask(log, outcomes="clicks"), 1
    yield ask(log.drop(columns="clicks")), 1


@cause_of("unnamed_clusters")
def customers_that_return():
    yield ask(customers())
    yield ask(customers(), episode="who"), 1


@cause_of("unnamed_clusters")
def arms_by_clinic():
    yield ask(clinics(8))
    yield ask(clinics(8), unit="clinic"), 0


@cause_of("too_few_groups")
def one_clinic_in_an_arm():
    yield ask(clinics(3), unit="clinic")
    yield ask(clinics(6), unit="clinic"), 0


@cause_of("left_out_rows_differ")
def the_best_action_delays_the_next():
    log = visits(delay=0.5)
    yield ask(log.drop(columns="step"), 0.5, step="day")
    yield ask(log.drop(columns="step"), 0.5, step="day", gaps="keep"), 4


@cause_of("left_out_rows_differ", "unnamed_end_flag")
def endings_under_another_name():
    log = visits(400, leaving=0.15).rename(columns={"terminated": "left"})
    log["reward"] -= 2 * log.left
    truth = 0.7 / (1 - 0.8 * 0.85)
    yield ask(log, 0.8)
    yield ask(log, 0.8, terminated="left"), truth
    yield ask(log, 0.8, gaps="keep"), truth


@cause_of("state_fixes_reward")
def revenue_in_the_state():
    log = OFFERS.assign(revenue=3 * OFFERS.reward)
    yield ask(unlogged(log), state=["x", "revenue"])
    yield ask(unlogged(log), outcomes="revenue"), 1


@cause_of("copied_rows")
def a_join():
    log = joined_to_devices(signups())
    yield ask(log)
    yield ask(log.drop(columns="device").drop_duplicates()), 0.34
    yield ask(log, episode="visitor"), 0.34


@cause_of("rows_depend_on_action")
def a_row_for_each_ride():
    log = rides()
    yield ask(log, episode="rider")
    firsts = dict.fromkeys(("x", "action", "propensity"), "first")
    yield ask(log.groupby("rider").agg(firsts | {"reward": "sum"})), 3.6 * 11


@cause_of("outcome_on_every_row")
def one_exam_on_four_rows():
    yield ask(lessons(), 1, ["x", "step"])
    yield ask(lessons(repeated=False), 1, ["x", "step"]), 2
    yield ask(lessons(), 1, ["x", "step"], history=1), 2


@cause_of("sample_ratio_mismatch")
def lost_rows():
    yield ask(without_some_who_left(0))
    yield ask(signups(8000)), 0.34


@cause_of("sample_ratio_mismatch")
def a_split_that_was_misremembered():
    yield ask(redrawn(OFFERS, 0.6), propensity=0.5)
    yield ask(redrawn(OFFERS, 0.6)), 1


@cause_of("propensities_contradicted")
def a_placeholder():
    log = adaptive().assign(reward=lambda log: log.x + log.action + noise(log))
    yield ask(log)
    yield ask(unlogged(log)), 1


@cause_of("propensities_all_one")
def a_column_of_ones():
    yield ask(OFFERS.assign(propensity=1.0))
    yield ask(unlogged(OFFERS)), 1


@cause_of("propensities_all_one")
def a_fixed_rule():
    log = redrawn(OFFERS, 1.0 * (OFFERS.x > 0))
    log["reward"] += 3 * log.action * (log.x < 0)
    yield ask(log)
    yield ask(unlogged(log)), 2.5


@cause_of("mixed_logging_policies")
def a_rule_beside_a_test():
    log = two_loggers(0.3).assign(reward=lambda log: log.x + log.action + noise(log))
    yield ask(log)
    yield ask(log.assign(propensity=np.where(log.action, 0.15, 0.85))), 1
    yield ask(unlogged(log)), 1


@cause_of("effect_changes_with_steps")
def a_novelty():
    log, truth = gym_test(novelty=1.5), gym_lift(0.9, 1.5)
    yield ask(log, 0.9)
    yield ask(log, 0.9, horizon=6), gym_lift(0.9, 1.5, weeks=6)
    yield ask(log, 0.9, ["x", "step"]), truth
    yield ask(log.assign(newness=0.5**log.step), 0.9, ["x", "newness"]), truth
    yield ask(log, 0.9, history=1), truth


@cause_of("switches_arms")
def a_rule_on_a_moving_state():
    yield ask(gym_test(), 0.8, policy="sql:if(x < 0, 1, 0)")
    by_kind = gym_test().assign(kind=lambda log: log.episode_id % 2)
    yield ask(by_kind, 0.8, ["x", "kind"], policy="sql:kind"), gym_lift(0.8) / 2


@cause_of("counts_of_averages")
def an_export_of_means():
    raw = signups().drop(columns="visitor").round({"x": 1})
    means = (
        raw.groupby(["x", "action", "propensity"]).reward.agg(reward="mean", n="size").reset_index()
    )
    yield ask(means, count="n")
    yield ask(means, weight="n"), 0.34
    yield ask(raw.value_counts().reset_index(name="n"), count="n"), 0.34


@cause_of("time_limit")
def a_limit_marked_as_an_ending():
    log = visits(400, steps=4)
    log["terminated"] = log.step == 3
    yield ask(log, 0.8)
    yield ask(log.rename(columns={"terminated": "truncated"}), 0.8), 5
    yield ask(log, 0.8, horizon=4), (1 - 0.8**4) / 0.2


@cause_of("done_includes_truncated")
def one_flag_for_both():
    log = visits(400, steps=5, leaving=0.1)
    log["truncated"] = (log.step == 4) & ~log.terminated
    done = log.assign(done=log.terminated | log.truncated).drop(columns="terminated")
    yield ask(done, 0.8, terminated="done")
    yield ask(log, 0.8), 1 / (1 - 0.8 * 0.9)


@cause_of("late_starts")
def episodes_that_were_under_way():
    log = warming().query("episode_id % 2 == 0 or step > 4")
    yield ask(log, 0.6)
    yield ask(log, 0.6, reference=NEAR_0), WARMING


@cause_of("sampled_starts")
def sampled_rows_with_no_origin():
    log = warming(400)
    log = log.assign(w=1 + (log.index % 5 < 2), step=log.step + 100)[log.index % 5 > 0]
    yield ask(log, 0.6, weight="w")
    yield ask(log, 0.6, weight="w", reference=NEAR_0), WARMING


@cause_of("recorded_starts_lost")
def a_recording_that_lost_some_rows():
    log = warming()
    names = {"episode_id": "eps_id", "x": "obs", "action": "actions", "reward": "rewards"}
    table = log[[*names]].rename(columns=names).assign(truncateds=log.step == 11)
    with TemporaryDirectory() as folder:
        table[:1205].to_parquet(Path(folder, "0.parquet"), index=False)
        table[1218:].to_parquet(Path(folder, "1.parquet"), index=False)
        yield ask(folder, 0.6, "obs")
        yield ask(folder, 0.6, "obs", reference=NEAR_0.set_axis(["obs"], axis=1)), WARMING


@cause_of("rows_out_of_order")
def the_newest_rows_first():
    log = warming().drop(columns="next_x").rename(columns={"step": "timestamp"})[::-1]
    yield ask(log, 0.6)
    yield ask(log, 0.6, step="timestamp"), WARMING


@cause_of("one_trajectory")
def episodes_run_together():
    log = warming().drop(columns="next_x").rename(columns={"episode_id": "oven"})
    log["step"] = log.index
    yield ask(log, 0.6)
    yield ask(log, 0.6, episode="oven"), WARMING


@cause_of("episodes_in_file_order", "next_states_disagree")
def shuffled_rows():
    log = warming().rename(columns={"episode_id": "oven", "step": "minute"})
    log = log.assign(truncated=log.minute == 11).sample(frac=1, random_state=0)
    yield ask(log, 0.6)
    yield ask(log, 0.6, episode="oven", step="minute"), WARMING
    yield ask(log, 0.6, reference=NEAR_0), WARMING


@cause_of("next_state_after_reset")
def a_simulator_that_resets_itself():
    log = ovens().assign(reward=lambda log: log.reward + 0.3 * noise(log))
    yield ask(log, 0.6)
    yield ask(log.assign(next_x=log.next_x.where(log.step < 14)), 0.6), WARMING


@cause_of("similar_actions")
def two_spellings():
    log = OFFERS.assign(action=np.where(OFFERS.action, np.where(OFFERS.x > 0, "on", "On"), "off"))
    yield ask(log, policy="constant:on")
    yield ask(log, policy="constant:on", actions=["off", "on"]), 1


@cause_of("category_for_each_row")
def numbers_with_their_unit():
    log = unlogged(redrawn(offers(1000), np.where(offers(1000).x > 0, 0.8, 0.2)))
    yield ask(log.assign(x=log.x.map("{:.5f} kg".format)))
    yield ask(log), 1


@cause_of("reference_categories_unknown")
def a_misspelt_category():
    is_pro = OFFERS.x > 0
    log = OFFERS.assign(x=np.where(is_pro, "pro", "basic"))
    yield ask(log, reference=pd.DataFrame({"x": ["premium"]}))
    yield ask(log, reference=pd.DataFrame({"x": ["pro"]})), 1 + 0.5 * np.sqrt(2 / np.pi)


@cause_of("files_left_out")
def half_of_the_files_under_another_ending():
    with TemporaryDirectory() as folder:
        OFFERS[OFFERS.x > 0].to_csv(Path(folder, "a.csv"), index=False)
        OFFERS[OFFERS.x <= 0].to_csv(Path(folder, "b.dat"), index=False)
        yield ask(folder)
        yield ask(f"{folder}/*"), 1


@cause_of("table_format_ignored")
def rows_that_were_overwritten():
    with TemporaryDirectory() as folder:
        Path(folder, ".hoodie").mkdir()
        Path(folder, ".hoodie", "commit").touch()
        offers(seed=1).assign(reward=0.0).to_parquet(Path(folder, "old.parquet"))
        OFFERS.to_parquet(Path(folder, "new.parquet"))
        yield ask(folder)
        yield ask(Path(folder, "new.parquet")), 1


@cause_of("files_are_copies")
def a_file_that_was_downloaded_twice():
    with TemporaryDirectory() as folder:
        for name in ("a.csv", "a (1).csv"):
            OFFERS.to_csv(Path(folder, name), index=False)
        yield ask(folder)
        yield ask(f"{folder}/?.csv"), 1


@cause_of("unknown_r_class")
def a_reward_with_units():
    with TemporaryDirectory() as folder:
        yield ask(saved_by_r(OFFERS, Path(folder, "a.rds"), "reward", "units"))
        yield ask(saved_by_r(OFFERS, Path(folder, "a.rds"), "reward", "numeric")), 1


def raised_by(case):
    return {code for code, cases in CASES.items() if case in cases}


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    dict.fromkeys(case for cases in CASES.values() for case in cases),
    ids=lambda case: f"{min(raised_by(case))}-{case.__name__}",
)
def test_no_remedy_ends_in_a_wrong_ok(case):
    faulty, *mended = case()
    assert raised_by(case) <= codes(faulty)
    assert mended
    wrong = [
        (place, result.estimate, truth)
        for place, (result, truth) in enumerate(mended, 1)
        if result.verdict == "ok" and not is_near(result, truth)
    ]
    assert not wrong


def test_every_warning_has_a_cause_here():
    page = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text("utf-8")
    first_cells = re.findall(
        r"(?m)^\| (.*?) \|", page[page.index("\n## ") : page.index("## Notes")]
    )
    assert set(re.findall(r"`(\w+)`", " ".join(first_cells))) - NO_ESTIMATE == CASES.keys()
