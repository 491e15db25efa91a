"""Programs and files from each release still work."""

import gzip
import json
import pickle
import shutil
from dataclasses import replace
from datetime import timedelta

import duckdb
import pytest
from made_up import query, result, run_in_process, save
from released.fingerprinted import fingerprints
from released.freeze import HERE, read_surface, surface

from d2ope.core.follow_up import FollowUp
from d2ope.jobs.attempt import new_run
from d2ope.jobs.job import load_job
from d2ope.warehouse.forecasts import with_forecast
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.schema import own_names, scripts
from d2ope.warehouse.stored import stored_run

RELEASES = sorted(job.parent for job in HERE.glob("*/job.toml"))


def test_no_public_name_has_gone():
    promised = read_surface()
    assert {"d2ope.evaluate 0:log", "job log state", "ope.latest_estimates lower"} <= promised
    assert promised - surface() == set()


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_warehouse_and_its_undelivered_run_open_whole(release, tmp_path, cli):
    warehouse, job_file = tmp_path / "warehouse.duckdb", shutil.copy(release / "job.toml", tmp_path)
    warehouse.write_bytes(gzip.decompress((release / "warehouse.duckdb.gz").read_bytes()))
    Journal(warehouse).folder.mkdir()
    shutil.copy(release / "waiting.json", Journal(warehouse).folder)
    with duckdb.connect(warehouse, read_only=True) as database:
        names = database.sql("SELECT schema_name || '.' || table_name FROM duckdb_tables()")
        before = {name: database.table(name).to_arrow_table() for (name,) in names.fetchall()}
    assert cli("report", job_file, "--output", tmp_path / "old.html").status == 0

    run_in_process(job_file, results=[result()])

    with duckdb.connect(warehouse, read_only=True) as database:
        for name, rows in before.items():
            after = database.table(name).to_arrow_table().select(rows.column_names).to_pylist()
            assert [row for row in rows.to_pylist() if row not in after] == []
    assert query(warehouse, "SELECT count(*) FROM ope.runs WHERE status = 'succeeded'") == [(3,)]
    written = json.loads((release / "waiting.json").read_bytes())["run"]
    for run_id in ("stored", "waiting"):
        read = stored_run(warehouse, None, run_id, 0)
        assert [r.estimate for r in read.results] == [r["estimate"] for r in written["results"]]
        assert read.comparisons[0].message == written["comparisons"][0]["message"]
        assert (len(read.results[0].segments), len(read.alerts)) == (2, 2)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_an_old_run_serves_as_a_forecast_and_every_view_opens(release, tmp_path):
    warehouse, job_file = tmp_path / "warehouse.duckdb", shutil.copy(release / "job.toml", tmp_path)
    warehouse.write_bytes(gzip.decompress((release / "warehouse.duckdb.gz").read_bytes()))
    old, job = stored_run(warehouse, None, None, 0), load_job(job_file)
    launch = FollowUp("candidate", old.started_at + timedelta(days=1))

    found = with_forecast(launch, new_run(job), warehouse, job.schedule, 0)
    save(warehouse, replace(new_run(job), status="succeeded", follow_up=found), 0)

    recorded = query(warehouse, "SELECT forecast_run_id, forecast FROM ope.forecast_record")
    assert recorded == [(old.run_id, old.results[0].estimate)]
    counts = {name: query(warehouse, f"SELECT count(*) FROM ope.{name}") for name in own_names()}
    assert counts["migrations"] == [(len(scripts("migrations")),)]


def test_learners_and_simulators_written_for_the_first_release_run_unchanged(tmp_path, cli):
    found = cli("study", HERE / "0.1.0" / "plan.toml", "--out", tmp_path, "--workers", 1, "--json")
    cells = json.loads(found.out)["cells"]
    assert (cells["coins"]["truth"], cells["coins"]["runs"], cells["circle"]["runs"]) == (1.6, 2, 2)
    assert all(cell["estimators"]["d2ope"]["rmse"] < 0.3 for cell in cells.values())


def test_a_study_saved_by_the_first_release_is_still_reported(tmp_path, cli):
    saved = shutil.copytree(HERE / "0.1.0" / "study", tmp_path / "study")
    before = (saved / "coins.jsonl").read_bytes()
    found = cli("study", HERE / "0.1.0" / "plan.toml", "--out", saved, "--json")
    assert json.loads(found.out)["cells"]["coins"]["runs"] == 2
    assert (saved / "coins.jsonl").read_bytes() == before


def test_results_pickled_by_the_first_release_open():
    evaluation = pickle.loads((HERE / "0.1.0" / "evaluation.pickle").read_bytes())
    assert evaluation.results == (result(),)
    assert evaluation.to_pandas("comparisons").decision.tolist() == ["better"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_logs_keep_their_fingerprints(release, tmp_path):
    assert fingerprints(tmp_path) == json.loads((release / "fingerprints.json").read_bytes())


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_rerun_replaces_its_row_of_the_history(release, tmp_path):
    warehouse, job_file = tmp_path / "warehouse.duckdb", shutil.copy(release / "job.toml", tmp_path)
    warehouse.write_bytes(gzip.decompress((release / "warehouse.duckdb.gz").read_bytes()))
    history = "SELECT policy, data_fingerprint FROM ope.estimate_history ORDER BY ALL"
    before = query(warehouse, history)
    run_in_process(job_file, results=[result(policy) for policy, _ in before])
    assert query(warehouse, history) == before
