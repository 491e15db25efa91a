from dataclasses import replace
from datetime import UTC, datetime

import duckdb
import made_up
import pytest
from made_up import query, result, run, save

from d2ope.core.results import Finding
from d2ope.errors import InputError
from d2ope.warehouse import connection
from d2ope.warehouse.connection import WarehouseError

TABLES = ("runs", "estimates", "diagnostics", "warnings")


@pytest.fixture
def warehouse(tmp_path):
    return tmp_path / "warehouse.duckdb"


def day(number):
    return datetime(2026, 3, number, tzinfo=UTC)


def counts(warehouse):
    return [query(warehouse, f"SELECT count(*) FROM ope.{table}")[0][0] for table in TABLES]


def estimates_in(warehouse, view):
    return [row[0] for row in query(warehouse, f"SELECT estimate FROM ope.{view} ORDER BY as_of")]


def test_a_result_is_stored_whole(warehouse):
    findings = (Finding("overlap", "unreliable", "Worst."), Finding("gaps", "ok", "A note."))
    save(warehouse, run(result(findings=findings), settings={"gamma": 0.5}), timeout=0)

    assert query(warehouse, "SELECT * EXCLUDE (run_id, policy) FROM ope.estimates") == [
        ("debiased", 2, True, 1.0, 0.25, 0.5, 1.5, 0.95, "unreliable", 0.2),
        ("fqe", None, False, 7.0, None, None, None, 0.95, None, None),
        ("debiased", 1, False, 8.0, 0.5, 7.0, 9.0, 0.95, None, None),
    ]
    assert query(warehouse, "SELECT rank, code, severity, message FROM ope.warnings") == [
        (1, "overlap", "unreliable", "Worst."),
        (2, "gaps", "ok", "A note."),
    ]
    assert query(warehouse, "SELECT name, value FROM ope.diagnostics") == [("effective_rows", 120)]
    assert query(warehouse, "SELECT settings ->> 'gamma' FROM ope.runs") == [("0.5",)]
    latest = "SELECT job, policy, estimate, lower, upper, verdict, warnings"
    assert query(warehouse, f"{latest} FROM ope.latest_estimates") == [
        ("pricing", "candidate", 1.0, 0.5, 1.5, "unreliable", ["Worst.", "A note."])
    ]


def test_names_stay_text(warehouse):
    name = "O'Brien\"; DROP TABLE ope.runs; -- $policy ? γ"
    save(warehouse, run(result(name), job=name), timeout=0)
    stored = query(warehouse, "SELECT job, policy, warnings FROM ope.latest_estimates")
    assert stored == [(name, name, [])]


def test_a_write_that_fails_part_way_leaves_nothing(warehouse):
    save(warehouse, run(result()), timeout=0)
    before = counts(warehouse)
    unstorable = result("second", findings=(Finding(None, "ok", "It has no code."),))
    with pytest.raises(WarehouseError, match="Could not write"):
        save(warehouse, run(result(), unstorable), timeout=0)
    assert counts(warehouse) == before == [1, 3, 1, 0]


def test_saving_a_run_twice_stores_it_once(warehouse):
    once = run(result())
    save(warehouse, once, timeout=0)
    save(warehouse, once, timeout=0)
    assert counts(warehouse) == [1, 3, 1, 0]


def test_without_a_window_history_has_a_row_for_each_state_of_the_data(warehouse):
    for number, state in enumerate("aab", 1):
        stored = run(result(estimate=number), data_fingerprint=state, started_at=day(number))
        save(warehouse, stored, timeout=0)
    save(warehouse, run(status="failed", data_fingerprint="b", started_at=day(9)), timeout=0)
    assert estimates_in(warehouse, "estimate_history") == [2, 3]
    assert estimates_in(warehouse, "latest_estimates") == [3]
    assert counts(warehouse)[0] == 4


def test_a_rerun_replaces_its_window_and_a_backfill_leaves_the_latest_alone(warehouse):
    for estimate, end, state in [(1, 8, "a"), (2, 8, "b"), (3, 7, "c")]:
        window = {"window_start": day(end - 5), "window_end": day(end)}
        stored = run(result(estimate=estimate), data_fingerprint=state, **window)
        save(warehouse, replace(stored, started_at=day(10 + estimate)), timeout=0)
    assert estimates_in(warehouse, "estimate_history") == [3, 2]
    assert estimates_in(warehouse, "latest_estimates") == [2]


def test_jobs_and_policies_keep_rows_of_their_own(warehouse):
    save(warehouse, run(result("a", 1), result("b", 2), job="one"), timeout=0)
    save(warehouse, run(result("a", 3), job="two"), timeout=0)
    stored = query(warehouse, "SELECT job, policy, estimate FROM ope.latest_estimates ORDER BY ALL")
    assert stored == [("one", "a", 1), ("one", "b", 2), ("two", "a", 3)]


@pytest.mark.parametrize("read_only", [True, False])
def test_a_held_file_gives_a_clear_error(warehouse, read_only):
    save(warehouse, run(), timeout=0)
    with (
        made_up.held_open(warehouse, read_only),
        pytest.raises(WarehouseError, match=r"another program.*lock_timeout"),
    ):
        save(warehouse, run(result()), timeout=0.1)
    assert counts(warehouse) == [1, 0, 0, 0]


def test_a_connection_in_this_process_counts_as_a_lock(warehouse):
    with duckdb.connect(warehouse), pytest.raises(WarehouseError, match="lock_timeout"):
        save(warehouse, run(), timeout=0)


def test_a_write_waits_until_the_file_is_released(warehouse, monkeypatch):
    save(warehouse, run(), timeout=0)
    pauses = []
    with made_up.held_open(warehouse, read_only=True) as release:

        def pause(seconds):
            pauses.append(seconds)
            if len(pauses) == 4:
                release()

        monkeypatch.setattr(connection.time, "sleep", pause)
        save(warehouse, run(result()), timeout=60)
    assert pauses[3] > 2 * pauses[0]
    assert counts(warehouse) == [2, 3, 1, 0]


@pytest.mark.parametrize("name", ["log.csv", "notes.duckdb"])
def test_a_file_that_is_no_database_is_refused_and_kept(tmp_path, name):
    path = tmp_path / name
    path.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="DuckDB file"):
        save(path, run(result()), timeout=0)
    assert path.read_text() == "a,b\n1,2\n"
