"""A plan against closed forms, and against the log that it describes."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from made_up import HOSTILE_NAME

import d2ope
from d2ope.policies import only_where, vary
from d2ope.study.simulators.twins import Coupons, Machine, Stock

QUICK = {"folds": 2, "repeats": 1, "workers": 1}
OLD, NEW = "sql:if(x < 0.3, 1, 0)", "sql:if(x < 0.5, 1, 0)"
RULES = {"old": OLD, "new": NEW}
# The two normal quantiles, for a level of 95% and a power of 80%.
REACH = 1.96 + 0.8416


def offers(rows=6000, epsilon=0.2, seed=0):
    """The old rule explores. The reward is 3 x plus standard noise, whatever the action."""
    rng = np.random.default_rng(seed)
    x = rng.integers(20, size=rows) / 20
    chance = (1 - epsilon) * (x < 0.3) + epsilon / 2
    action = 1 * (rng.random(rows) < chance)
    log = pd.DataFrame({"x": x, "action": action, "reward": 3 * x + rng.normal(size=rows)})
    return log.assign(propensity=np.where(action, chance, 1 - chance))


def plan(log, policies=RULES, lift=0.05, **options):
    return d2ope.plan(log, policies, "x", 0, lift=lift, **QUICK | options)


def ways(found):
    return {one.way: one for one in found.ways}


@pytest.mark.parametrize("chance", [0.5, 0.2])
def test_single_decisions_match_the_closed_form(chance):
    log = offers()
    found, spread = plan(log, chance=chance), 1 / (chance * (1 - chance))
    assert found.changed == pytest.approx(log.x.between(0.3, 0.49).mean())
    assert found.std_error == pytest.approx(math.sqrt(0.2 * spread / len(log)), rel=0.12)
    assert found.transitions == pytest.approx(
        len(log) * (REACH * found.std_error / 0.05) ** 2, rel=0.01
    )
    assert found.ab_test_transitions == pytest.approx(1.75 * spread * (REACH / 0.05) ** 2, rel=0.12)
    as_now = 0.2 * (1 / 0.1 + 1 / 0.9) * (REACH / 0.05) ** 2
    assert len(log) + ways(found)["as_now"].transitions == pytest.approx(as_now, rel=0.25)
    assert found.cost == pytest.approx(chance * 0.05 * found.transitions)
    assert (found.days, found.rough) == (None, None)
    assert found.coin.where.startswith("'x' is between 0.27")


def test_a_random_candidate_is_mixed_and_not_flipped_for():
    """In each state the load is 0.2² / 0.9 + 0.2² / 0.1."""
    log = offers().assign(pi_1=lambda log: np.where(log.x < 0.3, 0.8, 0.2))
    found = plan(log.assign(pi_0=1 - log.pi_1), {"old": OLD, "new": "columns:pi_*"})
    assert found.changed == pytest.approx(0.2)
    assert found.std_error == pytest.approx(math.sqrt(0.444 / len(log)), rel=0.12)
    assert "0.5 times the probability that new gave" in repr(found)


def test_over_logged_the_coin_is_flipped_only_where_the_usual_action_differs():
    log = offers()
    found = plan(log, {"new": NEW, "usual": "logged"})
    assert (found.baseline, found.coin.is_action) == ("usual", True)
    assert found.changed == pytest.approx(np.mean(log.action != (log.x < 0.5)))
    assert found.std_error == pytest.approx(math.sqrt(4 * 0.26 / len(log)), rel=0.12)
    assert ways(found)["coin_first"].std_error == pytest.approx(math.sqrt(4 / len(log)), rel=0.12)


def test_only_where_needs_a_coin_only_inside_its_condition():
    log, band = offers().drop(columns="propensity"), "x >= 0.3 AND x < 0.5"
    found = plan(log, {"usual": "logged", "new": only_where(band, "constant:1")})
    assert found.std_error == pytest.approx(math.sqrt(4 * 0.18 / len(log)), rel=0.15)
    assert ways(found)["coin_first"].std_error == pytest.approx(math.sqrt(0.8 / len(log)), rel=0.15)


def test_a_log_that_never_tried_the_candidate_gives_rough_figures():
    log = offers(epsilon=0)
    found = plan(log)
    assert found.std_error == pytest.approx(math.sqrt(0.8 / len(log)), rel=0.12)
    assert "rough, since this log has seldom or never tried what new does" in repr(found)
    assert "as_now" not in ways(found)
    assert found.findings == ()


def test_it_says_when_another_way_is_better():
    log = offers(epsilon=1)
    assert "No new log is needed" in repr(plan(log, lift=0.2))
    found = plan(log, lift=0.03)
    assert found.best == "as_now"
    assert repr(found).startswith("Logging on as now is the better way")


def test_a_slow_beginning_does_not_set_the_pace():
    log = offers()
    slow = len(log) // 5
    day = np.where(log.index < slow, log.index // 10, slow // 10 + (log.index - slow) // 100)
    found = plan(
        log.assign(sent=pd.Timestamp("2026-01-01") + pd.to_timedelta(day, "D")), time="sent"
    )
    assert found.days == pytest.approx(found.transitions / 100, rel=0.01)


def test_the_days_count_the_pace_and_the_lag():
    log = offers()
    log["sent"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(log.index // 100, "D")
    found = plan(log, time="sent", lag="7d")
    assert found.days == pytest.approx(found.transitions / 100 + 7)
    assert found.next_compare["lag"] == "7d"


def test_counted_rows_plan_as_their_decisions_do():
    log = offers(20_000)
    log["reward"] = log.reward.round()
    raw, counted = plan(log), plan(log.value_counts().reset_index(), count="count")
    for name in ("changed", "std_error", "transitions", "ab_test_transitions", "cost"):
        assert getattr(counted, name) == pytest.approx(getattr(raw, name), rel=0.05), name


def test_sampled_rows_stand_for_more_decisions():
    """Those where the rules differ were kept one time in four."""
    log = offers(16_000)
    log["w"] = np.where(log.x.between(0.3, 0.49), 4, 1)
    log = log[np.random.default_rng(1).random(len(log)) < 1 / log.w]
    found = plan(log, weight="w")
    assert found.changed == pytest.approx(0.2, abs=0.015)
    assert found.std_error == pytest.approx(math.sqrt(4 * 0.8 / 16_000), rel=0.2)
    assert found.cost == pytest.approx(0.5 * 0.05 * found.transitions * log.w.mean())


def test_units_count_by_how_they_differ():
    """Their levels hurt only a split by unit. Their responses hurt the coin too."""
    log, rng = offers(epsilon=1), np.random.default_rng(2)
    log["store"] = rng.integers(60, size=len(log))
    luck = rng.normal(size=60)
    luck = ((luck - luck.mean()) / luck.std())[log.store]
    level = plan(log.assign(reward=log.reward + luck), unit="store")
    assert level.std_error == pytest.approx(math.sqrt(0.8 * 2 / len(log)), rel=0.15)
    assert ways(level)["ab_test"].std_error == pytest.approx(math.sqrt(4 / 60), rel=0.2)
    response = plan(log.assign(reward=log.reward + 2 * luck * log.action), unit="store")
    assert response.std_error == pytest.approx(math.sqrt(0.16 / 60 + 2.4 / len(log)), rel=0.2)
    assert f"over at least {response.units} units" in repr(response)


def test_a_cost_is_planned_as_its_negative_is():
    log = offers()
    gain, cost = plan(log), plan(log.assign(reward=-log.reward), lift=-0.05, minimize="reward")
    assert cost.transitions == pytest.approx(gain.transitions, rel=0.03)
    assert cost.next_compare["minimize"] == ["reward"]
    assert "raises the total of reward" in repr(cost)


def test_a_stricter_level_and_repeated_looks_need_more_rows():
    log = offers(2000)
    usual, strict, looks = plan(log), plan(log, level=0.99), plan(log, planned_transitions=10**6)
    assert strict.transitions / usual.transitions == pytest.approx((3.417 / REACH) ** 2, rel=0.02)
    assert looks.transitions > 1.5 * usual.transitions
    assert looks.next_compare["planned_transitions"] == looks.transitions


def test_an_action_that_is_a_number_gets_a_coin_as_its_action():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x": rng.random(1500), "action": rng.random(1500), "propensity": 1.0})
    log["reward"] = rng.normal(size=1500)
    policies = {"old": "constant:0.4", "new": "sql:if(x < 0.5, 0.4, 0.6)"}
    found = plan(log, policies, bandwidth=0.1)
    assert found.std_error == pytest.approx(math.sqrt(2 / 1500), rel=0.2)
    assert found.next_compare["action"] == "coin"
    assert "bandwidth" not in found.next_compare


def test_new_columns_take_no_name_that_is_in_use():
    log = offers(1500).rename(columns={"x": "Differ", "propensity": "p"}).assign(coin=1.0)
    policies = {"logged": "constant:1", "usual": "logged"}
    found = d2ope.plan(log, policies, ["Dif*", "coin"], 0, lift=1, propensity="p", **QUICK)
    assert found.coin.columns == {"propensity": "p", "coin": "coin_2", "differ": "differ_2"}
    assert found.next_compare["state"] == ["Differ", "coin", "differ_2"]


def follow(task, is_over_logged, lift, episodes, **options):
    rng, logging = np.random.default_rng(3), task.rule(is_new=False, epsilon=0.2)
    policies = {"old": task.spec(is_new=False), "new": task.spec(is_new=True)}
    policies |= {"old": "logged"} if is_over_logged else {}
    log = task.log(logging, episodes, rng)
    found = d2ope.plan(log, policies, task.state, task.gamma, lift=lift, **QUICK | options)
    new, old = task.rule(is_new=True), logging if is_over_logged else task.rule(is_new=False)
    next_log = task.log_by_plan(found, new, old, rng)
    answer = eval(found.to_dict()["commands"]["python"], {"d2ope": d2ope, "next_log": next_log})
    truth = np.mean(task.returns(new, 20_000, 0) - task.returns(old, 20_000, 0))
    return found, answer.lift("new"), truth


@pytest.mark.parametrize(
    ("task", "is_over_logged", "lift", "episodes"),
    [
        (Coupons(), False, 0.3, 3000),
        (Coupons(), True, 0.3, 3000),
        pytest.param(Stock(), False, 0.8, 160, marks=pytest.mark.slow),
        (Stock(), True, 1.3, 120),
        pytest.param(Machine(), True, 1.3, 160, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_log_that_follows_the_plan_is_read_and_is_as_precise_as_planned(
    task, is_over_logged, lift, episodes
):
    _, found, truth = follow(task, is_over_logged, lift, episodes)
    assert found.verdict == "ok"
    assert found.lower < truth < found.upper
    assert 1 / 1.3 < found.std_error / (lift / REACH) < 1.3


def test_a_sequential_plan_counts_whole_episodes():
    """An episode starts on each day, and makes a decision a day."""
    task, rng = Stock(), np.random.default_rng(4)
    log = task.log(task.rule(is_new=False, epsilon=0.3), 140, rng)
    log["day"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(log.episode_id + log.step, "D")
    policies = {"old": task.spec(is_new=False), "new": task.spec(is_new=True)}
    found = d2ope.plan(log, policies, task.state, task.gamma, lift=0.5, time="day", **QUICK)
    assert found.waiting_days == pytest.approx(20, abs=2)
    assert found.days == pytest.approx(found.transitions / 24 + 20, rel=0.02)
    assert found.cost == pytest.approx(0.5 * 0.5 * found.transitions / 10, rel=0.1)
    arms = [task.returns(task.rule(is_new=one), 4000, 0, task.steps) for one in (False, True)]
    need = 2 * (arms[0].var() + arms[1].var()) * (REACH / 0.5) ** 2 * task.steps
    assert 1 / 1.3 < found.ab_test_transitions / need < 1.3


def test_a_coin_is_worse_than_a_split_where_only_a_long_run_pays():
    """Each policy walks to its own end of a line, and the rewards are noisy only at the ends."""
    rng, days, arm = np.random.default_rng(0), [], np.arange(150) % 2
    place = np.zeros(150)
    for step in range(24):
        action = np.where(rng.random(150) < 0.7, arm, 1 - arm)
        reward = (abs(place) == 5) * rng.normal(size=150)
        day = {"episode_id": range(150), "step": step, "x": place, "action": action}
        days.append(pd.DataFrame(day).assign(reward=reward))
        place = (place + 2 * action - 1).clip(-5, 5)
    policies = {"left": "constant:0", "right": "constant:1"}
    found = d2ope.plan(pd.concat(days), policies, "x", 0.9, lift=0.02, **QUICK)
    assert found.ab_test_transitions < found.transitions / 2
    assert found.best == "ab_test"
    assert repr(found).startswith("A plain A/B test is the better way")


def test_every_view_holds_the_plan_and_keeps_names_as_text(tmp_path):
    found = plan(offers(1500), {"old": OLD, HOSTILE_NAME: vary("sql:if(x < {t}, 1, 0)", t=[0.6])})
    plain = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    named = "chance changed std_error transitions days ab_test_transitions cost"
    assert all(plain[name] == getattr(found, name) for name in named.split())
    for frame in (found.to_pandas(), found.to_polars()):
        assert list(frame["transitions"]) == [one.transitions for one in found.ways]
    page = found.to_html(tmp_path / "plan.html")
    assert (tmp_path / "plan.html").read_text("utf-8") == page
    for view in (page, found._repr_html_()):
        assert f"{found.transitions:,}" in view
        assert "<script" not in view


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lift": None}, "`lift` is missing"),
        *(({"lift": one}, "`lift` is") for one in (0, -1, math.nan, math.inf, True, "0.1")),
        *(({"chance": one}, "`chance` is") for one in (0, 1, 50, math.nan, None)),
        ({"lift": 1e-200}, "no log could find"),
        ({"policies": {"new": NEW}}, "there is only one"),
        ({"policies": {**RULES, "third": "uniform"}}, "there are 3"),
        ({"policies": NEW}, "should map each name"),
        ({"policies": {"old": OLD, "same": OLD}}, "act alike in every decision"),
        ({"baseline": "logged"}, "which is no policy"),
        ({"log": offers(400).assign(reward=0)}, "Every reward is 0"),
    ],
)
def test_a_senseless_question_is_refused(options, words):
    with pytest.raises(d2ope.InputError, match=words):
        plan(**{"log": offers(400), **options})
