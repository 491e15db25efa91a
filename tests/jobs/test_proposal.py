"""`init` finds roles by their values, and does not guess where they say nothing."""

import numpy as np
import polars as pl
import pytest
from business_logs import customers, offers, visits

from d2ope.jobs.draft import draft_job
from d2ope.jobs.proposal import propose

RNG = np.random.default_rng(3)


def proposed(log):
    return propose(pl.from_pandas(log))


def test_a_micro_randomised_trial_under_its_own_names():
    log = visits(60, leaving=0.1)
    chance = np.where(log.x > 0, 0.7, 0.2)
    treated = (RNG.random(len(log)) < chance).astype(int)
    export = log[["x"]].assign(
        **{
            "user.index": log.episode_id + 1,
            "visit.no": log.step + 1,
            "age": log.episode_id % 7 + 30,
        },
        Z=treated,
        prob_Z=chance,
        Y=log.reward,
        opened=treated * (log.reward > 0),
        went=log.terminated,
        ID=5000 + np.arange(len(log)),
    )
    found = proposed(export)
    assert found.guessed == {
        "episode": "user.index",
        "step": "visit.no",
        "action": "Z",
        "propensity": "sql:if(Z = 1, prob_Z, 1 - prob_Z)",
    }
    assert found.doubtful == {"terminated": "went", "truncated": "went"}
    assert (found.state, found.outcomes) == (["x", "age", "Y"], ["opened"])


def test_a_test_of_three_mailings():
    rows = 3000
    log = offers(rows)[["x"]].assign(
        **{f"c{n}": RNG.integers(2 + n, size=rows) ** 2 for n in range(3)}
    )
    log["cell"] = RNG.choice(["none", "a", "b"], rows)
    log["came"] = RNG.random(rows) < 0.1 + 0.15 * (log.cell == "a")
    log["paid"] = log.came * RNG.exponential(size=rows)
    found = proposed(log)
    assert (found.guessed, found.state, found.outcomes) == (
        {"action": "cell"},
        ["x", "c0", "c1", "c2"],
        ["came", "paid"],
    )
    assert found.is_single_decisions


@pytest.mark.parametrize("name", ["action", "quit"])
def test_confounders_of_an_observed_action_stay_in_the_state(name):
    rows = 3000
    sex = RNG.integers(2, size=rows)
    weight = sex + RNG.normal(size=rows)
    log = offers(rows)[["reward"]].assign(**{name: RNG.random(rows) < 0.2 + 0.3 * (weight > 1)})
    found = proposed(log.assign(sex=sex, weight=weight, height=sex + RNG.normal(size=rows)))
    assert "action" not in found.guessed
    assert {"sex", "weight", "height"} <= {*found.state}


def test_the_propensities_show_which_column_is_the_action():
    log = offers(2000)[["x", "reward"]].assign(colour=RNG.integers(3, size=2000))
    log["pick"] = RNG.choice(3, 2000, p=[0.6, 0.3, 0.1])
    found = proposed(log.assign(q=np.array([0.6, 0.3, 0.1])[log.pick], share=RNG.random(2000)))
    assert (found.guessed, found.state) == (
        {"action": "pick", "propensity": "q"},
        ["x", "colour", "share"],
    )


def test_customers_that_repeat_are_episodes_even_with_no_step():
    found = proposed(customers().rename(columns={"who": "MemberID"}))
    assert (found.guessed, found.state) == ({"episode": "MemberID"}, ["x"])


def test_a_dose_is_the_action_and_gets_a_bandwidth():
    log = pl.DataFrame({name: RNG.normal(size=2000) for name in ("age", "dose", "reward")})
    found = propose(log)
    assert (found.roles["action"], found.state) == ("dose", ["age"])
    assert '\nbandwidth = "auto"' in draft_job("a", "w.duckdb", {}, found, log.columns)


def test_a_databases_decimals_are_read_as_the_numbers_that_they_are():
    log = pl.from_pandas(visits(60).round(3))
    kinds = {"propensity": (2, 1), "x": (9, 3), "reward": (9, 3), "episode_id": (38, 0)}
    decimals = log.cast({name: pl.Decimal(*digits) for name, digits in kinds.items()})
    assert propose(decimals) == propose(log)
