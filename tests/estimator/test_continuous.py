"""Actions that are numbers, against values that can be worked out."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from large_logs import as_large, figures, in_parts, shuffled
from made_up import query, run_in_process
from sample_logs import codes, load, quick
from scipy.stats import norm, truncnorm
from sklearn.linear_model import LinearRegression

import d2ope
from d2ope import InputError
from d2ope.core.action_range import ActionRange, truncated_normal_density
from d2ope.policies import from_sklearn
from d2ope.reading.partitions import sizes
from d2ope.study.simulators.continuous import Dosing, Noise

FEW_FITS = {"folds": 2, "repeats": 1}
RULE = "sql:0.5 * x + 0.4"


def doses(rows=3000, seed=0):
    """The best dose is 1, whatever x is. The log's dose follows x, and so does the reward."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, rows)
    dose = rng.normal(x, 1)
    reward = 2 * x - (dose - 1) ** 2 + 0.3 * rng.normal(size=rows)
    return pd.DataFrame({"x": x, "action": dose, "reward": reward, "propensity": norm.pdf(dose, x)})


LOG = doses()


def value_of_the_rule(bandwidth):
    return -(0.6**2 + 0.25 / 3 + bandwidth**2)


@given(st.floats(-0.1, 1.1), st.floats(0.03, 2))
def test_the_noise_is_scipys_truncated_normal(aim, bandwidth):
    edges, at = np.array([0, 0.1, 0.45, 0.5, 1]), np.array([0.0, 0.3, 0.99])
    exact = truncnorm(-aim / bandwidth, (1 - aim) / bandwidth, aim, bandwidth)
    chances = ActionRange(0, 1, edges, np.ones(1), 0).noisy_probabilities(
        np.array([aim]), bandwidth
    )
    assert chances[0] == pytest.approx([*np.diff(exact.cdf(edges)), 0], abs=3e-6)
    assert truncated_normal_density(at, np.array(aim), bandwidth) == pytest.approx(exact.pdf(at))


@pytest.mark.parametrize("drop", [[], ["propensity"]])
@pytest.mark.parametrize("bandwidth", [0.5, "auto"])
def test_it_is_the_policy_with_noise_that_is_valued(drop, bandwidth):
    result = quick(LOG.drop(columns=drop), RULE, "x", 0, bandwidth=bandwidth)
    noise = result.diagnostics["bandwidth"]
    assert abs(result.estimate - value_of_the_rule(noise)) < 3 * result.std_error < 0.12
    assert (result.verdict, codes(result)) == ("ok", {"valued_with_noise"})
    assert f"deviation {noise:.3g}" in result.warnings[0]
    assert f"{LOG.action.min():.4g} to {LOG.action.max():.4g}" in result.warnings[0]


def test_in_sequence_every_order_holds_the_truth_and_capped_doses_get_no_weight():
    task = Dosing(rollouts=8000)
    log, policies = task.log(80, seed=1), {"new": task.target, "now": "logged"}
    assert log.action.isin([0, 4]).sum() > 30
    log.loc[log.action.isin([0, 4]), "propensity"] = np.nan
    found = d2ope.compare(log, policies, task.state, task.gamma, bandwidth=0.35, **FEW_FITS)
    truth, lift = task.value_with(Noise(0.35, 0, 4)), found.lift("new")
    for order in (1, 2, 3):
        one = found["new"].by_order[order]
        assert abs(one.estimate - truth) < 3 * one.std_error < 1
    assert abs(lift.estimate - (truth - task.logging_value())) < 3 * lift.std_error
    assert (lift.decision, lift.verdict, lift.robustness) == ("better", "ok", None)
    capped = [one for one in found["new"].profile.actions if one.action.startswith("exactly")]
    assert [one.policy for one in capped] == [0, 0]


@pytest.mark.parametrize("drop", [[], ["propensity"]])
def test_the_actions_unit_changes_nothing(drop):
    other = LOG.assign(action=1000 * LOG.action - 70, propensity=LOG.propensity / 1000)
    one = quick(LOG.drop(columns=drop), RULE, "x", 0, bandwidth=0.3)
    two = quick(other.drop(columns=drop), "sql:500 * x + 330", "x", 0, bandwidth=300)
    assert (two.estimate, two.std_error) == pytest.approx((one.estimate, one.std_error), rel=1e-5)


def test_auto_never_looks_at_the_rewards():
    chosen = {
        load(LOG.assign(reward=reward), RULE, gamma=0, bandwidth="auto").samples["new"].bandwidth
        for reward in (LOG.reward, LOG.action**3)
    }
    assert max(chosen) == pytest.approx(min(chosen))


@pytest.mark.parametrize("drop", [[], ["propensity"]])
@pytest.mark.parametrize(
    ("log", "policy"),
    [
        (LOG, "constant:9"),
        (LOG, "constant:3.7"),
        (LOG[(LOG.action - 1).abs() > 0.5], "constant:1"),
        (LOG.assign(action=LOG.action + 5 * LOG.x), "sql:-5 * x"),
    ],
    ids=["past the range", "in a thin tail", "in a gap", "common, but in other states"],
)
def test_doses_that_the_log_almost_lacks_are_never_ok(log, policy, drop):
    assert quick(log.drop(columns=drop), policy, "x", 0, bandwidth=0.2).verdict == "unreliable"


def test_weights_segments_and_history():
    kept = LOG[(LOG.reward > -1) | (LOG.index % 3 == 0)]
    kept = kept.assign(w=np.where(kept.reward > -1, 1, 3), episode_id=kept.index, step=0)
    result = quick(kept, RULE, "x", 0, bandwidth=0.5, weight="w", segments="x:0", history=1)
    truths = [value_of_the_rule(0.5) + side * (1 + 0.3) for side in (0, -1, 1)]
    for found, truth in zip([result, *result.segments], truths, strict=True):
        assert abs(found.estimate - truth) < 3 * found.std_error < 0.2


def test_every_way_to_give_the_number_agrees(tmp_path):
    log = LOG.assign(mine=0.5 * LOG.x + 0.4)
    linear = LinearRegression().fit(log[["x"]], log.mine)
    booster = lightgbm.train({"verbose": -1}, lightgbm.Dataset(log[["x"]], log.mine), 20)
    booster.save_model(tmp_path / "dose.txt")
    log["trees"] = booster.predict(log[["x"]])

    def aims(policy):
        return load(log, policy, gamma=0, bandwidth=0.3, base=tmp_path).samples["new"].aim

    for policy in (RULE, from_sklearn(linear), lambda states: 0.5 * states[["x"]] + 0.4):
        assert aims(policy) == pytest.approx(aims("column:mine"))
    for policy in ("lightgbm:dose.txt", "lightgbm:dose.txt:labels"):
        assert aims(policy) == pytest.approx(aims("column:trees"))
    assert aims("constant:1.5") == pytest.approx(aims(lambda states: 1.5))


@pytest.mark.parametrize(
    ("log", "policy", "options", "complaint"),
    [
        (LOG, RULE, {"bandwidth": None}, "3,000 different real numbers.*set `bandwidth`"),
        (LOG.assign(action=LOG.index), RULE, {"bandwidth": None}, "set `bandwidth`"),
        (LOG.assign(action=LOG.action > 0), RULE, {}, "only 2 different.*Leave out `bandwidth`"),
        (LOG.assign(action=LOG.action.round(1)), RULE, {"bandwidth": 0.01}, "about 0.1 apart"),
        (LOG, RULE, {"bandwidth": 1e9}, "span only"),
        (LOG, RULE, {"bandwidth": -1}, "bandwidth"),
        (LOG.assign(propensity=-LOG.propensity), RULE, {}, "row 1.*take exp"),
        (LOG, "uniform", {}, "answers with a number"),
        (LOG, "constant:high", {}, "must be numbers"),
        (LOG, "sql:if(x > 0, x, NULL)", {}, "no finite number for row"),
        (LOG, lambda states: np.ones((len(states), 2)), {}, "one number for each state"),
        (LOG, RULE, {"actions": [1, 2]}, "leave out `actions`"),
        (LOG, RULE, {"q_at": LOG[:2]}, "needs discrete actions"),
        (LOG, RULE, {"bandwidth": "auto", "planned_transitions": 9000}, "set it to a number"),
    ],
)
def test_bad_input_gets_its_cause_and_remedy(log, policy, options, complaint):
    with pytest.raises(InputError, match=complaint):
        d2ope.evaluate(log, policy, "x", 0, **{"bandwidth": 0.3} | options)


def test_a_large_log_keeps_its_whole_range_in_any_partitions(monkeypatch, tmp_path):
    as_large(monkeypatch)
    log, found = LOG.drop(columns="propensity").assign(episode_id=LOG.index), []
    for name, rows, piece in (("one", log, 600), ("other", shuffled(log), 1100)):
        monkeypatch.setattr(sizes, "PIECE_ROWS", piece)
        folder, policies = in_parts(rows, tmp_path / name), {"new": RULE, "now": "logged"}
        found.append(d2ope.compare(folder, policies, "x", 0, bandwidth="auto", **FEW_FITS))
    result = found[0]["new"]
    assert figures(found[0]) == pytest.approx(figures(found[1]), rel=1e-6)
    assert found[0].lift("new").robustness == pytest.approx(found[1].lift("new").robustness)
    assert result.diagnostics["action_high"] == log.action.max()
    truth = value_of_the_rule(result.diagnostics["bandwidth"])
    assert abs(result.estimate - truth) < 3 * result.std_error


def test_a_job_and_check(tmp_path, cli):
    LOG.to_csv(tmp_path / "doses.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'warehouse = "w.duckdb"\ngamma = 0\n[log]\npath = "doses.csv"\nstate = ["x"]\n'
        f'bandwidth = 0.5\n[policies]\nnew = "{RULE}"\n[estimator]\nfolds = 2\nrepeats = 1\n'
    )
    assert "a number from" in cli("check", tmp_path / "job.toml").out
    run_in_process(tmp_path / "job.toml")
    ((estimate,),) = query(tmp_path / "w.duckdb", "SELECT estimate FROM ope.latest_estimates")
    assert estimate == pytest.approx(quick(LOG, RULE, "x", 0, bandwidth=0.5).estimate)
