"""Jobs on large logs: fingerprints, windows, and the scratch folder."""

import resource
import signal
import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from business_logs import visits
from large_logs import ROUNDING, as_large, figures, in_parts, shuffled
from made_up import write_job

import d2ope
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job
from d2ope.pipeline.graph import estimate_in_threads
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.pieces import Pieces
from d2ope.util.scratch import Scratch

LOG = visits(600, leaving=0.03, delay=0.02).assign(
    at=lambda log: pd.Timestamp("2025-01-01") + pd.to_timedelta(log.episode_id % 40 + log.day, "D"),
    note=lambda log: np.where(log.x > 0, "high", None),
)
JOB = """warehouse = "warehouse.duckdb"
gamma = 0.8
[log]
{source}
state = ["x"]
reward = "sql:2 * reward"
[policies]
on = "constant:1"
[estimator]
folds = 2
repeats = 1
[runner]
scratch = "work"
"""
WINDOW = '[window]\ntime = "at"\nlength = "{}d"\n'


def tables_of(folder, source, window=""):
    job = load_job(write_job(folder, JOB.format(source=source) + window, shuffled(LOG)))
    return Tables.read(job, job.window_ending(datetime(2025, 2, 10) if window else None))  # noqa: DTZ001


@pytest.mark.parametrize("window", ["", WINDOW.format(30)])
@pytest.mark.parametrize("source", ['table = "decisions"', 'path = "../log"'])
def test_the_fingerprint_is_that_of_the_log_read_whole(monkeypatch, tmp_path, source, window):
    in_parts(shuffled(LOG), tmp_path / "log")
    for name in ("whole", "pieces"):
        (tmp_path / name).mkdir()
    whole = tables_of(tmp_path / "whole", source, window)
    as_large(monkeypatch)
    pieces = tables_of(tmp_path / "pieces", source, window)

    assert isinstance(pieces.log, Pieces)
    assert pieces.fingerprint == whole.fingerprint
    if window:
        assert vars(pieces.cut).items() <= {k: vars(whole.cut)[k] for k in vars(pieces.cut)}.items()


@pytest.mark.parametrize("days", [30, 4])
def test_a_window_gives_the_same_numbers_in_one_partition_and_in_many(monkeypatch, tmp_path, days):
    found = []
    for on_disk in (False, True):
        as_large(monkeypatch, on_disk=on_disk)
        monkeypatch.setattr(sizes, "PIECE_ROWS", 600 if on_disk else 10**6)
        (folder := tmp_path / str(on_disk)).mkdir()
        tables = tables_of(folder, 'table = "decisions"', WINDOW.format(days))
        problem = tables.problem()
        assert (problem.whole.buckets is None) == (days == 4)
        found.append(figures(estimate_in_threads(problem, tables.job.estimator)))
    assert found[1] == pytest.approx(found[0], rel=ROUNDING)


def test_the_run_s_files_are_private_and_go_with_it_even_after_an_error(monkeypatch, tmp_path):
    as_large(monkeypatch)
    work, modes = tmp_path / "work", []

    def policy(states):
        modes.extend(folder.stat().st_mode & 0o777 for folder in work.iterdir())
        return np.full(len(states), np.nan)

    folder = in_parts(LOG, tmp_path / "log")
    with pytest.raises(d2ope.InputError):
        d2ope.evaluate(folder, policy, "x", 0.8, row_by_row="policy", scratch=work)
    assert (modes, list(work.iterdir())) == ([0o700], [])


def test_a_killed_run_s_files_are_removed_by_the_next_and_a_live_one_s_are_not(tmp_path):
    code = (
        "import os, pathlib, sys; from d2ope.util.scratch import Scratch;"
        "scratch = Scratch(pathlib.Path(sys.argv[1])); scratch.new_file('rows').touch();"
        "os.kill(os.getpid(), 9)"
    )
    with Scratch(tmp_path) as live, Scratch(tmp_path) as following:
        live.new_file("rows").touch()
        subprocess.run([sys.executable, "-c", code, tmp_path], check=False)
        assert len(list(tmp_path.iterdir())) == 2
        assert {following.folder, live.folder} == set(tmp_path.iterdir())


def test_a_full_disk_gets_a_clear_error(monkeypatch, tmp_path):
    as_large(monkeypatch)
    folder, limit = in_parts(LOG, tmp_path / "log"), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limit[1]))
    try:
        with pytest.raises(OSError, match=r"is full.*`scratch`"):
            d2ope.evaluate(folder, "uniform", "x", 0.8, scratch=tmp_path / "work")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert not list((tmp_path / "work").iterdir())
