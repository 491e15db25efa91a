"""`lag` leaves out the newest decisions, and every row of a log is accounted for."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from business_logs import offers
from large_logs import as_large, in_parts, shuffled
from made_up import dated_log, write_job
from sample_logs import assert_same, load

from d2ope import InputError

START = pd.Timestamp("2026-01-01")
DAILY = offers(3000).assign(day=np.arange(3000) // 100)
DAILY["at"] = START + pd.to_timedelta(DAILY.day, "D")
COMPLETE = DAILY[DAILY.day <= 22]


@pytest.mark.parametrize(
    "keys",
    [
        {"time": "at", "lag": "7d"},
        {"step": "at", "lag": "1w"},
        {"time": "at", "lag": timedelta(days=6, hours=1)},
        {"time": "day", "lag": 7},
    ],
)
def test_decisions_within_the_lag_are_left_out(keys):
    problem = load(DAILY.assign(reward=DAILY.reward.where(DAILY.day <= 22)), gamma=0, **keys)
    assert np.sort(problem.log.reward) == pytest.approx(np.sort(COMPLETE.reward))
    assert problem.counts["rows_within_lag"] == 700


@pytest.mark.parametrize("lag", [0, "0", "0d"])
def test_a_lag_of_zero_leaves_every_row(lag):
    assert_same(load(DAILY, gamma=0, time="at", lag=lag), load(DAILY, gamma=0))


def test_the_newest_rows_still_serve_as_next_states():
    log = DAILY.assign(episode_id=np.arange(3000) % 100, terminated=False)
    log["terminated"] = log.terminated.astype("boolean").where(log.day <= 22)
    assert len(load(log, step="at", lag="7d").log) == len(COMPLETE)


def test_a_large_log_counts_from_its_own_last_time(monkeypatch, tmp_path):
    log = DAILY.assign(at=DAILY["at"].where(DAILY.index != 5, START + pd.Timedelta(days=31)))
    as_large(monkeypatch)
    problem = load(
        in_parts(shuffled(log), tmp_path / "log"), state=["x"], gamma=0, time="at", lag="7d"
    )
    assert problem.summary().transitions == 2499


@pytest.mark.parametrize(
    ("log", "keys", "words"),
    [
        (DAILY, {"lag": "7d"}, "Name that column with `time`"),
        (DAILY, {"lag": 7, "step": "day"}, "Name that column with `time`"),
        (DAILY, {"lag": 7, "time": "at"}, "`lag` is 7.0, and 'at' holds times"),
        (DAILY, {"lag": "7d", "time": "day"}, "'day' holds numbers"),
        (DAILY, {"lag": "30d", "time": "at"}, "0 rows lie that far before the last time in 'at'"),
        (
            DAILY.assign(at=DAILY["at"].where(DAILY.index != 5)),
            {"lag": "1d", "time": "at"},
            "row 6",
        ),
    ],
)
def test_a_lag_that_cannot_be_applied_is_refused(log, keys, words):
    with pytest.raises(InputError, match=words):
        load(log, gamma=0, **keys)


def rows_left_out(lines):
    block = lines.partition("Left out")[2].partition("Episodes")[0]
    return sum(int(line.split()[0].replace(",", "")) for line in block.strip().splitlines())


JOB = """warehouse = "warehouse.duckdb"
gamma = 0.9
policies = {{ any = "uniform" }}
log = {{ table = "decisions", state = ["x"], {keys} }}
{window}
"""
WINDOW = 'window = { time = "day", start = 2026-01-10, lag = "2d" }'


@pytest.mark.parametrize(
    ("keys", "window"),
    [
        ('time = "day", lag = "3d"', ""),
        ('lag = "3d"', WINDOW),
        ("horizon = 3", WINDOW),
        ('weight = "sql:episode_id % 3"', WINDOW),
        ('step = "sql:step + step // 3", gaps = "keep"', ""),
        ('step = "sql:step + step // 4", history = 1', ""),
    ],
)
def test_the_counts_that_check_prints_add_up(keys, window, cli, tmp_path):
    log = dated_log().assign(step=lambda log: log.groupby("episode_id").cumcount())
    job = write_job(tmp_path, JOB.format(keys=keys, window=window), log)
    counts = json.loads(cli("check", job, "--json").out)["counts"]
    assert counts["rows"] - counts["transitions"] == rows_left_out(cli("check", job).out) > 0
