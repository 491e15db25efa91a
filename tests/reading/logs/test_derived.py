"""Roles that no one column holds: SQL, one propensity for all rows, and actions in parts."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from business_logs import offers, visits
from sample_logs import assert_same, codes, load

from d2ope import InputError
from d2ope.reading.tables.source import Source

LOG = visits(30, leaving=0.1)
RNG = np.random.default_rng(0)
PARTS = (
    offers(200)
    .assign(channel=RNG.choice(["email", "sms"], 200), discount=RNG.choice([5.0, 20.0], 200))
    .drop(columns=["action", "propensity"])
)
JOINED = PARTS.assign(action=PARTS.channel + "|" + PARTS.discount.astype(int).astype(str))


@pytest.mark.parametrize("in_database", [False, True])
def test_sql_stands_for_a_column(in_database, tmp_path):
    raw = LOG[["episode_id", "step", "x"]].assign(
        status=np.where(LOG.terminated, "it's gone", "here"),
        dose=10.0 * LOG.action,
        gross=2 * LOG.reward,
        odds=1.0,
    )
    if in_database:
        with duckdb.connect(tmp_path / "a.duckdb") as connection:
            connection.from_df(raw).create("log")
        raw = Source(path=tmp_path / "a.duckdb", table="log")
    roles = {
        "action": "sql:(dose > 5)::INT",
        "reward": "sql:gross / 2",
        "terminated": "sql:status = 'it''s gone'",
        "propensity": "sql:odds / (1 + odds)",
    }
    assert_same(load(raw, state=["x"], **roles), load(LOG))


def test_a_column_of_that_exact_name_wins():
    assert_same(load(LOG.rename(columns={"reward": "sql:1"}), reward="sql:1"), load(LOG))


@pytest.mark.parametrize(
    "sql", ["nothing + 1", "(FROM read_text('/etc/hostname') SELECT 1)", "unnest([1, 2])"]
)
def test_sql_that_fails_or_reaches_out_is_refused(sql):
    with pytest.raises(InputError, match=r"failed: .* one expression over the log's columns"):
        load(LOG, reward=f"sql:{sql}")


@pytest.mark.parametrize("given", [0.5, "0.5", "1/2"])
def test_one_propensity_serves_every_row(given):
    assert_same(load(LOG.drop(columns="propensity"), propensity=given), load(LOG))


def test_one_propensity_must_be_a_probability():
    with pytest.raises(InputError, match="`propensity` is 50"):
        load(LOG, propensity=50)


def test_the_chance_of_treatment_gets_its_sql_as_the_remedy():
    log = offers(200).assign(
        action=lambda f: f.action * (f.x > 0), chance=lambda f: 0.5 * (f.x > 0)
    )
    with pytest.raises(InputError, match="probability zero") as refusal:
        load(log, gamma=0, propensity="chance")
    remedy = str(refusal.value).split("'")[-2]
    expected = load(log.assign(propensity=np.where(log.x > 0, 0.5, 1)), gamma=0)
    assert_same(load(log, gamma=0, propensity=remedy), expected)


def test_blank_propensities_are_estimated_and_the_rest_are_kept():
    problem = load(LOG.assign(propensity=LOG.propensity.where(LOG.step > 0)))
    assert problem.log.propensity is None
    assert np.array_equal(np.isnan(problem.log.known_propensity), problem.log.step == 0)
    assert "propensities_missing" in codes(problem)


@pytest.mark.parametrize(
    "policy",
    [
        "constant:email|20",
        "constant:Email|20.0",
        "sql:'email|' || 20",
        "sql:{'channel': 'email', 'discount': 20}",
        lambda states: [("email", 20)] * len(states),
        lambda states: pd.DataFrame({"discount": 20, "channel": "email"}, index=states.index),
    ],
)
def test_an_action_in_parts_is_its_parts_joined(policy):
    problem = load(PARTS, policy, gamma=0, action=["channel", "discount"])
    assert problem.log.actions == ("email|20", "email|5", "sms|20", "sms|5")
    assert_same(problem, load(JOINED, "constant:email|20", gamma=0))


def test_a_part_of_the_action_cannot_be_in_the_state():
    with pytest.raises(InputError, match="'discount' is the action column"):
        load(PARTS, gamma=0, state=["x", "discount"], action=["channel", "discount"])


@pytest.mark.parametrize("written", [list, str])
def test_a_column_of_lists_is_an_action_in_parts(written):
    log = offers(100).assign(action=[written([at % 2, at % 3]) for at in range(100)])
    assert load(log, gamma=0).log.actions == ("0|0", "0|1", "0|2", "1|0", "1|1", "1|2")


@pytest.mark.parametrize(
    ("spellings", "actions"),
    [
        (["1,5", "1,50"], ("1,5", "1,50")),
        (["1.1", "1.10"], ("1.1", "1.10")),
        (["2", "2.0"], (2,)),
        (["1,5", "2,5"], (1.5, 2.5)),
    ],
)
def test_only_spellings_of_one_whole_number_merge(spellings, actions):
    log = offers(100).assign(action=lambda f: np.array(spellings)[f.action], choice=spellings[1])
    for policy in (f"constant:{spellings[1]}", "column:choice"):
        sample = load(log, policy, gamma=0).samples["new"]
        assert sample.actions == actions
        assert sample.policy[:, -1].all()


def test_two_rewards_are_pointed_to_outcomes():
    with pytest.raises(ValueError, match="the others in `outcomes`"):
        load(LOG, reward=["reward", "x"])
