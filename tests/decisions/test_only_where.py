"""A change to part of the population, and the parts of a lift."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from business_logs import is_near, offers, visits
from large_logs import as_large, in_parts, shuffled

import d2ope
from d2ope.policies import only_where

QUICK = {"folds": 2, "repeats": 1, "workers": 1}
INSIDE = only_where("x > 1", "constant:1")


def compared(log, gamma=0, baseline="logged", policy=INSIDE, **options):
    return d2ope.compare(log, {"old": baseline, "new": policy}, "x", gamma, **QUICK | options)


@pytest.mark.parametrize(("gamma", "has_propensities"), [(0, True), (0.5, False)])
def test_a_condition_that_always_or_never_holds_changes_nothing(gamma, has_propensities):
    log = visits(40, 8).drop(columns=[] if has_propensities else ["propensity"])
    policies = {
        "never": only_where("x > 99", "constant:1"),
        "always": only_where("x < 99", "constant:1"),
        "plain": "constant:1",
        "logged": "logged",
    }
    found = d2ope.compare(log, policies, "x", gamma, **QUICK)
    for name, twin in (("always", "plain"), ("never", "logged")):
        assert replace(found[name], policy=twin, profile=found[twin].profile) == found[twin]
    assert found.lift("never").baseline == "logged"
    assert found.recommended in ("always", "plain")


def test_for_single_decisions_only_the_rows_inside_bring_noise():
    log = offers(3000)
    loud = log.assign(reward=log.reward + 50 * (log.x < 0) * np.sin(1000 * log.x))
    quiet, lift = compared(log).lift("new"), compared(loud).lift("new")
    assert is_near(lift, 0.5 * np.mean(log.x > 1))
    assert lift.std_error < 2 * quiet.std_error < 0.02


def test_outside_the_condition_a_log_needs_neither_propensities_nor_exploration():
    log = visits(250, 10).drop(columns="propensity")
    log["reward"] -= log.action * (log.x <= 0)
    log["action"] *= log.x > 0
    found = compared(log, 0.5, policy=only_where("x > 0", "constant:1"))
    assert is_near(found.lift("new"), 0.25 / (1 - 0.5))
    assert (found.lift("new").verdict, found.recommended) == ("ok", "new")
    assert compared(log, 0.5, policy="constant:1").lift("new").verdict == "unreliable"


def test_a_lift_that_rests_on_a_few_rows_is_not_trusted():
    lift = compared(offers(1000), policy=only_where("x > 2.3", "constant:1")).lift("new")
    assert (lift.decision, "effective sample" in lift.message) == ("no_decision", True)


def test_it_serves_for_an_action_that_is_a_number():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x": rng.normal(size=2000), "action": rng.random(2000), "propensity": 1.0})
    log["reward"] = 4 * log.action + rng.normal(0, 0.3, 2000)
    found = compared(
        log, policy=only_where("x > 0", "constant:0.75"), bandwidth=0.05, explain="x:1"
    )
    assert is_near(found.lift("new"), np.mean(log.x > 0))
    assert is_near(found.parts[1], np.mean(log.x >= 1))


def test_other_estimators_and_q_leave_the_rest_as_logged_too():
    log = offers(1500).drop(columns="propensity")
    options = {"also": ["pdis_bootstrap", "mis"], "q_at": pd.DataFrame({"x": [-1.0, 1.5]})}
    new = compared(log, **options)["new"]
    assert [(q.row, q.action) for q in new.q_values] == [(0, None), (1, 0), (1, 1)]
    assert [one.estimate for one in new.estimates] == pytest.approx(
        [0.58] * len(new.estimates), abs=0.15
    )


def test_a_part_is_the_lift_of_the_candidate_confined_to_its_group():
    log = visits(60, 8)
    found = compared(log, 0.5, policy="constant:1", explain="x:1")
    confined = compared(log, 0.5, policy=only_where("x >= 1", "constant:1")).lift("new")
    below, above = found.parts
    assert (below.group, above.group) == ("x < 1", "x ≥ 1")
    assert (above.estimate, above.std_error) == (confined.estimate, confined.std_error)
    assert above.share == pytest.approx(np.mean(log[log.step < 7].x >= 1))
    assert found.comparisons == compared(log, 0.5, policy="constant:1").comparisons


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_a_log_in_partitions_gives_the_true_lift_and_its_parts(gamma, monkeypatch, tmp_path):
    log = visits(400, 10)
    as_large(monkeypatch)
    policy = only_where("x > 0", "constant:1")
    folder = in_parts(shuffled(log), tmp_path / "log")
    found = compared(folder, gamma, policy=policy, explain="x:0,1")
    shares = [0, np.mean(log.x.between(0, 1)), np.mean(log.x > 1)]
    assert found["new"].diagnostics["learned_from"] < len(log)
    assert is_near(found.lift("new"), 0.5 * sum(shares) / (1 - gamma))
    assert found.parts[0].estimate == 0
    for part, share in zip(found.parts[1:], shares[1:], strict=True):
        assert abs(part.estimate - 0.5 * share / (1 - gamma)) < 3 * part.std_error < 0.5 * share * 2


def test_outside_its_group_a_part_follows_the_baseline_and_columns_are_crossed():
    log = offers(2400).assign(plan=["a", "b", None] * 800, w=[1, 3] * 1200)
    policies = {"old": "constant:0", "new": "sql:if(plan = 'b', 0, 1)"}
    found = d2ope.compare(
        log, policies, ["x", "plan"], 0, explain=["plan", "x:0"], weight="w", **QUICK
    )
    parts = found.to_pandas("parts").set_index("group")
    assert list(parts.index[[0, 1, 5]]) == [
        "plan = a and x < 0",
        "plan = a and x ≥ 0",
        "plan is missing and x ≥ 0",
    ]
    assert parts.estimate.iloc[2:4].tolist() == [0, 0]
    assert parts.estimate.sum() == pytest.approx(found.lift("new").estimate, abs=1e-6)
    assert parts.share.iloc[0] == pytest.approx(log.w[(log.plan == "a") & (log.x < 0)].sum() / 4800)
    assert all(is_near(part, part.share) for part in found.parts if "plan = b" not in part.group)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"explain": "y"}, "`explain` names 'y'"),
        ({"explain": "x"}, "cut a number into bands"),
        ({"explain": "x:2,1"}, "rising numbers"),
    ],
)
def test_groups_that_cannot_be_made_are_refused(options, complaint):
    with pytest.raises(d2ope.InputError, match=complaint):
        compared(offers(100), **options)
