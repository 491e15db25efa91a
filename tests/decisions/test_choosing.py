"""One recommendation, the contenders, any pair, and what changes."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from business_logs import offers
from made_up import JOB, comparison, query, result, run_in_process, write_job
from scipy.stats import studentized_range

import d2ope
from d2ope.core.results import Evaluation
from d2ope.core.settings import Settings
from d2ope.decisions.choosing import with_choice
from d2ope.decisions.simultaneous import critical_values_for_pairs
from d2ope.policies import only_where, vary
from d2ope.warehouse.stored import stored_run

QUICK = {"folds": 2, "repeats": 1, "workers": 1}
SWEEP = {"rule": vary("sql:(x > {t})::INT", t=[-2, 0, 0.02, 2]), "now": "logged"}


def peaked(rows=2000):
    """Action 1 pays where x is above 0."""
    log = offers(rows)
    return log.assign(reward=log.reward + log.action * (2 * log.x - 1))


@pytest.fixture(scope="module")
def swept():
    return d2ope.compare(peaked(), SWEEP, "x", 0, **QUICK)


def test_the_best_threshold_is_recommended_and_only_its_neighbour_contends(swept):
    assert swept.recommended in swept.contenders
    assert {*swept.contenders} == {"rule t=0", "rule t=0.02"}
    ranking = swept.to_pandas("ranking")
    assert ranking.policy[ranking.recommended].tolist() == [swept.recommended]
    assert ranking.lift.is_monotonic_decreasing
    assert json.loads(json.dumps(swept.to_dict()))["contenders"] == list(swept.contenders)


def test_where_less_is_better_the_choice_is_that_for_the_negated_reward(swept):
    log = peaked().assign(reward=lambda log: -log.reward)
    found = d2ope.compare(log, SWEEP, "x", 0, minimize="reward", **QUICK)
    assert (found.recommended, found.contenders) == (swept.recommended, swept.contenders)


@pytest.mark.parametrize("columns", [[], ["propensity"]])
def test_any_pair_has_the_lift_of_a_run_with_that_baseline(columns):
    log = peaked(600).drop(columns=columns).assign(reward=lambda log: log.reward + 5)
    policies = {"a": "constant:0", "b": "sql:(x > 0)::INT", "c": "constant:1"}
    found = pickle.loads(pickle.dumps(d2ope.compare(log, policies, "x", 0, **QUICK)))
    refitted = d2ope.compare(log, policies, "x", 0, baseline="b", **QUICK)
    for name in "ac":
        ours, theirs = found.lift(name, baseline="b"), refitted.lift(name)
        assert (ours.estimate, ours.std_error) == pytest.approx((theirs.estimate, theirs.std_error))
        assert ours.lower < theirs.lower < theirs.upper < ours.upper
        assert ours.relative_upper == pytest.approx(theirs.relative_upper, abs=0.01)
        assert (ours.decision, ours.robustness) == (
            "worse",
            theirs.robustness and pytest.approx(theirs.robustness, rel=0.1),
        )
        assert ours.message.startswith(f"{name} is worse than b")
    assert found.lift("b", baseline="a") is found.lift("b")
    with pytest.raises(KeyError, match="over itself"):
        found.lift("b", baseline="b")


def test_for_independent_policies_the_critical_values_are_tukeys_and_dunnetts():
    scores = dict(zip("abcde", np.eye(5), strict=True))
    for_all, against = critical_values_for_pairs(scores, Settings(), 1000, 10_000)
    assert for_all == pytest.approx(studentized_range.ppf(0.95, 5, 10_000) / 2**0.5, abs=0.02)
    # Dunnett's one-sided table, for four comparisons.
    assert list(against.values()) == pytest.approx([2.16] * 5, abs=0.03)


def chosen(*lifts, **outcomes):
    results = tuple(result(name) for name in ("current", *(lift.policy for lift in lifts)))
    others = {
        name: Evaluation(tuple(replace(one, reward=name) for one in results), tuple(own))
        for name, own in outcomes.items()
    }
    return with_choice(Evaluation(results, lifts, outcomes=others))


def test_the_surest_gain_among_those_to_ship_is_recommended():
    sure, bold = comparison("sure", lower=0.4), comparison("bold", estimate=2.0, upper=4.0)
    assert chosen(bold, sure).recommended == "sure"
    assert chosen(bold, replace(sure, verdict="caution")).recommended == "bold"
    harm = [comparison("bold", "no_worse"), comparison("sure", "worse")]
    assert chosen(bold, sure, calls=harm).recommended == "bold"
    assert chosen(comparison("new", "cannot_tell", lower=-0.1)).recommended == "current"


def test_a_candidate_that_changes_nothing_is_not_recommended():
    policies = {"same": only_where("x > 99", "constant:1"), "now": "logged"}
    found = d2ope.compare(offers(200), policies, "x", 0, **QUICK)
    assert (found.recommended, {*found.contenders}, found.changes) == ("now", {*policies}, ())


def test_a_policy_that_the_log_cannot_value_is_neither_chosen_nor_ruled_out():
    log = (
        offers(1500).assign(action=lambda log: log.action * (log.x > 0)).drop(columns="propensity")
    )
    policies = {"now": "logged", "safe": only_where("x > 0", "constant:1"), "blind": "constant:1"}
    found = d2ope.compare(log, policies, "x", 0, **QUICK)
    assert (found.recommended, found.contenders) == ("safe", ("safe", "blind"))


def test_changes_count_the_logs_decisions(swept):
    log, changes = peaked(), swept.to_pandas("changes").query("policy == 'rule t=2'")
    counted = pd.crosstab(log.action, (log.x > 2).astype(int), normalize=True)
    assert changes[["from_action", "to_action"]].to_numpy().tolist() == [[1, 0], [0, 1]]
    assert changes.share.tolist() == pytest.approx([counted.loc[1, 0], counted.loc[0, 1]])


def test_two_policies_that_draw_their_actions_differ_only_as_far_as_their_chances_do():
    log = offers(200).assign(a_0=0.5, a_1=0.5, b_0=0.3, b_1=0.7)
    found = d2ope.compare(log, {"a": "columns:a_*", "b": "columns:b_*"}, "x", 0, **QUICK)
    assert found.changes == (d2ope.Change("b", 0, 1, pytest.approx(0.2)),)


VARIED_JOB = JOB.replace("0.5", "0").replace(
    'candidate = "columns:pi_*"',
    """rule = { spec = "constant:1", only_where = "x > {t}", vary = { t = [-1, 0.5] } }
current = "logged"
[compare]
explain = "x:0"
[estimator]
folds = 2
repeats = 1
""",
)


def test_a_job_stores_its_choice_and_reads_it_back_whole(tmp_path):
    ran = run_in_process(write_job(tmp_path, VARIED_JOB, offers(800))).evaluation
    warehouse = tmp_path / "warehouse.duckdb"
    assert query(warehouse, "SELECT policy FROM ope.latest_choices WHERE recommended") == [
        ("rule t=-1",)
    ]
    read = stored_run(warehouse, None, None, 0).evaluation
    assert (read.contenders, read.parts, read.pairs) == (ran.contenders, ran.parts, ran.pairs)
    assert [one.share for one in read.changes] == [one.share for one in ran.changes]
    assert len(read.parts) == 4
    assert read.lift("rule t=0.5", "rule t=-1") == ran.lift("rule t=0.5", "rule t=-1")


@pytest.mark.parametrize(
    ("wrong", "complaint"),
    [
        ("only_were", "policy 'rule': Unknown key `only_were`. Did you mean 'only_where'"),
        ('only_where = "x > 0", other', "Unknown key `other`"),
    ],
)
def test_a_slip_in_a_jobs_policy_is_named(wrong, complaint, tmp_path, cli):
    job_file = write_job(tmp_path, VARIED_JOB.replace("only_where", wrong))
    found = cli("check", job_file)
    assert (found.status, complaint in found.err) == (2, True)


def test_the_command_gives_what_python_does(cli, tmp_path):
    offers(800).to_parquet(tmp_path / "log.parquet")
    flags = "--state x --gamma 0 --folds 2 --repeats 1 --policy rule=constant:1 --policy now=logged"
    flags += " --only-where rule=x>{t} --vary rule.t=-1,0.5 --explain x:0 --json"
    printed = json.loads(cli("evaluate", tmp_path / "log.parquet", *flags.split()).out)
    policies = {"rule": vary(only_where("x>{t}", "constant:1"), t=[-1, 0.5]), "now": "logged"}
    found = d2ope.compare(offers(800), policies, "x", 0, explain="x:0", **QUICK).to_dict()
    for key in ("recommended", "contenders", "changes", "parts", "pairs"):
        assert printed[key] == found[key]
