"""The drawn tasks' true values, against returns from their own logs."""

import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from d2ope.study.drawn import DrawnTask
from d2ope.study.drawn.traits import Traits
from d2ope.study.simulators.base import roll_out


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_the_true_value_is_the_mean_return_of_plain_episodes(seed):
    task, rng = DrawnTask(seed), np.random.default_rng(1)
    steps = round(7 / (1 - task.gamma))
    starts = task.process.starts(300_000 // max(steps, 60), rng)
    rows, _ = roll_out(starts, task.process.target, task.process.advance, steps, rng)
    returns = (rows.reward * task.gamma**rows.step).groupby(rows.episode_id).sum()
    slack = 4 * returns.sem() + 0.002 * abs(returns.mean())
    assert task.true_value(returns.sem() / 2) == pytest.approx(returns.mean(), abs=slack)


@pytest.mark.parametrize("seed", range(8))
def test_a_log_has_the_traits_that_were_drawn_and_is_the_same_every_time(seed):
    task = DrawnTask(seed)
    traits, log = task.traits, task.log
    assert (len(task.state), log.action.nunique()) == (traits.columns, traits.actions)
    assert ("propensity" in log, log.terminated.any()) == (traits.propensities, traits.terminates)
    assert len(log) == pytest.approx(traits.rows, rel=0.3)
    assert log.equals(DrawnTask(seed).log)


def test_the_traits_span_their_ranges():
    drawn = [Traits.draw(np.random.default_rng(seed)) for seed in range(500)]
    for name, ends in {"columns": (2, 40), "actions": (2, 10), "gamma": (0, 0.99)}.items():
        values = [getattr(traits, name) for traits in drawn]
        assert (min(values), max(values)) == ends
    assert replace(drawn[0], rows=20_000).in_words()["rows"] == "10,000 to 20,000"


@pytest.mark.slow
def test_a_study_of_drawn_tasks_gives_coverage_by_trait(cli, tmp_path):
    command = "study", "--simulator", "drawn", "--runs", 3, "--workers", 1, "--out", tmp_path
    assert "| drawn | propensities " in cli(*command).out
    cell = json.loads(cli(*command, "--json").out)["cells"]["drawn"]
    assert sum(level["runs"] for level in cell["by_trait"]["rewards"].values()) == 3
    runs = [json.loads(line) for line in (tmp_path / "drawn.jsonl").read_text().splitlines()[1:]]
    assert len({run["truth"] for run in runs}) == 3


def tasks_where(wanted, count):
    seeds = (seed for seed in range(1000) if wanted(traits_of(seed)))
    return [DrawnTask(seed) for seed in islice(seeds, count)]


def traits_of(seed):
    traits = Traits.draw(np.random.default_rng([seed, 13]))
    return traits.perhaps_slow(np.random.default_rng([seed, 15]))


def test_a_larger_log_is_of_the_same_task():
    small, large = DrawnTask(3), DrawnTask(3, scale=4)
    assert len(large.log) == pytest.approx(4 * len(small.log), rel=0.15)
    assert large.true_value(0.1) == small.true_value(0.1)


def test_the_twin_differs_in_about_a_tenth_of_decisions():
    for task in tasks_where(lambda traits: not traits.tabular, 5):
        target, twin = (task.log.filter(like=name).to_numpy() for name in ("pi_", "twin_"))
        assert np.abs(target - twin).sum(axis=1).mean() / 2 == pytest.approx(0.1, abs=0.04)


def test_common_random_numbers_give_the_difference_of_the_values_and_cancel():
    (task,) = tasks_where(lambda traits: not traits.tabular and traits.gamma == 0.8, 1)
    process, tolerance = task.process, 0.02 * task.log.reward.std()
    value, lift, none = process.values(
        [process.target, process.logging, process.target], [tolerance] * 3
    )
    assert lift == pytest.approx(value - task.logging_value(tolerance), abs=5 * tolerance)
    assert none == 0


@pytest.mark.slow
def test_slow_states_are_often_pushed_past_the_logs_edge_and_others_seldom():
    slow = tasks_where(lambda traits: traits.slow, 12)
    others = tasks_where(lambda traits: not traits.slow, 8)
    assert np.mean([task.share_beyond_log() > 0.05 for task in slow]) >= 1 / 3
    assert np.mean([task.share_beyond_log() > 0.05 for task in others]) <= 0.125


@pytest.mark.slow
def test_a_study_measures_both_lifts_the_go_aheads_and_the_narrowing(cli, tmp_path):
    seed = next(s for s in range(999) if traits_of(s).rows < 2400 and traits_of(s + 1).rows < 3000)
    (plan := tmp_path / "plan.toml").write_text(
        f'[cells.large]\nsimulator = "drawn"\nlift = true\nscale = 4\nruns = 2\n'
        f"first_seed = {seed}\n"
        "estimator = { folds = 2, repeats = 1 }"
    )
    command = "study", plan, "--workers", 1, "--out", tmp_path / "runs"
    assert "On the lift over twin, the report said to go ahead" in cli(*command).out
    cell = json.loads(cli(*command, "--json").out)["cells"]["large"]
    assert list(cell["lifts"]) == ["lift over logged", "lift over twin"]
    assert all(lift["when_ok"]["runs"] == 2 for lift in cell["lifts"].values())
    assert 0.2 < cell["narrowing"] < 0.8
