"""What DuckDB leaves out changes nothing."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from made_up import JOB, WINDOWED_JOB, dated_log, small_log, write_job

from d2ope.errors import InputError
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job
from d2ope.reading.logs import windows
from d2ope.reading.tables import limits


def test_only_the_columns_that_can_matter_are_read(tmp_path):
    log = small_log().assign(Notes="text", next_x=0.0, next_y=0.0, Best=1, done=False)
    job = load_job(write_job(tmp_path, JOB + 'other = "column:best"', log))
    assert set(log) - set(Tables.read(job, None).log.columns) == {"Notes", "next_y"}


def test_a_misspelt_name_still_gets_its_suggestion(tmp_path):
    job = load_job(
        write_job(tmp_path, JOB.replace('"x"', '"wieght"'), small_log().assign(weight=1))
    )
    with pytest.raises(InputError, match="Did you mean 'weight'"):
        Tables.read(job, None).problem()


@pytest.mark.parametrize("zone", [None, "Pacific/Kiritimati"])
@pytest.mark.parametrize("gamma", [0, 1])
@pytest.mark.parametrize("end", [(1, 1), (1, 9), (2, 20), (3, 14), (6, 1)])
def test_a_window_is_the_same_as_one_cut_from_the_whole_table(tmp_path, zone, gamma, end):
    log = dated_log(days=70, arrivals=5).sample(frac=1, random_state=0)
    log["day"] = log.day.dt.tz_localize(zone)
    text = WINDOWED_JOB.replace("gamma = 1", f"gamma = {gamma}")
    job = load_job(write_job(tmp_path, text + '[schedule]\ntimezone = "Etc/GMT+12"', log))
    window = job.window_ending(datetime(2026, *end, tzinfo=UTC))
    whole = windows.cut(pl.from_pandas(log), job.log.spec, gamma, window)
    cut = Tables.read(job, window).cut
    assert (cut.newest, cut.lag) == (whole.newest, whole.lag)
    assert cut.frame.drop("day").equals(whole.frame.drop("day"))
    assert np.array_equal(cut.decided, whole.decided)


def test_a_window_can_be_cut_from_a_table_that_is_too_large_to_load(tmp_path, monkeypatch):
    log = dated_log(days=400, arrivals=5)
    monkeypatch.setattr(limits, "ROWS", limits.Limit(len(log) // 3, "rows", ""))
    job = load_job(write_job(tmp_path, WINDOWED_JOB, log))
    cut = Tables.read(job, job.window_ending(datetime(2026, 7, 1, tzinfo=UTC))).cut
    assert cut.decided.sum() == log.day.between("2026-06-24", pd.Timestamp("2026-06-29")).sum()
