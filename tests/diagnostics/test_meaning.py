"""Each check on a log's meaning names its column, and the remedy that it offers works."""

import json
import re
import tomllib

import duckdb
import numpy as np
import pytest
from business_logs import adaptive, customers, drifting, is_near, offers, two_loggers, visits
from made_up import run_in_process, write_job
from sample_logs import assert_same, codes, finding, load, quick

import d2ope
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job
from d2ope.reading.tables import spare
from d2ope.reading.tables.source import Source
from d2ope.study.idle import IDLE_TIME, with_idle_columns

LEAVING = visits(200, leaving=0.1)
ENDED = LEAVING.terminated
END_FLAGS = {
    "true": ENDED,
    "false": ~ENDED,
    "words": np.where(ENDED, "it's over", np.where(LEAVING.x > 0, "active", "paused")),
    "only marks": np.where(ENDED, "x", None),
    "filled in": LEAVING.x.where(ENDED),
}


def in_database(log, folder):
    with duckdb.connect(folder / "a.duckdb") as connection:
        connection.from_df(log).create("log")
    return Source(path=folder / "a.duckdb", table="log")


@pytest.mark.parametrize("form", END_FLAGS)
@pytest.mark.parametrize("is_stored", [False, True])
def test_an_end_flag_is_found_by_its_values(form, is_stored, tmp_path):
    log = LEAVING.drop(columns=["terminated", "day"]).assign(**{"my col": END_FLAGS[form]})
    log = in_database(log, tmp_path) if is_stored else log
    found = finding(load(log, state=["x"]), "unnamed_end_flag")
    assert (found.severity, "'my col'" in found.message, "`truncated`" in found.message) == (
        "unreliable",
        True,
        True,
    )
    remedy = eval(re.search(r"`terminated` to (.*)\. If", found.message)[1])
    assert_same(load(log, state=["x"], terminated=remedy), load(LEAVING))
    assert "unnamed_end_flag" not in codes(load(log, state=["x"], truncated=remedy))


def test_the_remedy_for_an_end_flag_can_be_pasted_into_a_job_file():
    status = np.where(LEAVING.terminated, "handed back", "on lease")
    log = LEAVING.drop(columns=["terminated", "day"]).assign(**{"Lease status": status})
    message = finding(load(log, state=["x"]), "unnamed_end_flag").message
    pasted = tomllib.loads("terminated = " + re.search(r"`terminated` to (.*)\. If", message)[1])
    assert_same(load(log, state=["x"], **pasted), load(LEAVING))


def test_an_end_flag_in_the_state_is_found_too():
    assert "unnamed_end_flag" in codes(
        load(LEAVING.rename(columns={"terminated": "z"}), state=["x", "z"])
    )


def test_clocks_and_idle_columns_raise_nothing():
    log = (
        with_idle_columns(visits(300), 0)
        .assign(month=lambda f: f.step + f.episode_id % 5)
        .query("month < 12")
    )
    log = log.assign(blob=b"x", lists=[[1]] * len(log), huge=1e300, nothing=None)
    assert not quick(log, "constant:1", ["x", "step"], 0.5, time=IDLE_TIME).findings


@pytest.mark.parametrize("is_stored", [False, True])
def test_customers_that_repeat(is_stored, tmp_path):
    log = in_database(customers(), tmp_path).path if is_stored else customers()
    alone, named = (quick(log, "constant:1", "x", 0, **keys) for keys in ({}, {"episode": "who"}))
    assert "set `episode` to 'who'" in finding(alone, "unnamed_clusters").message
    assert named.verdict == "ok"
    assert named.std_error > 1.5 * alone.std_error


def test_customers_that_differ_only_in_how_they_respond_spoil_the_lift():
    log = customers(loyalty=0.5)
    log["reward"] = (
        offers().reward + 5 * log.x + (log.reward - offers().reward) * (2 * log.action - 1)
    )
    found = d2ope.compare(
        log, {"off": "constant:0", "on": "constant:1"}, "x", 0, folds=2, repeats=1
    )
    assert [one.verdict for one in (*found.results, *found.comparisons)] == ["ok", "ok", "caution"]
    assert "'who'" in found.comparisons[0].message


def test_an_unused_outcome_is_no_id():
    log = offers().assign(spend=lambda f: (20 * f.reward).round().astype(int))
    assert quick(log, "constant:1", "x", 0).verdict == "ok"


@pytest.mark.parametrize(
    "leak",
    [
        lambda f: f.assign(reward=f.reward > 3, spend=(f.reward > 3) * f.reward),
        lambda f: f.assign(spend=2 * f.reward - f.x),
        lambda f: f.assign(reward=f.reward > 1, spend=np.where(f.reward > 1, "bought", "left")),
    ],
)
def test_a_state_that_fixes_the_reward(leak):
    found = quick(leak(offers().drop(columns="propensity")), "constant:1", ["x", "spend"], 0)
    assert "'spend'" in finding(found, "state_fixes_reward").message


def test_a_state_column_that_came_after_the_action():
    log = offers().assign(opened=lambda f: f.action * (f.reward > 0))
    assert (
        "Column 'opened'"
        in finding(
            quick(log, "constant:1", ["x", "opened"], 0), "propensities_contradicted"
        ).message
    )


def test_rounded_propensities_are_not_contradicted():
    log = offers(6000).assign(action=np.random.default_rng(0).integers(7, size=6000))
    assert quick(log, "uniform", "x", 0, propensity=0.14).verdict == "ok"


def test_check_reports_what_needs_no_estimate(cli, tmp_path):
    adaptive().assign(copy=lambda f: f.reward).to_csv(tmp_path / "a.csv")
    flags = ["--state=x", "--state=copy", "--gamma=0", "--policy=uniform", "--json"]
    summary = json.loads(cli("check", tmp_path / "a.csv", *flags).out)
    assert [one["code"] for one in summary["findings"]] == ["state_fixes_reward"]
    assert "placeholder" in summary["policies"][0]["findings"][-1]["message"]


def test_two_loggers_are_told_to_pool():
    assert (
        "Pool the propensities"
        in finding(quick(two_loggers(), "constant:1", "x", 0), "mixed_logging_policies").message
    )
    pooled = two_loggers().assign(propensity=lambda f: np.where(f.action, 0.1, 0.9))
    assert "mixed_logging_policies" not in codes(quick(pooled, "constant:1", "x", 0))


@pytest.mark.parametrize("role", ["time", "step"])
def test_drift_gives_the_early_and_the_late_figure(role):
    found = quick(drifting(), "constant:1", "x", 0, **{role: "at"})
    message = finding(found, "drift").message
    early, late = map(float, re.findall(r"(?:about|then on) (-?\d\.\d+)", message))
    assert (early, late) == pytest.approx((1, -0.5), abs=0.2)
    assert "before 2025-03-12" in message
    assert is_near(found, 0.55)


def staggered(log):
    began = np.random.default_rng(0).integers(20, size=log.episode_id.max() + 1)
    return log.assign(at=began[log.episode_id] + log.step)


def test_drift_is_found_within_episodes():
    log = staggered(visits(300))
    log["reward"] -= 1.0 * (log["at"] > 18)
    assert "drift" in codes(quick(log, "constant:1", "x", 0.8, time="at"))


def test_a_q_that_errs_by_step_is_not_drift():
    log = staggered(visits(300))
    log["reward"] += 0.3 * log.step
    assert "drift" not in codes(quick(log, "constant:1", "x", 0.9, time="at"))


JOB = """warehouse = "warehouse.duckdb"
gamma = 0
[log]
table = "decisions"
state = ["x"]
reward = "sql:2 * gross"
[policies]
on = "constant:1"
[estimator]
folds = 2
repeats = 1
[window]
time = "at"
"""


def test_a_window_s_time_serves_for_drift(tmp_path):
    run = run_in_process(write_job(tmp_path, JOB, drifting().rename(columns={"reward": "gross"})))
    assert "drift" in codes(run.results[0])


def test_columns_that_only_the_checks_read_are_sampled_and_change_no_fingerprint(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(spare, "SAMPLE_ROWS", 500)
    log = drifting().rename(columns={"reward": "gross"})
    job = load_job(write_job(tmp_path, JOB, log))
    before = Tables.read(job, None).fingerprint
    with duckdb.connect(job.warehouse) as connection:
        connection.execute("ALTER TABLE decisions ADD COLUMN note VARCHAR DEFAULT 'a'")
    tables = Tables.read(job, None)
    assert tables.fingerprint == before
    assert 300 < tables.log[spare.PACKED].count() < 600


def test_an_unused_column_that_fails_stops_nothing(tmp_path):
    source = in_database(offers(100), tmp_path)
    query = "SELECT *, CAST('a' || action AS INTEGER) AS broken FROM log"
    assert len(load(Source(path=source.path, query=query), state=["x"], gamma=0).log) == 100
