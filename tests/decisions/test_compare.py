"""Comparisons, segments and Q through the public functions, with the default models."""

import json

import made_up
import numpy as np
import pandas as pd
import pytest
import typer
from made_up import HOSTILE_NAME, small_log

import d2ope
from d2ope.cli import gate
from d2ope.study.simulators import Circle

QUICK = {"folds": 2, "repeats": 1}
CIRCLE = Circle()
EXACT_Q = CIRCLE.tables.q(CIRCLE.target_table)
POLICIES = {"new": CIRCLE.target, "twin": "columns:pi_*", "current": "logged"}


@pytest.fixture(scope="module")
def on_circle():
    log, states = CIRCLE.log(60, 0), pd.DataFrame({"x0": [2, 0, 1]})
    states = states.join(pd.DataFrame(CIRCLE.target(states)).add_prefix("pi_"))
    return d2ope.compare(
        log, POLICIES, "x0", 0.95, segments="x0", q_at=states, reward_range=(0, 1), **QUICK
    )


def is_near(found, truth):
    return abs(found.estimate - truth) < 3.5 * found.std_error < 0.6


def test_logged_is_the_baseline_and_has_its_true_value(on_circle):
    assert is_near(on_circle.results[2], 20 / 3)
    for one in on_circle.comparisons:
        assert (one.baseline, one.decision) == ("current", "better")
        assert is_near(one, CIRCLE.true_value() - 20 / 3)


def test_a_policys_own_figures_depend_on_nothing_else_that_was_asked(on_circle):
    alone = d2ope.evaluate(CIRCLE.log(60, 0), CIRCLE.target, "x0", 0.95, **QUICK)
    assert alone.by_order == on_circle.results[0].by_order == on_circle.results[1].by_order


def test_segments_have_the_values_of_their_own_starts(on_circle):
    new, _, current = on_circle.results
    of_target = (EXACT_Q * CIRCLE.target_table).sum(axis=1)
    of_log = CIRCLE.tables.q(CIRCLE.tables.logging).mean(axis=1)
    assert [part.segment for part in new.segments] == ["x0 = 0", "x0 = 1", "x0 = 2"]
    assert sum(part.starts for part in new.segments) == 60
    assert all(map(is_near, new.segments, of_target))
    assert all(map(is_near, current.segments, of_log))
    assert all(map(is_near, on_circle.segment_comparisons, np.tile(of_target - of_log, 2)))
    # The gap between two segments is known far better than either value.
    gap = new.segments[1].estimate - new.segments[0].estimate
    assert gap == pytest.approx(of_target[1] - of_target[0], abs=0.08)


def test_q_is_given_for_each_row_and_action(on_circle):
    new, _, current = on_circle.results
    assert [(q.row, q.action) for q in new.q_values] == [(r, a) for r in range(3) for a in (0, 1)]
    assert all(map(is_near, new.q_values, EXACT_Q[[2, 0, 1]].ravel()))
    assert {q.verdict for q in new.q_values} == {"ok"}
    assert [(q.row, q.action) for q in current.q_values] == [(0, None), (1, None), (2, None)]
    assert "q_without_action" in [finding.code for finding in current.findings]


def test_debiasing_mends_a_q_that_knows_nothing_and_doubts_a_state_never_seen():
    class Zero:
        def fit(self, sample, seed):
            return self

        def values(self, sample):
            return np.zeros(sample.policy.shape)

    asked = pd.DataFrame({"x0": [1, 1, 7], "action": ["1", "0", "0"]})
    log = CIRCLE.log(200, 1)
    found = d2ope.evaluate(log, CIRCLE.target, "x0", 0.95, q_at=asked, q=Zero(), **QUICK).q_values
    for q, truth in zip(found, EXACT_Q[1, ::-1], strict=False):
        assert abs(q.estimate - truth) < 3.5 * q.std_error < 1
    assert found[2].verdict == "unreliable"


def test_q_on_continuous_states_is_never_called_ok():
    log = small_log(400)
    result = d2ope.evaluate(log, "uniform", "x", 0, q_at=pd.DataFrame({"x": [0.5, 9]}), **QUICK)
    assert [q.estimate for q in result.q_values[:2]] == pytest.approx([0.5, 1.5], abs=0.35)
    assert [q.verdict for q in result.q_values] == 2 * ["caution"] + 2 * ["unreliable"]
    assert (result.verdict, result.findings[-1].code) == ("ok", "q_is_smoothed")


def test_the_bound_holds_the_wald_interval(on_circle):
    for result in on_circle.results:
        assert 0 < result.bound.lower < result.lower < result.upper < result.bound.upper < 20


def test_a_policy_against_itself_gives_exactly_zero():
    policies = {"a": "columns:pi_*", "b": lambda states: np.tile([0.3, 0.7], (len(states), 1))}
    (one,) = d2ope.compare(small_log(), policies, "x", 0.5, **QUICK).comparisons
    assert (one.policy, one.baseline, one.decision) == ("b", "a", "no_worse")
    assert (one.estimate, one.std_error, one.lower, one.upper) == (0, 0, 0, 0)


def test_rounding_does_not_decide_between_equal_values():
    policies = {"new": "constant:1", "current": "logged"}
    (one,) = d2ope.compare(small_log().assign(reward=0.7), policies, "x", 0.9, **QUICK).comparisons
    assert (one.decision, one.lower, one.upper) == ("no_worse", 0, 0)


def test_for_single_decisions_logged_is_the_mean_reward_and_segments_are_its_means():
    log = small_log(200).assign(plan=lambda rows: np.where(rows.x > 1, "gold", None))
    result = d2ope.evaluate(log, "logged", ["x", "plan"], 0, segments=["plan", "x:-1"], **QUICK)
    assert result.estimate == pytest.approx(log.reward.mean(), abs=1e-3)
    groups = [log.x > 1, log.x <= 1, log.x < -1, log.x >= -1]
    names = ["plan = gold", "plan is missing", "x < -1", "x ≥ -1"]
    for part, name, rows in zip(result.segments, names, groups, strict=True):
        assert (part.segment, part.starts) == (name, rows.sum())
        assert part.estimate == pytest.approx(log.reward[rows].mean(), abs=0.3 * part.std_error)
        assert part.std_error == pytest.approx(log.reward[rows].sem(), rel=0.3)


def test_a_plan_that_helps_one_group_and_harms_another_is_told_apart():
    rng, episodes, steps = np.random.default_rng(0), 200, 12
    log = small_log(episodes, steps).assign(propensity=0.5)
    log["plan"] = np.repeat(rng.choice(["basic", "gold"], episodes, p=[0.75, 0.25]), steps)
    effect = np.where(log.plan == "gold", 1.0, -0.5)
    log["reward"] = effect * log.action + rng.normal(0, 0.5, len(log))
    policies = {"always": "constant:1", "current": "logged"}
    found = d2ope.compare(log, policies, ["x", "plan"], 0.8, segments="plan", **QUICK)
    basic, gold = found.segment_comparisons
    assert (basic.decision, gold.decision, gold.verdict) == ("worse", "better", "ok")
    assert is_near(basic, -0.25 * 5)
    assert is_near(gold, 0.5 * 5)


def test_a_gap_in_a_small_segment_is_not_lost_among_the_other_rows():
    log = small_log(400)
    log.loc[log.step == 0, "x"] = log.x.where(log.episode_id % 10 > 0, 2.5)
    log["action"] *= log.x < 1.85
    result = d2ope.evaluate(log, "uniform", "x", 0.5, segments="x:1.85", **QUICK)
    rest, gap = result.segments
    assert "unreliable" not in (result.verdict, rest.verdict)
    assert gap.verdict == "unreliable"
    assert gap.findings[0].code == "unsupported_actions"
    assert f"For x ≥ 1.85: {gap.findings[0].message}" in repr(result)
    assert "x ≥ 1.85" in set(result.to_pandas("warnings").segment)


def test_without_propensities_the_logging_policy_given_as_columns_matches_logged():
    rng, log = np.random.default_rng(0), small_log(300)
    log["pi_1"] = np.where(np.sin(40 * log.x) > 0, 0.9, 0.1)
    log["pi_0"], log["action"] = 1 - log.pi_1, (rng.random(len(log)) < log.pi_1).astype(int)
    log["reward"] = 1.0 * (log.action == (log.pi_1 > 0.5))
    result = d2ope.evaluate(log, "columns:pi_*", "x", 0, **QUICK)
    assert result.diagnostics["effective_rows"] > 0.95 * len(log)
    assert result.estimate == pytest.approx(log.reward.mean(), abs=0.02)
    # The log cannot show that this is the very policy that made it, and not a near relative.
    assert "poor_propensities" in [finding.code for finding in result.findings]


def split_test(treated=(0.95, 0.1), episodes=300, steps=15):
    """Each episode keeps to one arm. Treating pays only the third time in a row."""
    rng, streak, rows = np.random.default_rng(0), np.zeros(episodes), []
    arm = rng.choice(treated, episodes)
    for step in range(steps):
        action = rng.random(episodes) < arm
        reward = np.where(action, 10.0 * (streak == 2), 1.0) + rng.normal(size=episodes)
        rows.append(pd.DataFrame({"streak": streak, "arm": arm, "action": action, "step": step}))
        rows[-1]["reward"], streak = reward, action * np.minimum(streak + 1, 2)
    return pd.concat(rows).rename_axis("episode_id").reset_index()


def test_logged_is_doubted_where_the_episodes_earned_something_else():
    log, policies = split_test(), {"new": "uniform", "current": "logged"}
    earned = (log.reward * 0.7**log.step).groupby(log.episode_id).sum().mean()
    found = d2ope.compare(log, policies, "streak", 0.7, segments="streak", **QUICK)
    new, current = found.results
    assert (new.verdict, current.findings[0].code) == ("ok", "returns_disagree")
    implied = current.by_order[1].estimate + current.diagnostics["returns_gap"]
    assert implied == pytest.approx(earned, abs=0.15)
    assert {one.decision for one in found.comparisons + found.segment_comparisons} == {
        "no_decision"
    }

    mended = d2ope.evaluate(log, "logged", ["streak", "arm"], 0.7, **QUICK)
    assert mended.verdict == "ok"
    assert mended.estimate == pytest.approx(earned, abs=0.5 * mended.std_error)


def test_loose_transitions_have_no_returns_to_check():
    log = small_log().drop(columns=["episode_id", "step"]).assign(next_x=lambda rows: rows.x / 2)
    result = d2ope.evaluate(log, "logged", "x", 0.5, reference=log[["x"]], **QUICK)
    assert "returns_gap" not in result.diagnostics


def test_several_policies_are_sent_to_compare():
    with pytest.raises(d2ope.InputError, match=r"call d2ope\.compare"):
        d2ope.evaluate(small_log(), {"new": "uniform"}, "x", 0.5)


def test_the_gate_heeds_a_doubt_about_the_lift_alone():
    doubted = made_up.comparison(verdict="caution")
    with pytest.raises(typer.Exit):
        gate.enforce({"caution"}, [d2ope.Evaluation((made_up.result(),), (doubted,))])


@pytest.mark.parametrize(
    ("rule", "decision", "verdict"),
    [
        ("sql:if(x > 2.5, 0, if(x > 0, 1, 0))", "no_decision", "unreliable"),
        ("sql:if(x > 2.8, 0, if(x > 0, 1, 0))", "no_decision", "unreliable"),
        ("sql:if(x > 2.5, 2, if(x > 0, 1, 0))", "no_decision", "unreliable"),
        ("sql:if(x > 0, 1, 0)", "no_worse", "ok"),
    ],
)
def test_a_lift_made_of_untried_actions_decides_nothing(rule, decision, verdict):
    log = small_log(500).assign(action=lambda rows: 1 * (rows.x > 0))
    found = d2ope.compare(log, {"new": rule, "now": "logged"}, "x", 0, margin=0.005, **QUICK)
    assert [result.verdict for result in found.results] == ["ok", "ok"]
    assert (found.comparisons[0].decision, found.comparisons[0].verdict) == (decision, verdict)


def test_an_untried_action_could_earn_anything_and_so_optimism_tries_it():
    log = small_log(100).assign(plan=lambda rows: np.where(rows.x > 0, "gold", "basic"))
    log["action"] *= log.plan == "basic"
    asked = pd.DataFrame({"plan": ["gold"]})
    tried, untried = d2ope.evaluate(log, "constant:0", "plan", 0, q_at=asked, **QUICK).q_values
    assert (untried.lower, untried.upper) == (log.reward.min(), log.reward.max())
    assert (tried.upper < untried.upper, untried.verdict) == (True, "unreliable")


@pytest.mark.parametrize(("gamma", "most"), [(1, 2), (0.9, 1.9)])
def test_the_bound_is_cut_to_what_the_horizon_allows(gamma, most):
    log = small_log().assign(reward=lambda rows: 1.0 * (rows.x > -1))
    result = d2ope.evaluate(log, "uniform", "x", gamma, horizon=2, reward_range=(0, 1), **QUICK)
    assert result.bound.upper == pytest.approx(most)


def test_a_frame_with_no_rows_has_the_same_columns(on_circle):
    bare = d2ope.Evaluation((made_up.result(),))
    for part in ("comparisons", "segments", "segment_comparisons", "q_values", "warnings"):
        assert bare.to_polars(part).is_empty()
        assert list(bare.to_pandas(part)) == list(on_circle.to_pandas(part))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"baseline": "curent"}, "Did you mean 'current'"),
        ({"margin": -1}, "`margin` is -1"),
        ({"margin": float("nan")}, "`margin` is nan"),
        ({"margin": True}, "`margin` is True: it should be a number"),
        ({"policies": {" ": "uniform"}}, "should map each name to a policy"),
        ({"segment": "x"}, "Did you mean 'segments'"),
        ({"segments": "reward"}, "not a state column. Add it to `state`"),
        ({"segments": "x"}, "30 groups of states.*age:30,60"),
        ({"segments": "x:2,1"}, "rising numbers"),
        ({"segments": "x:"}, "rising numbers"),
        ({"segments": "x:one"}, "rising numbers"),
        ({"reward_range": (0, 1)}, "the log's rewards run from -"),
        ({"reward_range": (1, 0)}, "the least reward and then the most"),
        ({"reward_range": (0, float("inf"))}, "finite"),
        ({"q_at": pd.DataFrame({"y": [1]})}, "no column 'x' in `q_at`"),
        ({"q_at": pd.DataFrame({"x": []})}, "`q_at` has 0 rows"),
        ({"q_at": pd.DataFrame({"x": [1], "action": [5]})}, "'action' is 5 in row 1 of `q_at`"),
        ({"q_at": pd.DataFrame({"x": [1, 2], "action": [1, None]})}, "Give every row an action"),
        ({"policies": ["uniform"]}, "should map each name to a policy"),
        ({"policies": {"a": "uniform"}, "margin": 1}, "needs a second policy"),
    ],
)
def test_bad_input_is_named_with_its_remedy(options, complaint):
    given = {"policies": {"new": "uniform", "current": "logged"}, **options}
    with pytest.raises(d2ope.InputError, match=complaint):
        d2ope.compare(small_log(), state="x", gamma=0.5, **given)


def test_the_command_prints_comparisons_writes_a_report_and_serves_as_a_gate(cli, tmp_path):
    small_log(100).assign(propensity=0.5).to_csv(tmp_path / "log.csv")
    (tmp_path / "q.csv").write_text("x\n0\n")
    command = ["evaluate", tmp_path / "log.csv", "--state", "x", "--gamma", 0, "--repeats", 1]
    command += ["--folds", 2, "--policy", f"{HOSTILE_NAME}=constant:0", "--policy", "logged"]

    done = cli(*command, "--json", "--fail-on", "worse", "--report", tmp_path / "page.html")
    (one,) = json.loads(done.out)["comparisons"]
    assert (done.status, one["policy"], one["baseline"]) == (3, HOSTILE_NAME, "logged")
    assert one["lower"] < -0.5 < one["upper"] < 0
    assert "is worse than logged" in (tmp_path / "page.html").read_text("utf-8")

    extras = ["--segments", "x:0", "--q-at", tmp_path / "q.csv", "--reward-range", -9, 9]
    done = cli(*command, "--margin", 2, "--fail-on", "maybe_worse", *extras)
    assert done.status == 0
    assert f"\nNo worse: {HOSTILE_NAME} is no worse than logged by more" in done.out
    assert all(words in done.out for words in ("x ≥ 0", "Q at the rows", "finite_sample"))

    refused = cli(*command, "--report", tmp_path / "log.csv")
    assert (refused.status, "ends in .html" in refused.err) == (2, True)
