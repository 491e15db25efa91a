"""The drawn tasks' true values, against returns from their own logs."""

import json
from dataclasses import replace

import numpy as np
import pytest

from d2ope.study.drawn import DrawnTask
from d2ope.study.drawn.traits import Traits
from d2ope.study.simulators.base import roll_out


@pytest.mark.parametrize("seed", range(24))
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


def test_a_study_of_drawn_tasks_gives_coverage_by_trait(cli, tmp_path):
    command = "study", "--simulator", "drawn", "--runs", 3, "--workers", 1, "--out", tmp_path
    assert "| drawn | propensities " in cli(*command).out
    cell = json.loads(cli(*command, "--json").out)["cells"]["drawn"]
    assert sum(level["runs"] for level in cell["by_trait"]["rewards"].values()) == 3
    runs = [json.loads(line) for line in (tmp_path / "drawn.jsonl").read_text().splitlines()[1:]]
    assert len({run["truth"] for run in runs}) == 3
