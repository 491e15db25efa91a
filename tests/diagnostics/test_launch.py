"""A log that spans a launch is not doubted for that alone, and real faults still show."""

from dataclasses import replace

import numpy as np
import pytest
from launches import RULE, job_file
from made_up import run_in_process

from d2ope.study.simulators.launch import Launch, Threshold

TASK = Launch(old=Threshold(-9, 0.5), day=10, arrivals=200)
POLICIES = f'{RULE}\nall = "constant:1"\ncurrent = "logged"'
# The mean of 1 + tenure² + 0.4.
VALUE_OF_ALL = 1.4 + 1 / 3


def doubts(folder, rows, since=TASK.since, policies=POLICIES, **parts):
    run = run_in_process(job_file(folder, rows, since, policies=policies, **parts))
    return run, {one.code for r in run.results for one in r.findings if one.severity != "ok"}


@pytest.mark.slow
def test_the_launch_alone_raises_doubts_only_where_it_is_not_declared(tmp_path):
    log = TASK.log(20, 0)
    run, found = doubts(tmp_path, log)
    assert found == set()
    assert abs(run.results[1].estimate - VALUE_OF_ALL) < 3 * run.results[1].std_error < 0.12
    assert "a blend of the rule before and the rule since" in run.results[2].warnings[-1]
    assert doubts(tmp_path, log, since=None)[1] >= {"drift", "mixed_logging_policies"}


def before(log):
    return log.day < TASK.since


def with_a_hidden_cause(log):
    """The old rule saw something that the log lacks, and its propensities allow for it."""
    rng = np.random.default_rng(0)
    hidden = rng.random(len(log)) < 0.5
    chance = np.where(hidden, 0.8, 0.2)
    action = np.where(before(log), rng.random(len(log)) < chance, log.action)
    propensity = np.where(before(log), np.where(action, chance, 1 - chance), 1)
    return log.assign(action=action, propensity=propensity, reward=log.reward + 2 * hidden)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "edit", "code"),
    [
        (replace(TASK, shift=0.6, shift_day=15), lambda log: log, "drift"),
        (replace(TASK, shift=0.6, shift_day=5), lambda log: log, "drift"),
        (replace(TASK, shift=0.6), lambda log: log, "drift"),
        (
            TASK,
            lambda log: log[~(before(log) & (log.action == 0) & (log.reward < 1))],
            "sample_ratio_mismatch",
        ),
        (TASK, with_a_hidden_cause, "mixed_logging_policies"),
    ],
)
def test_real_faults_still_warn(tmp_path, task, edit, code):
    assert code in doubts(tmp_path, edit(task.log(20, 0)))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "keys"),
    [
        (lambda log: log.drop(columns="propensity"), "propensity = 0.5"),
        (lambda log: log.drop(columns="propensity"), ""),
        (lambda log: log.assign(propensity=log.propensity.where(before(log))), ""),
    ],
)
def test_propensities_may_end_with_the_launch(tmp_path, edit, keys):
    log = edit(replace(TASK, old=Threshold(0, 1)).log(20, 0))
    run, found = doubts(tmp_path, log, log=f'time = "day"\n{keys}')
    assert found == set()
    assert abs(run.results[1].estimate - VALUE_OF_ALL) < 3 * run.results[1].std_error


@pytest.mark.slow
def test_a_window_past_the_launch_doubts_only_the_policies_that_it_cannot_value(tmp_path):
    run, _ = doubts(tmp_path, TASK.log(20, 0).query("day >= '2025-01-13'"))
    assert [result.verdict for result in run.results] == ["ok", "unreliable", "ok"]


@pytest.mark.slow
def test_episodes_in_states_that_repeat_may_span_it(tmp_path):
    task = Launch(Threshold(-9, 0.2), Threshold(0.5, 0.2), day=20, arrivals=40, steps=12)
    log = task.log(40, 0)
    # The rules read the same rounded usage, so only the launch makes a propensity vary.
    log = log.assign(
        usage=(log.usage >= 0.5) * 1.0, tenure=1.0, reward=log.action + log.tenure % 0.1
    )
    keys = {"gamma": 0.8, "policies": 'new = "sql:1 - usage"\ncurrent = "logged"'}
    assert doubts(tmp_path, log, task.since, **keys)[1] - {"not_markov"} == set()
    assert doubts(tmp_path, log, None, **keys)[1] >= {"drift", "hidden_propensity_inputs"}
