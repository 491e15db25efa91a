"""Whether the report says to ship."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up import comparison, result

import d2ope
from d2ope.core.results import Evaluation, Finding
from d2ope.report import grids
from d2ope.report.lead import lead


def compared(decision, verdict="ok", reward="revenue", **outcomes):
    findings = (Finding("thin", verdict, "Thin. Log more."),)
    results = tuple(
        replace(result(n, findings=findings), reward=reward) for n in ("new", "current")
    )
    others = {name: compared(one, reward=name) for name, one in outcomes.items()}
    return Evaluation(results, (comparison("new", decision, verdict=verdict),), outcomes=others)


@pytest.mark.parametrize(
    ("found", "tone", "words"),
    [
        (compared("better"), "better", "Go ahead"),
        (compared("no_worse"), "no_worse", "not shown to be better"),
        (compared("better", "caution"), "caution", "Do not ship new yet"),
        (compared("no_decision", "unreliable"), "no_decision", "Do not ship new on this evidence"),
        (compared("worse"), "worse", "Do not ship new."),
        (compared("cannot_tell"), "cannot_tell", "Keep current for now"),
        (compared("better", calls="no_worse"), "better", "Go ahead"),
        (compared("better", calls="cannot_tell"), "cannot_tell", "does worse in calls"),
        (
            compared("better", calls="worse"),
            "worse",
            "revenue by 0.50, which counts as better. But",
        ),
        (compared("better", calls="worse"), "worse", "calls by 0.50, which counts as worse"),
        (
            compared("cannot_tell", calls="better", waits="worse"),
            "worse",
            "improvement in calls is",
        ),
        (compared("cannot_tell", calls="better", waits="worse"), "worse", "it does to revenue"),
    ],
)
def test_the_advice_follows_every_decision_and_the_verdict(found, tone, words):
    advice = lead(found).cards[0]
    assert (advice.tone, words in advice.text) == (tone, True)


def test_nothing_is_green_under_caution():
    body = compared("better", "caution").to_html().partition("<main")[2]
    assert 'better"' not in body
    assert "better, with caution" in body
    assert 'better"' in compared("better").to_html().partition("<main")[2]


def test_a_fall_is_given_by_its_size_and_direction():
    found = replace(compared("worse"), comparisons=(comparison("new", "worse", estimate=-2.0),))
    assert "it lowers revenue by 2.00, which counts as worse" in lead(found).cards[0].text


def test_an_unreliable_lift_says_so_in_its_own_row():
    (row,) = grids.lifts(compared("no_decision", "unreliable")).rows
    assert row[-1] == "no decision, unreliable"


def support(leaving, price):
    """600 customers for up to 12 months. Both arguments are by action."""
    rng, shape = np.random.default_rng(0), (600, 12)
    action = rng.integers(2, size=shape)
    ends = rng.random(shape) < np.take(leaving, action)
    episode, step = np.indices(shape)
    cost = np.take(price, action) + rng.normal(size=shape)
    columns = {"episode_id": episode, "step": step, "action": action, "terminated": ends}
    columns |= {"x": rng.normal(size=shape), "cost": cost, "profit": -cost, "calls": cost / 10}
    is_there = ends.cumsum(axis=1) - ends == 0
    return pd.DataFrame({name: column[is_there] for name, column in columns.items()})


def advice_on(log, **options):
    policies = {"bot": "constant:1", "staff": "constant:0"}
    asked = {"baseline": "staff", "propensity": 0.5, "folds": 2, "repeats": 1} | options
    found = d2ope.compare(log, policies, "x", 0.9, **asked)
    assert (found.lift("bot").decision, found.lift("bot").verdict) == ("better", "ok")
    return lead(found).cards[0]


@pytest.mark.parametrize(
    "options",
    [
        {"reward": "cost", "minimize": "cost"},
        {"reward": "profit"},
        {"reward": "cost", "outcomes": "calls", "minimize": ["cost", "calls"]},
    ],
)
def test_a_saving_that_comes_from_endings_gets_no_plain_go_ahead(options):
    advice = advice_on(support(leaving=(0.05, 0.2), price=(10, 12)), **options)
    assert advice.tone == "caution"
    assert advice.text.startswith("Ship bot only if it is good that episodes end sooner")
    true_share = 1 - (1 - 0.9 * 0.95) / (1 - 0.9 * 0.8)
    assert int(re.search(r"(\d+)% fewer", advice.text)[1]) == pytest.approx(100 * true_share, abs=8)


@pytest.mark.parametrize(
    ("leaving", "price", "options"),
    [
        ((0.1, 0.1), (10, 8), {}),
        ((0.0, 0.0), (10, 9), {"horizon": 4}),
        # Episodes do end sooner, but most of the saving would be there without that.
        ((0.1, 0.15), (10, 2), {}),
    ],
)
def test_a_saving_in_each_decision_does(leaving, price, options):
    advice = advice_on(support(leaving, price), reward="cost", minimize="cost", **options)
    assert advice.text.startswith("Go ahead")
