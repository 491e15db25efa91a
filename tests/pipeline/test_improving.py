"""`improve` from end to end: the halves, the held-out claim, the log's options and the views."""

import html
import json
import tomllib

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import d2ope
from d2ope.pipeline.halves import Halves
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions import sizes
from d2ope.study.simulators.discounts import Discounts
from d2ope.util.workers import THIS_PROCESS

QUICK = {"folds": 2, "repeats": 1, "workers": 1}
GIFT = "<b>it's</b>"
BEST_LIFT = 0.5


def gifts(rows=1000, seed=0):
    """A gift brings 1 under an age of 40, and costs 1 from there on."""
    rng = np.random.default_rng(seed)
    age, given = rng.integers(20, 60, rows), rng.random(rows) < 0.5
    reward = np.where(age < 40, 1, -1) * given + rng.normal(0, 0.3, rows)
    action = np.where(given, GIFT, "none")
    return pd.DataFrame({"age": age, "action": action, "reward": reward, "propensity": 0.5})


def actions_by(found, states):
    return duckdb.from_df(states).select(f"({found.sql}) AS chosen").df().chosen


def is_the_best(found, young=GIFT, old="none"):
    ages = pd.DataFrame({"age": [20, 39, 40, 59], "x": 0.0})
    return actions_by(found, ages).tolist() == [young, young, old, old]


def covers(found, truth):
    lift = found.evaluation.lift("learned")
    return abs(lift.estimate - truth) < 3 * lift.std_error


@pytest.fixture(scope="module")
def found():
    return d2ope.improve(gifts(), "age", 0, **QUICK)


def test_the_rule_is_valued_on_half_of_the_log_and_can_be_passed_on(found):
    assert is_the_best(found)
    assert covers(found, BEST_LIFT)
    assert found.evaluation.recommended == "learned"
    assert found.evaluation["learned"].diagnostics["transitions"] == found.held_out
    assert found.searched + found.held_out == 1000
    assert abs(found.held_out - 500) < 10
    again = d2ope.compare(gifts(seed=1), {"a": found.policy, "b": "logged"}, "age", 0, **QUICK)
    assert abs(again.lift("a").estimate - BEST_LIFT) < 3 * again.lift("a").std_error


def halves_of(log, gamma, **options):
    """The row numbers in each half. They stand in as the rewards."""
    log = log.assign(reward=np.arange(len(log), dtype=float))
    problem = load_problem(log, LogSpec(**options), {"current": "logged"}, gamma)
    halves = Halves.of(problem.whole, 0)
    searched = halves.searched(problem.whole)
    held_out = halves.held_out(problem, THIS_PROCESS).whole
    rewards = np.concatenate([one.read().log.reward for one in held_out.partitions])
    return searched.reward.astype(int), rewards.astype(int), held_out


def test_the_search_sees_no_held_out_reward_and_the_claim_no_other():
    log = gifts().assign(x=np.random.default_rng(1).normal(size=1000))
    searched, held_out, _ = halves_of(log, 0, state=["age", "x"])
    reversed_ = log.assign(reward=np.where(log.index.isin(held_out), -9 * log.reward, log.reward))
    misled = d2ope.improve(reversed_, ["age", "x"], 0, **QUICK)
    assert sorted([*searched, *held_out]) == [*range(1000)]
    assert is_the_best(misled)
    assert covers(misled, -9 * BEST_LIFT)
    assert misled.evaluation.recommended == "current"
    assert "does not show it to be better" in misled.message


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        for name, rows in {"FIT_ROWS": 700, "PIECE_ROWS": 500, "IN_MEMORY_ROWS": 900}.items():
            monkeypatch.setattr(sizes, name, rows)
    return request.param


@pytest.mark.parametrize("whole", ["episode_id", "unit"])
def test_the_halves_keep_whole_episodes_and_units(size, whole):
    log = Discounts().log(0, customers=100)
    log = log.assign(unit=log.episode_id // 3) if whole == "unit" else log
    searched, held_out, part = halves_of(log, 0.9, state=["usage", "waiting"])
    assert (part.buckets is not None) == (size == "large")
    assert not {*log[whole][searched]} & {*log[whole][held_out]}
    assert 0.45 < len(held_out) / (0.95 * len(log)) < 0.55
    assert part.totals.starts == log.episode_id[held_out].nunique()


def test_one_long_episode_is_parted_into_stretches_that_share_its_start(size):
    searched, held_out, part = halves_of(Discounts(steps=2000).log(0, 1), 0.5, state="waiting")
    assert not {*searched} & {*held_out}
    assert 900 < len(held_out) < 1100
    assert np.mean(np.diff(np.sort(held_out)) == 1) > 0.9
    assert part.totals.starts == 1


def test_each_half_gets_half_of_the_stores_in_each_arm():
    store = np.arange(1000) % 12
    log = gifts().assign(unit=store, action=store < 4)
    for rows in halves_of(log, 0, state="age")[:2]:
        assert log.iloc[rows].groupby("action").unit.nunique().tolist() == [4, 2]


def test_a_large_stream_is_read_once_in_partitions(monkeypatch, tmp_path):
    for name, rows in {"FIT_ROWS": 1000, "PIECE_ROWS": 800, "IN_MEMORY_ROWS": 1200}.items():
        monkeypatch.setattr(sizes, name, rows)
    stream = pa.Table.from_pandas(gifts(3000)).to_reader(500)
    found = d2ope.improve(stream, "age", 0, scratch=tmp_path, segments="age:40", **QUICK)
    assert is_the_best(found)
    assert covers(found, BEST_LIFT)
    assert 1400 < found.held_out < 1600
    assert len(found.evaluation.segment_comparisons) == 2
    assert not [*tmp_path.iterdir()]


def test_a_cost_with_missing_values_is_lowered_and_another_outcome_has_its_say():
    log = gifts().assign(sales=lambda rows: rows.reward)
    log.loc[::4, "reward"] = np.nan
    options = {"minimize": "reward", "missing_rewards": "at_random", "outcomes": "sales"}
    found = d2ope.improve(log, "age", 0, **options, **QUICK)
    assert is_the_best(found, young="none", old=GIFT)
    assert covers(found, -BEST_LIFT)
    assert found.evaluation.recommended == "current"
    assert "trade-off" in found.message


def test_a_grouped_export_is_parted_by_its_decisions():
    log = gifts(20_000).assign(
        reward=lambda rows: rows.reward.round(), age=lambda rows: rows.age.clip(39, 40)
    )
    found = d2ope.improve(log.value_counts().reset_index(), "age", 0, count="count", **QUICK)
    assert is_the_best(found)
    assert covers(found, BEST_LIFT)
    assert 9000 < found.held_out < 11_000


def test_a_reference_decides_whom_the_rule_is_for():
    young = pd.DataFrame({"age": np.arange(20, 40)})
    found = d2ope.improve(gifts(), "age", 0, depth=0, reference=young, **QUICK)
    assert [line.action for line in found.lines] == [GIFT]
    assert covers(found, BEST_LIFT)


def test_it_says_plainly_when_it_finds_nothing():
    found = d2ope.improve(gifts().assign(reward=gifts(seed=1).age), "age", 0, **QUICK)
    assert (found.sql, found.lines, found.evaluation.recommended) == ("NULL", (), "current")
    assert found.evaluation.lift("learned").estimate == 0
    assert found.to_pandas().empty
    for view in (repr(found), found.to_html(), found._repr_html_(), found.to_dict()["message"]):
        assert "nothing better was found" in view
        assert "no worse" not in view


@pytest.mark.parametrize("gamma", [0, 0.9])
def test_a_discount_that_costs_later_is_given_only_by_the_short_sighted_rule(gamma):
    task = Discounts(noise=0.5)
    found = d2ope.improve(task.log(0, customers=120), task.state, gamma, **QUICK)
    actions = actions_by(found, task.every_state())
    assert actions.tolist() == task.best_actions(gamma).tolist()
    assert (actions == "discount").mean() == (0.5 if gamma else 1)
    assert covers(found, task.true_lift(actions, gamma))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "gamma", "share"),
    [
        ({"history": 1}, 0.9, 0.5),
        ({"horizon": 10}, 1, 0.5),
        ({"horizon": 1}, 1, 1),
        ({"discount_per": 0.02}, 0.9, 1),
        ({"discount_per": 10}, 0.5, 0.5),
    ],
)
def test_how_far_the_rule_looks_ahead_follows_the_logs_options(options, gamma, share):
    task = Discounts(noise=0.5)
    log = task.log(0, customers=400).drop(columns="propensity")
    found = d2ope.improve(log, task.state, gamma, **options, **QUICK)
    states = task.every_state().query("not waiting")
    assert (actions_by(found, states) == "discount").mean() == share
    assert bool(found.notes) == ("discount_per" not in options)
    assert found.evaluation.lift("learned").decision == "better"


@pytest.mark.slow
def test_where_arms_were_kept_the_rule_never_switches_one():
    """The arm pays in one region, and more so on a warm day. But only the region stays the same."""
    rng, (episode, step) = np.random.default_rng(0), np.divmod(np.arange(3000), 6)
    region, arm = rng.integers(2, size=(2, 500))[:, episode]
    warmth = rng.normal(size=3000)
    reward = arm * (2 * region - 1 + 2 * warmth) + rng.normal(size=3000)
    columns = {"episode_id": episode, "step": step, "region": region, "warmth": warmth}
    log = pd.DataFrame({**columns, "action": arm, "reward": reward, "propensity": 0.5})
    found = d2ope.improve(log, ["region", "warmth"], 0.5, **QUICK)
    assert actions_by(found, pd.DataFrame({"region": [0, 1]})).tolist() == [0, 1]
    assert covers(found, BEST_LIFT / (1 - 0.5))
    assert "kept one action" in found.notes[0]


def test_every_view_gives_the_rule_and_keeps_text_as_text(found, tmp_path):
    assert found.sql in repr(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["policy"] == {
        "spec": f"sql:{found.sql}",
        "only_where": f"({found.sql}) IS NOT NULL",
    }
    assert {*found.to_pandas().condition} == {"age < 40", "age >= 40"}
    assert found.to_pandas("comparisons").decision.tolist() == ["better"]
    for view in (found.to_html(tmp_path / "rule.html"), found._repr_html_()):
        assert "age &lt; 40" in view
        assert GIFT[:5] not in view
    assert "Go ahead" in (tmp_path / "rule.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_gives_what_python_does(cli, tmp_path):
    gifts(400).to_csv(file := tmp_path / "log.csv", index=False)
    flags = file, "--state", "age", "--gamma", 0, "--depth", 1, "--workers", 1
    run = cli("improve", *flags, "--json", "--report", tmp_path / "rule.html")
    printed = json.loads(run.out)
    assert printed["sql"] == d2ope.improve(file, "age", 0, 1, **QUICK).sql
    assert printed["evaluation"]["recommended"] == "learned"
    page = html.unescape((tmp_path / "rule.html").read_text("utf-8"))
    assert printed["lines"][0]["condition"] in page
    shown = cli("improve", *flags).out
    assert printed["sql"] in shown
    line = shown.splitlines()[-1]
    assert (tomllib.loads(line)["learned"], line in page) == (printed["policy"], True)
    job = 'warehouse = "w.duckdb"\ngamma = 0\nlog = { path = "log.csv", state = ["age"] }\n'
    (tmp_path / "job.toml").write_text(f"{job}[policies]\n{line}\n", "utf-8")
    assert cli("check", tmp_path / "job.toml").status == 0
    assert "takes a log" in cli("improve", tmp_path / "job.toml").err
    refused = cli("improve", *flags, "--bandwidth", "auto")
    assert (refused.status, "discrete actions" in refused.err) == (2, True)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (100, {"bandwidth": 0.1}, "discrete actions"),
        (100, {"planned_transitions": 10**6}, "another rule at each look"),
        (100, {"depth": 7}, "0 to 6"),
        (100, {"depth": 1.5}, "whole number"),
        (100, {"margin": {"sales": 1}}, "neither the reward"),
        (100, {"baseline": "current"}, "Unknown keyword"),
        (30, {}, "half of the log"),
    ],
)
def test_what_cannot_be_done_is_refused(rows, options, words):
    with pytest.raises(d2ope.InputError, match=words):
        d2ope.improve(gifts(rows), "age", 0, **options)
