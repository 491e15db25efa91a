from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from made_up import WINDOWED_JOB, dated_log, query, result, run_in_process, write_job

from d2ope import Evaluation, InputError
from d2ope.core.schedules import Schedule, WindowTable
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import load_job
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs import windows
from d2ope.reading.logs.spec import LogSpec

SPEC = LogSpec(state=["x"], step="day")


def day(number):
    return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=number)


def transitions(log, end, gamma=1.0, zone="UTC", reference=None, **table):
    window = WindowTable(**{"time": "day", "length": "7d", **table}).ending(
        end, Schedule(timezone=zone)
    )
    cut = windows.cut(pl.from_pandas(log), SPEC, gamma, window)
    return load_problem(cut.frame, SPEC, {}, gamma, reference, decided=cut.decided).log


@pytest.mark.parametrize("lag", [{}, {"lag": 0}, {"lag": "2d"}])
def test_windows_see_episodes_end_at_their_true_rate(lag):
    log = dated_log(days=220, arrivals=100)
    found = [transitions(log, day(end), **lag) for end in range(30, 220, 7)]
    ended = np.concatenate([window.discount == 0 for window in found])
    # Keeping just the rows inside each window would give 0.115.
    assert ended.mean() == pytest.approx(0.1, abs=3 * np.sqrt(0.09 / len(ended)))


def test_a_window_holds_its_own_decisions_and_only_true_starts():
    log = dated_log()
    found = transitions(log, day(20))
    assert len(found) == log.day.between("2026-01-14", "2026-01-19").sum()
    assert (len(found.start), found.step.max() > 7) == (6 * 30, True)


def test_a_window_may_grow_from_a_date_and_single_decisions_need_no_lag():
    log = dated_log()
    found = transitions(log, day(20), gamma=0, length=None, start=datetime(2026, 1, 5))  # noqa: DTZ001
    assert len(found) == log.day.between("2026-01-05", "2026-01-20").sum()


@pytest.mark.parametrize(
    "spelt",
    [
        lambda t: t,
        lambda t: t.dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC"),
        lambda t: t.astype(str),
    ],
)
def test_times_without_a_zone_are_in_the_jobs(spelt):
    log = dated_log()
    found = transitions(
        log.assign(day=spelt(log.day)), day(20) - timedelta(hours=9), zone="Asia/Tokyo"
    )
    assert len(found) == len(transitions(log, day(20)))


def test_a_window_with_no_true_start_asks_for_a_reference():
    log = dated_log().query("episode_id < 300")
    with pytest.raises(InputError, match=r"No episode starts.*\[reference\]"):
        transitions(log, day(20))
    assert transitions(log, day(20), reference=pd.DataFrame({"x": [1.0]})).start_episode is None


def test_a_late_run_gets_the_numbers_of_a_punctual_one(tmp_path):
    late = dated_log()
    punctual = late[late.day < "2026-01-21"].copy()
    unknown_yet = punctual.day == "2026-01-20"
    punctual.loc[unknown_yet, ["reward", "terminated"]] = [np.nan, False]
    late.loc[late.day >= "2026-01-21", "reward"] = np.inf
    runs = []
    for name, log in (("late", late), ("punctual", punctual)):
        (tmp_path / name).mkdir()
        runs.append(run_in_process(write_job(tmp_path / name, WINDOWED_JOB, log), day(20)))
    assert (runs[0].results, runs[0].data_fingerprint) == (
        runs[1].results,
        runs[1].data_fingerprint,
    )
    assert runs[0].results[0].lower < 10 < runs[0].results[0].upper


def test_an_empty_window_gives_its_count_and_raises_the_stale_alert(tmp_path):
    job_file = write_job(tmp_path, WINDOWED_JOB + '[alerts]\nstale = "2d"', dated_log())
    with pytest.raises(InputError, match=r"holds 0 decisions, and at least 20.*2026-02-09"):
        run_in_process(job_file, day(60))
    sql = "SELECT status, kind, value / 86400 FROM ope.runs JOIN ope.alerts USING (run_id)"
    alerts = set(query(tmp_path / "warehouse.duckdb", sql))
    assert alerts == {("failed", "stale", 21), ("failed", "failed", None)}


def test_a_time_column_of_numbers_is_refused(tmp_path):
    job = load_job(write_job(tmp_path, WINDOWED_JOB, dated_log().assign(day=1)))
    with pytest.raises(InputError, match="to_timestamp"):
        Attempt(job).problem()


@pytest.mark.usefixtures("prefect_client")
@pytest.mark.slow
def test_a_backfill_fills_the_history_once_and_leaves_the_latest_alone(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(
        "d2ope.flows.evaluate.estimate",
        lambda p, *_, **__: Evaluation((result(estimate=len(p.log)),)),
    )
    job_file, warehouse = (
        write_job(tmp_path, WINDOWED_JOB, dated_log()),
        tmp_path / "warehouse.duckdb",
    )
    assert "to 2026-02-01 00:00 UTC" in cli("run", job_file, "--to", "2026-02-01").out
    latest = query(warehouse, "FROM ope.latest_estimates")

    assert cli("run", job_file, "--from", "2026-01-10", "--to", "2026-01-11").status == 0
    again = cli("run", job_file, "--from", "2026-01-01", "--to", "2026-01-10", "--json")
    assert (again.status, "2 of 10 windows gave no result" in again.err) == (2, True)

    assert query(warehouse, "FROM ope.latest_estimates") == latest
    ends = query(warehouse, "SELECT window_end FROM ope.estimate_history ORDER BY 1")
    assert ends == [(day(n),) for n in [*range(2, 11), 31]]
    assert cli("history", job_file, "--last", 2).out.count("candidate") == 2
