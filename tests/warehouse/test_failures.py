"""Each run that fails or is killed is stored with one alert, and is announced once."""

import made_up
import pytest
from made_up import JOB, held_open, query, result, run_in_process, small_log, write_job

from d2ope import Evaluation, InputError
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.failures import record_crash, record_false_start
from d2ope.jobs.job import load_job
from d2ope.warehouse import runs
from d2ope.warehouse.connection import WarehouseError
from d2ope.warehouse.journal import KILLED, KILLED_LATE, Failure, Journal

STORED = "SELECT status, kind, message FROM ope.runs JOIN ope.alerts USING (run_id)"


@pytest.fixture
def warehouse(tmp_path):
    return tmp_path / "warehouse.duckdb"


def announced(warehouse, *, is_taken=True):
    heard = []
    Journal(warehouse).announce_failures(lambda failure: heard.append(failure) or is_taken)
    return heard


def leave_dead(warehouse, run):
    Journal(warehouse).folder.mkdir(exist_ok=True)
    Journal(warehouse).write(run, is_under_way=True)


def test_a_failure_is_offered_until_a_server_takes_it_and_never_again(tmp_path, warehouse):
    job_file = write_job(tmp_path, log=small_log().rename(columns={"x": "y"}))
    with pytest.raises(InputError) as refused:
        run_in_process(job_file)
    assert query(warehouse, STORED) == [("failed", "failed", str(refused.value))]
    (failure,) = announced(warehouse, is_taken=False)
    assert (failure.job, failure.alert.message) == ("pricing", str(refused.value))
    assert announced(warehouse) == [failure]
    assert announced(warehouse) == []
    assert list(Journal(warehouse).folder.iterdir()) == []


def test_a_failure_that_one_process_is_sending_is_left_alone_by_another(tmp_path, warehouse):
    record_false_start(write_job(tmp_path), "No luck.", None)
    meanwhile = []
    Journal(warehouse).announce_failures(lambda _: meanwhile.append(announced(warehouse)))
    assert meanwhile == [[]]


def test_a_kill_is_found_as_the_next_run_begins_also_under_a_lock(tmp_path, warehouse):
    job_file = write_job(tmp_path, "lock_timeout = 0\n" + JOB)
    leave_dead(warehouse, made_up.run(status="running", job="other", run_id="dead"))
    with held_open(warehouse, read_only=True):
        attempt = Attempt(load_job(job_file))
        with attempt.under_way():
            (failure,) = announced(warehouse)
            attempt.finish(Evaluation((result(),)))
            attempt.store()
    assert (failure.job, failure.run_id, failure.was_killed) == ("other", "dead", True)
    run_in_process(job_file, results=[result()])
    assert query(warehouse, STORED) == [("crashed", "failed", KILLED)]
    assert announced(warehouse) == []


def test_a_run_that_is_killed_with_its_results_in_keeps_them(tmp_path, warehouse):
    job_file = write_job(tmp_path)
    leave_dead(warehouse, made_up.run(result(), prefect_run_id="late"))
    record_crash(job_file, "late")
    assert query(warehouse, STORED) == [("succeeded", "failed", KILLED_LATE)]
    assert query(warehouse, "SELECT estimate FROM ope.latest_estimates") == [(1.0,)]
    assert len(announced(warehouse)) == 1


def test_a_write_that_fails_is_a_failure(tmp_path, warehouse, monkeypatch):
    job_file, insert = write_job(tmp_path), runs._insert
    with monkeypatch.context() as patch:
        patch.setattr(runs, "_insert", lambda c, name, rows: insert(c, f"{name}x", rows))
        with pytest.raises(WarehouseError):
            run_in_process(job_file, results=[result()])
    run_in_process(job_file, results=[result()])
    (failure,) = announced(warehouse)
    assert query(warehouse, STORED) == [("succeeded", "failed", failure.alert.message)]


def test_a_crash_before_the_run_began_is_recorded_once(tmp_path, warehouse):
    job_file = write_job(tmp_path)
    for _ in range(2):
        record_crash(job_file, "early")
    assert query(warehouse, STORED) == [("crashed", "failed", KILLED)]
    assert [failure.prefect_run_id for failure in announced(warehouse)] == ["early"]


@pytest.mark.parametrize(
    ("text", "name"), [(JOB, "pricing"), (JOB + "[log", "job"), ("oops = 1\n" + JOB, "pricing")]
)
def test_with_nowhere_to_keep_a_failure_nothing_is_written(tmp_path, text, name):
    (job_file := tmp_path / "job.toml").write_text(text)
    failure = record_false_start(job_file, "No luck.", None)
    assert isinstance(failure, Failure)
    assert (failure.job, failure.alert.kind) == (name, "failed")
    assert list(tmp_path.iterdir()) == [job_file]
