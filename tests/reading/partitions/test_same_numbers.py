"""However a large log is cut up and stored, it gives the same numbers."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from business_logs import is_near, offers, visits
from large_logs import ROUNDING, as_large, figures, in_parts, shuffled
from sample_logs import load

import d2ope
from d2ope.reading.partitions import sizes


def subscribers(episodes):
    return visits(episodes, leaving=0.05).assign(
        user=lambda log: log.episode_id // 3,
        kept=lambda log: 1.0 + log.episode_id % 3,
        plan=lambda log: np.where(log.episode_id % 4, "basic", "pro"),
        cost=lambda log: log.action + log.x,
    )


LOG = subscribers(500)
POLICIES = {"on": "constant:1", "now": "logged"}
OPTIONS = {
    "weights and segments": {"weight": "kept", "segments": "plan", "unit": "user"},
    "history and outcomes": {"history": 1, "outcomes": "cost"},
}


def compare(log, gamma=0.8, policies=POLICIES, state=("x", "plan"), **options):
    return d2ope.compare(log, policies, state, gamma, folds=2, repeats=1, **options)


def in_one(monkeypatch, log, **options):
    as_large(monkeypatch, on_disk=False)
    monkeypatch.setattr(sizes, "PIECE_ROWS", 10**6)
    return compare(log, **options)


@pytest.mark.parametrize("name", OPTIONS)
def test_one_partition_and_many_agree_in_any_order_of_files(monkeypatch, tmp_path, name):
    # The networks round in float32, and a little differently in batches of a few hundred rows.
    log = subscribers(6000)
    whole = in_one(monkeypatch, log, **OPTIONS[name])
    as_large(monkeypatch)
    monkeypatch.setattr(sizes, "PIECE_ROWS", 12_000)
    parts = compare(in_parts(shuffled(log), tmp_path / "log"), **OPTIONS[name])

    assert figures(parts) == pytest.approx(figures(whole), rel=ROUNDING)
    found = parts.results[0]
    assert found.diagnostics["learned_from"] < found.diagnostics["transitions"] * 0.1
    assert is_near(found, 1 / (1 - 0.8 * 0.95))
    assert found.verdict == "ok"


def test_the_mean_wait_is_that_of_all_partitions(monkeypatch, tmp_path):
    log = visits(600)
    days = log.step * np.where(log.episode_id < 400, 1, 4)
    log["at"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")
    as_large(monkeypatch)
    problem = load(in_parts(log, tmp_path / "log"), state=["x"], time="at")
    assert problem.audit.mean_wait == 2 * 86_400


def test_single_decisions_with_equal_rows_agree_too(monkeypatch, tmp_path):
    log = offers(5000).round({"x": 0, "reward": 0})
    asked = {"gamma": 0, "state": "x", "policies": {"on": "sql:if(x > 0, 1, 0)"}}
    whole = in_one(monkeypatch, log, **asked)
    as_large(monkeypatch)
    parts = compare(in_parts(shuffled(log), tmp_path / "log"), **asked)

    assert figures(parts) == pytest.approx(figures(whole), rel=1e-9, abs=1e-9)
    assert parts.results[0].diagnostics["degrees_of_freedom"] > 100


def contents(problem):
    log = problem.whole.samples.training.log
    arrays = [log.states.values, log.state, log.next_state, log.action, log.reward, log.discount]
    return [np.round(one, 9).tobytes() for one in arrays], problem.counts, problem.findings


@pytest.mark.parametrize("kind", ["csv", "duckdb", "frame"])
def test_every_source_gives_the_same_sample(monkeypatch, tmp_path, kind):
    as_large(monkeypatch)
    log = source = shuffled(LOG).round(6)
    if kind == "csv":
        source = in_parts(log, tmp_path / "csv", "csv")
    elif kind == "duckdb":
        with duckdb.connect(source := tmp_path / "log.duckdb") as connection:
            connection.from_df(log).create("decisions")
    found, expected = (
        load(one, state=["x", "plan"]) for one in (source, in_parts(log, tmp_path / "parquet"))
    )
    assert contents(found) == contents(expected)


def test_counts_are_those_of_the_log_read_whole(monkeypatch):
    log = LOG.sample(frac=0.9, random_state=0).assign(x=lambda log: log.x.where(log.x < 2))
    small = load(log, state="x", unit="user")
    as_large(monkeypatch)
    large = load(log, state="x", unit="user")

    drawn = ["transitions", "endings_dropped"]
    assert (
        pd.Series(large.counts).drop(drawn).to_dict()
        == pd.Series(small.counts).drop(drawn).to_dict()
    )
    assert large.counts["endings_dropped"] == pytest.approx(small.counts["endings_dropped"], abs=20)
    assert large.counts["transitions"] == sum(map(len, large.whole.partitions))
    assert {f for f in large.findings if f.code != "endings_dropped"} == {
        f for f in small.findings if f.code != "endings_dropped"
    }


def test_a_few_long_episodes_span_partitions(monkeypatch, tmp_path):
    log = visits(3, steps=2000)
    asked = {"state": "x", "policies": {"on": "constant:1"}}
    whole = in_one(monkeypatch, log, **asked)
    as_large(monkeypatch)
    source = in_parts(log, tmp_path / "log")

    assert max(map(len, load(source, state="x").whole.partitions)) < 2 * sizes.PIECE_ROWS
    parts = compare(source, **asked)
    assert figures(parts) == pytest.approx(figures(whole), rel=ROUNDING)
    assert is_near(parts.results[0], 5)


def test_a_reference_missing_rewards_and_the_extras_work_in_partitions(monkeypatch, tmp_path):
    as_large(monkeypatch)
    log = LOG.assign(reward=LOG.reward.mask(LOG.index % 7 == 3)).drop(columns="propensity")
    starts = LOG[LOG.step == 0].head(50)
    asked = {"reference": starts, "q_at": starts.head(2), "policies": {"on": "constant:1"}}

    found = compare(in_parts(log, tmp_path / "log"), missing_rewards="at_random", **asked).results[
        0
    ]

    assert is_near(found, 1 / (1 - 0.8 * 0.95))
    assert (found.diagnostics["starts"], len(found.q_values)) == (50, 2)


def test_the_bound_and_the_baselines_still_hold_the_value(monkeypatch):
    as_large(monkeypatch)
    log = offers(5000).assign(reward=lambda log: log.reward.clip(-4, 6))
    asked = {"gamma": 0, "state": "x", "policies": {"on": "constant:1"}}

    found = compare(log, reward_range=(-4, 6), also=["mis", "pdis_bootstrap"], **asked).results[0]

    others = [one for one in found.estimates if one.estimator not in ("debiased", "fqe")]
    assert len(others) == 3
    assert all(one.lower - 0.1 < 1 < one.upper + 0.1 for one in others)


@pytest.mark.parametrize("propensity", [0.5, None])
def test_the_error_is_that_of_all_the_rows_though_the_fits_saw_few(monkeypatch, propensity):
    as_large(monkeypatch, on_disk=False)
    monkeypatch.setattr(sizes, "PIECE_ROWS", 40_000)
    log = offers(80_000).drop(columns="propensity")

    found = d2ope.evaluate(log, "constant:1", "x", 0, propensity=propensity)

    influence = log.x / 2 + 2 * log.action * (log.reward - log.x / 2 - 1)
    assert found.std_error == pytest.approx(influence.std() / len(log) ** 0.5, rel=0.12)
