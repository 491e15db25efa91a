"""Several outcomes from one run, and those in which less is better."""

import json
from functools import cache

import numpy as np
import pytest
from business_logs import offers
from made_up import as_stored, query, run_in_process, write_job
from sample_logs import codes, load

import d2ope
from d2ope import InputError
from d2ope.warehouse.stored import stored_run

RNG = np.random.default_rng(1)
LOG = offers(800).assign(
    cost=lambda f: 5 + f.action + RNG.normal(size=800), calls=RNG.normal(size=800)
)
POLICIES = {"on": "constant:1", "now": "logged"}
FLAGS = [
    "--state=x",
    "--gamma=0",
    "--policy=on=constant:1",
    "--policy=now=logged",
    "--folds=2",
    "--repeats=1",
]
JOB = """warehouse = "warehouse.duckdb"
gamma = 0
[log]
table = "decisions"
state = ["x"]
outcomes = ["cost", "calls"]
segments = ["x:0"]
[policies]
on = "constant:1"
now = "logged"
[estimator]
folds = 2
repeats = 1
[compare]
minimize = ["cost"]
margin = { calls = 0.5 }
[alerts]
decision = ["worse", "no_worse"]
floor = -5
"""


def compared(log=LOG, **options):
    return d2ope.compare(log, POLICIES, "x", 0, folds=2, repeats=1, **options)


@cache
def together():
    return compared(outcomes=["cost", "Calls"], minimize="cost", margin={"calls": 0.5})


def test_an_outcome_s_result_is_that_of_a_run_that_names_it_as_the_reward():
    alone = compared(reward="cost", minimize=["cost"])
    assert together().outcomes["cost"].results == alone.results
    assert together().results[0].outcomes["cost"] == alone.results[0]
    assert together().results[0].estimate == compared().results[0].estimate


def test_each_column_has_its_own_direction_and_margin():
    lifts = [together().comparisons[0], *(o.comparisons[0] for o in together().outcomes.values())]
    assert [(one.decision, one.margin) for one in lifts] == [
        ("better", 0),
        ("worse", 0),
        ("no_worse", 0.5),
    ]
    assert lifts[1].lower > 0
    assert lifts[1].message.startswith("In cost: on is worse than now: the lift is +")


@pytest.mark.parametrize(
    ("reward", "margin"), [("cost", 0), ("cost", 2), ("calls", 0), ("calls", 0.5)]
)
def test_minimize_gives_the_decisions_of_the_negated_reward(reward, margin):
    (less,) = compared(reward=reward, minimize=reward, margin=margin).comparisons
    (negated,) = compared(reward=f"sql:-{reward}", margin=margin).comparisons
    assert less.decision == negated.decision
    assert less.estimate == pytest.approx(-negated.estimate, abs=0.1 * less.std_error)


def test_a_reward_named_like_a_cost_gets_a_note_until_it_is_minimized():
    assert "named_like_a_cost" in codes(load(LOG, gamma=0, reward="cost"))
    assert "named_like_a_cost" not in codes(together().results[0])


@pytest.mark.parametrize("option", [{"minimize": "costs"}, {"margin": {"costs": 1}}])
def test_a_column_that_is_not_valued_is_refused(option):
    with pytest.raises(InputError, match=r"names 'costs', which is neither .* Did you mean 'cost'"):
        compared(outcomes="cost", **option)


def test_the_report_and_the_json_hold_every_outcome():
    plain = json.loads(json.dumps(together().to_dict()))
    assert list(plain["outcomes"]) == list(plain["results"][0]["outcomes"]) == ["cost", "calls"]
    assert plain["outcomes"]["cost"]["comparisons"][0]["decision"] == "worse"
    page = together().to_html()
    assert all(
        words in page
        for words in ("Lift over now, in cost", "Less is better", "trained on these same rows")
    )


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (["--outcomes=calls", "--margin=calls=0.5"], 0),
        (["--outcomes=calls", "--margin=0.5"], 3),
        (["--outcomes=cost", "--minimize=cost"], 3),
        (["--reward=calls", "--margin=0.5", "--outcomes=cost"], 3),
    ],
)
def test_the_gate_needs_a_better_reward_and_no_worse_outcomes(cli, tmp_path, flags, status):
    LOG.to_parquet(tmp_path / "a.parquet")
    assert (
        cli("evaluate", tmp_path / "a.parquet", *FLAGS, *flags, "--fail-on=not_better").status
        == status
    )


def test_outcomes_are_stored_apart_from_the_reward_and_read_back_whole(tmp_path):
    run, warehouse = run_in_process(write_job(tmp_path, JOB, LOG)), tmp_path / "warehouse.duckdb"
    assert query(warehouse, "SELECT decision FROM ope.latest_comparisons") == [("better",)]
    assert query(warehouse, "SELECT count(*) FROM ope.latest_estimates") == [(2,)]
    lifts = "SELECT outcome, decision FROM ope.latest_outcome_comparisons ORDER BY 1"
    assert query(warehouse, lifts) == [("calls", "no_worse"), ("cost", "worse")]
    assert query(
        warehouse, "SELECT count(*), sum(minimize::INT) FROM ope.latest_outcome_estimates"
    ) == [(4, 2)]
    assert query(warehouse, "SELECT outcome, kind FROM ope.outcome_alerts") == [
        ("cost", "decision")
    ]
    assert query(warehouse, "FROM ope.alerts") == []
    read = stored_run(warehouse, None, None, 0)
    assert (read.evaluation, read.alerts) == (as_stored(run.evaluation), run.alerts)


def test_with_less_as_better_the_floor_caps_the_upper_bound(tmp_path):
    job = JOB.replace('outcomes = ["cost", "calls"]\nsegments = ["x:0"]', 'reward = "cost"')
    job = job.replace("margin = { calls = 0.5 }", "").replace("floor = -5", "floor = 5.8")
    run = run_in_process(write_job(tmp_path, job, LOG))
    assert [(a.policy, a.value) for a in run.alerts if a.kind == "floor"] == [
        ("on", run.results[0].upper)
    ]
