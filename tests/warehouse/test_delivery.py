"""Nothing finished is lost or doubled."""

import json
from concurrent.futures import ThreadPoolExecutor

import duckdb
import made_up
import pytest
from made_up import JOB, held_open, query, result, run_in_process, small_log, write_job

from d2ope import Evaluation, InputError
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import load_job
from d2ope.reading.tables.formats.database import is_held
from d2ope.warehouse import runs
from d2ope.warehouse.connection import WarehouseError
from d2ope.warehouse.journal import Journal

HEADLINES = "SELECT estimate FROM ope.estimates WHERE is_headline ORDER BY 1"
FROM_FILE = JOB.replace('table = "decisions"', 'path = "log.parquet"')


@pytest.fixture
def warehouse(tmp_path):
    return tmp_path / "warehouse.duckdb"


def finish(job_file, estimate):
    return run_in_process(job_file, results=[result(estimate=estimate)])


@pytest.mark.usefixtures("prefect_client")
def test_with_a_reader_throughout_the_result_is_printed_kept_and_delivered_later(
    tmp_path, warehouse, cli, monkeypatch
):
    monkeypatch.setattr("d2ope.flows.evaluate.estimate", lambda *_, **__: Evaluation((result(),)))
    job_file = write_job(tmp_path, "lock_timeout = 0.2\n" + JOB)
    with held_open(warehouse, read_only=True):
        done = cli("run", job_file, "--json")
        assert json.loads(cli("history", job_file, "--json").out) == {
            "history": [],
            "undelivered": 1,
        }
    printed = json.loads(done.out)
    assert (done.status, printed["delivered"], printed["results"][0]["estimate"]) == (0, False, 1)
    assert "undelivered" in done.err

    finish(job_file, 2)
    finish(job_file, 3)
    assert query(warehouse, HEADLINES) == [(1,), (2,), (3,)]
    assert query(warehouse, "SELECT estimate FROM ope.estimate_history") == [(3,)]
    assert list(Journal(warehouse).folder.iterdir()) == []


def test_a_job_that_reads_elsewhere_is_not_stopped_by_a_writer(tmp_path, warehouse):
    job_file = write_job(tmp_path, "lock_timeout = 0\n" + FROM_FILE + "[alerts]\nfloor = 9")
    small_log().to_parquet(tmp_path / "log.parquet")
    with held_open(warehouse, read_only=False):
        kept = finish(job_file, 1)
    (waiting,) = Journal(warehouse).finished()
    assert (kept.delivered, waiting.results, waiting.alerts) == (False, kept.results, kept.alerts)
    finish(job_file, 20)
    assert query(warehouse, "SELECT run_id, kind FROM ope.alerts") == [(kept.run_id, "floor")]


def test_a_reader_that_leaves_in_time_only_delays_the_write(tmp_path, warehouse):
    job_file = write_job(tmp_path)
    with held_open(warehouse, read_only=True) as let_go, ThreadPoolExecutor() as pool:
        running = pool.submit(finish, job_file, 1)
        while not (Journal(warehouse).finished() or running.done()):
            pass
        let_go()
        assert running.result().delivered


def test_a_write_that_fails_half_way_stores_nothing_and_loses_nothing(
    tmp_path, warehouse, monkeypatch
):
    job_file, insert = write_job(tmp_path), runs._insert
    with monkeypatch.context() as patch:
        patch.setattr(
            runs, "_insert", lambda c, table, rows: insert(c, table.replace("diag", "x"), rows)
        )
        with pytest.raises(WarehouseError, match=r"(?s)undelivered.*candidate: 1,"):
            finish(job_file, 1)
    assert query(warehouse, "FROM ope.runs") == []
    finish(job_file, 2)
    assert query(warehouse, HEADLINES) == [(1,), (2,)]


def test_a_run_under_way_is_left_alone_and_a_dead_one_is_marked(tmp_path, warehouse):
    job_file, journal = write_job(tmp_path), Journal(warehouse)
    alive = Attempt(load_job(job_file))
    with alive.under_way():
        journal.write(made_up.run(status="running", run_id="dead"))
        (journal.folder / "damaged.json").write_text("{")
        notices = finish(job_file, 1).notices
    assert query(warehouse, "SELECT run_id, status FROM ope.runs WHERE error IS NOT NULL") == [
        ("dead", "crashed")
    ]
    assert len(query(warehouse, "FROM ope.runs")) == 2
    assert "damaged.json cannot be read" in notices[0]


def test_the_published_copy_is_refreshed_under_an_analyst_who_never_lets_go(tmp_path):
    job_file, copy = (
        write_job(tmp_path, 'publish = "copy.duckdb"\n' + JOB),
        tmp_path / "copy.duckdb",
    )
    finish(job_file, 1)
    with held_open(copy, read_only=True):
        assert finish(job_file, 2).notices == ()
        assert query(copy, "SELECT estimate FROM ope.latest_estimates") == [(2,)]
    assert query(copy, "FROM ope.runs") == query(tmp_path / "warehouse.duckdb", "FROM ope.runs")
    assert query(copy, "SELECT DISTINCT table_schema FROM information_schema.tables") == [("ope",)]


@pytest.mark.parametrize(
    ("name", "words"), [("warehouse.duckdb", "warehouse itself"), ("job.toml", "did not make")]
)
def test_publishing_never_replaces_a_file_of_the_users(tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        finish(write_job(tmp_path, f'publish = "{name}"\n' + JOB), 1)


PUBLISHING = 'publish = "copy.duckdb"\n' + JOB


def test_a_database_that_took_the_name_of_a_deleted_copy_is_kept(tmp_path):
    job_file, copy = write_job(tmp_path, PUBLISHING), tmp_path / "copy.duckdb"
    finish(job_file, 1)
    copy.unlink()
    with duckdb.connect(copy) as mine:
        mine.execute("CREATE TABLE notes AS SELECT 7")
    with pytest.raises(InputError, match="did not make"):
        finish(job_file, 2)
    assert query(copy, "FROM notes") == [(7,)]


def test_a_copy_that_version_0_1_0_marked_is_still_refreshed(tmp_path):
    job_file = write_job(tmp_path, PUBLISHING)
    finish(job_file, 1)
    (tmp_path / ".copy.duckdb.published").write_text("")
    assert finish(job_file, 2).notices == ()
    assert query(tmp_path / "copy.duckdb", "SELECT estimate FROM ope.latest_estimates") == [(2,)]


def test_the_copy_is_not_replaced_beside_a_reader_s_write_ahead_log(tmp_path):
    job_file, copy = write_job(tmp_path, PUBLISHING), tmp_path / "copy.duckdb"
    finish(job_file, 1)
    before = copy.read_bytes()
    (tmp_path / "copy.duckdb.wal").write_bytes(b"changes")
    assert "copy.duckdb.wal lies beside it" in finish(job_file, 2).notices[0]
    assert copy.read_bytes() == before
    assert query(tmp_path / "warehouse.duckdb", HEADLINES) == [(1,), (2,)]


def test_a_held_file_is_known_by_duckdb_s_own_words_in_any_language():
    windows = (
        "Cannot open file: Der Prozess kann nicht zugreifen.\nFile is already open in x (PID 4)"
    )
    assert is_held(duckdb.IOException(windows))
    assert not is_held(duckdb.IOException("Could not read block 4"))
