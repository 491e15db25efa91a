"""`d2ope.evaluate` and `d2ope evaluate`, from a log to the number."""

import json
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pytest
from sample_logs import STATE, mixed_log, quick, steady_log

import d2ope
from d2ope.study.simulators import Diabetes


def figures(result):
    return [result.estimate, result.std_error, result.lower, result.upper]


def test_importing_loads_nothing_heavy():
    code = "import sys, d2ope, d2ope.policies; d2ope.evaluate; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"prefect", "torch", "lightgbm", "polars", "pandas"} & {*run.stdout.split()}


def test_equal_rewards_with_no_ending_give_the_exact_value():
    result = quick(steady_log(40, cut=5), "constant:1", "x", 0.9)
    assert figures(result) == pytest.approx([10, 0, 10, 10], abs=1e-5)


def test_a_real_ending_after_five_steps():
    log = steady_log(200, cut=5).assign(terminated=lambda f: f.step == 4)
    result = quick(log, "uniform", ["x", "step"], 0.9)
    assert result.estimate == pytest.approx(4.0951, abs=0.01)


@pytest.mark.parametrize("cut", [5, np.arange(3000) % 9 + 1], ids=["fixed", "random"])
def test_equal_rewards_with_endings_give_the_expected_length(cut):
    result = quick(steady_log(3000, cut, ending_rate=0.1), "uniform", "x", 1)
    assert 8.5 < result.lower < 10 < result.upper < 12


def test_horizon_gives_the_exact_value():
    log = steady_log(400, cut=8)
    log["x"] = log.groupby("episode_id").action.shift(fill_value=0)
    result = quick(log.assign(reward=log.x + 1), "constant:1", "x", 1, horizon=6)
    assert result.estimate == pytest.approx(1 + 5 * 2, abs=0.05)


def test_history_recovers_diabetes_without_its_lagged_columns():
    task = Diabetes()
    log = task.log(20, seed=0)
    log = log.drop(columns=log.filter(like="_lag").columns)
    blind = quick(log, "columns:pi_*", "*_now", task.gamma)
    mended = quick(log, "columns:pi_*", "*_now", task.gamma, history=3)
    assert "not_markov" in {finding.code for finding in blind.findings}
    assert "not_markov" not in {finding.code for finding in mended.findings}
    assert mended.lower < task.true_value() < mended.upper < mended.lower + 20


@pytest.mark.parametrize("trajectories", [1, 3])
def test_a_few_long_trajectories(trajectories):
    log = steady_log(trajectories, cut=900 // trajectories)
    log["reward"] = log.action + np.random.default_rng(0).normal(size=len(log))
    result = quick(log, "constant:1", "x", 0.5)
    assert abs(result.estimate - 2) < 3 * result.std_error < 1


def test_one_tiny_propensity_is_never_a_narrow_ok():
    log = steady_log(100, cut=5).assign(propensity=0.5, reward=lambda f: f.x + f.action)
    log.loc[11, "propensity"] = 1e-6
    result = quick(log, "uniform", "x", 0)
    assert result.verdict != "ok"
    assert any("row 12 " in warning for warning in result.warnings)


@pytest.mark.parametrize("policy", ["sql:if(x = 1, 'surge', 'hold')", "constant:raise"])
def test_an_action_that_the_log_lacks_at_all_or_in_a_region_is_named(policy):
    log = steady_log(200, cut=5)
    log["action"] = np.where((log.action == 1) & (log.x == 0), "raise", "hold")
    result = quick(log.assign(reward=log.x), policy, "x", 0.5)
    lacking = "surge" if "surge" in policy else "raise"
    assert result.verdict != "ok"
    assert any(lacking in warning for warning in result.warnings)


def test_awkward_columns_give_a_result():
    log = mixed_log((9,) * 20).assign(x3=1, x4=np.nan, x5=lambda f: f.index + 1_700 * 10**15)
    log.loc[4, "plan"], log.loc[7, "x1"] = "seen once", np.nan
    assert np.isfinite(figures(quick(log, "columns:pi_*", STATE, 0.8))).all()


def test_the_names_of_actions_do_not_move_the_estimate():
    log = mixed_log((9,) * 20)
    words = log.assign(action=np.array(["low", "mid", "high"])[log.action])
    words = words.rename(columns={"pi_0": "pi_low", "pi_1": "pi_mid", "pi_2": "pi_high"})
    one, other = (quick(table, "columns:pi_*", STATE, 0.8) for table in (log, words))
    assert figures(one) == pytest.approx(figures(other), rel=1e-4)


def test_own_learners_are_used():
    class Seven:
        def fit(self, sample, seed):
            return self

        def values(self, sample):
            return np.full(sample.policy.shape, 7.0)

    result = quick(steady_log(40, cut=5), "uniform", "x", 0.9, q=Seven())
    assert result.fqe == pytest.approx(7)
    assert result.estimate == pytest.approx(10, abs=0.1)


POOL = """
import multiprocessing
from sample_logs import quick, steady_log
import d2ope

def value(column):
    try:
        log = steady_log(60, cut=5, ending_rate=0.1)
        return quick(log, lambda states: states[column], "x", 0.5).estimate
    except d2ope.InputError as error:
        return f"{error} {error.__cause__!r}"

here = [value("x"), value("y")]
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(value, ["x", "y"]).get(timeout=120) == here
print(here[1])
"""


@pytest.mark.slow
def test_a_forked_pool_gives_the_same_after_the_parent_has_evaluated():
    command = [sys.executable, "-c", POOL]
    run = subprocess.run(
        command, cwd=Path(__file__).parent, capture_output=True, text=True, check=False
    )
    assert "It raised KeyError: 'y'" in run.stdout, run.stderr


def test_the_command_gives_python_s_numbers(tmp_path, cli):
    renamed = {"episode_id": "visit", "step": "t", "action": "a", "reward": "r"}
    renamed |= {"terminated": "left", "propensity": "p"}
    log = mixed_log((9,) * 20)
    with duckdb.connect(tmp_path / "shop.duckdb") as connection:
        connection.from_df(log.rename(columns=renamed)).create("decisions")
    log.head(5).to_csv(tmp_path / "starts.csv")
    flags = [f"--{role.removesuffix('_id')}={name}" for role, name in renamed.items()]
    flags += [f"--state={glob}" for glob in STATE] + ["--reference", tmp_path / "starts.csv"]
    flags += [
        "--table=decisions",
        "--gamma=0.8",
        "--seed=3",
        "--level=0.9",
        "--order=1",
        "--folds=2",
        "--repeats=1",
    ]
    policies = ["--policy", "z=columns:pi_*", "--policy", "sql:plan = 'basic'"]
    run = cli("evaluate", tmp_path / "shop.duckdb", *flags, *policies, "--actions=0,1,2", "--json")
    first, second = json.loads(run.out)["results"]
    result = quick(
        log.sample(frac=1, random_state=0),
        "columns:pi_*",
        STATE,
        0.8,
        reference=log.head(5),
        seed=3,
        level=0.9,
        order=1,
        workers=1,
    )
    assert (run.status, first["policy"], second["policy"]) == (0, "z", "sql:plan = 'basic'")
    assert [first[key] for key in ("estimate", "std_error", "lower", "upper")] == figures(result)
    assert (first["level"], first["order"]) == (0.9, 1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"gamma": 1.5}, "`gamma` is 1.5"),
        ({"gamma": float("nan")}, "`gamma` is nan"),
        ({"gamma": True}, "`gamma` is True"),
        ({"level": 95}, "`level` is 95: it should be less than 1"),
        ({"order": 0}, "`order` is 0"),
        ({"seed": -1}, "`seed` is -1"),
        ({"state": []}, "`state`"),
        ({"history": -1}, "`history` is -1"),
        ({"horizon": 2.5}, "`horizon` is 2.5"),
        ({"also": "guess"}, "`also.0` is 'guess'"),
        ({"repeats": 0}, "`repeats` is 0"),
        ({"workers": 0}, "`workers` is 0"),
        ({"q": "forest"}, "`q` is 'forest'"),
        ({"table": "decisions"}, "`table` needs"),
        ({"log": None}, "`log` is of type NoneType"),
    ],
)
def test_bad_arguments(keywords, message):
    arguments = {"log": mixed_log(), "policy": "uniform", "state": STATE, "gamma": 0.9}
    with pytest.raises(d2ope.InputError, match=message):
        quick(**arguments | keywords)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--state x1 --policy uniform", "Missing --gamma"),
        ("--state x1 --policy a=uniform --policy a=uniform --gamma 0", "name of its own"),
        ("--state x9 --policy uniform --gamma 0", "no column 'x9'"),
        ("--state x1 --policy uniform --gamma 0 --order two", "`order` is 'two'"),
    ],
)
def test_bad_flags_exit_with_2(tmp_path, cli, flags, message):
    mixed_log().to_csv(tmp_path / "log.csv")
    run = cli("evaluate", tmp_path / "log.csv", *flags.split(), "--json")
    assert (run.status, run.out) == (2, "")
    assert message in run.err
