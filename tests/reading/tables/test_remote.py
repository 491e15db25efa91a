"""Logs in a real PostgreSQL server and a real object store."""

import os
import threading
import uuid
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from business_logs import visits
from hypothesis import given
from hypothesis import strategies as st
from large_logs import as_large, in_parts
from made_up import query, run_in_process
from processes import wait_for
from sample_logs import assert_same, codes, finding, load
from servers import KEY, PASSWORD, SECRET, ObjectStore, Postgres, free_ports

from d2ope import InputError
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job
from d2ope.reading.partitions import sizes
from d2ope.reading.tables.read import read
from d2ope.reading.tables.remote import postgres as postgres_reader
from d2ope.reading.tables.remote import s3
from d2ope.reading.tables.source import Source
from d2ope.util.urls import Url

PLAIN = visits(100)[["episode_id", "step", "x", "action", "reward", "propensity"]]
JOB = """\
warehouse = "warehouse.duckdb"
gamma = 0.5
log = {{ path = "{path}", state = {state}{more} }}
policies = {{ on = "constant:1" }}
estimator = {{ folds = 2, repeats = 1 }}
"""


def typed_rows():
    rng, rows = np.random.default_rng(0), len(PLAIN)
    return PLAIN.assign(
        episode_id=[str(uuid.UUID(int=int(one) * 7919)) for one in PLAIN.episode_id],
        step=pd.Timestamp("2026-01-01", tz="UTC")
        + pd.to_timedelta(PLAIN.episode_id + PLAIN.step, "D"),
        x=PLAIN.x.round(3).mask(PLAIN.index % 50 == 0),
        reward=PLAIN.reward.round(2),
        plan=rng.choice(["basic", "pro"], rows),
        tastes=list(rng.integers(100, size=(rows, 2)) / 4),
    )


TYPED, STATE = typed_rows(), ["x", "plan", "tastes"]


@pytest.fixture(scope="module")
def postgres():
    with Postgres().running() as server:
        server.execute(
            "CREATE TYPE tier AS ENUM ('basic', 'pro')",
            "CREATE DOMAIN euros AS numeric(12, 2)",
            "CREATE TABLE typed AS SELECT episode_id::uuid, step, x::numeric(9, 3), action::int2, "
            "reward::euros, propensity::numeric, plan::tier, tastes::numeric[], "
            "'infinity'::timestamptz AS valid_to, '{}'::jsonb AS extra, point(1, 2) AS place, "
            "'1 day'::interval AS wait, NULL::text AS remark FROM staged",
            plain=pa.table(PLAIN),
            staged=pa.table(TYPED),
        )
        yield server


@pytest.fixture(scope="module")
def store_server():
    with ObjectStore().running() as server:
        yield server


@pytest.fixture
def store(store_server, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in store_server.environment.items():
        monkeypatch.setenv(name, value)
    return store_server


def job_in(folder, path, state=("x",), more="", tables=""):
    folder.mkdir(exist_ok=True)
    text = JOB.format(path=path, state=list(state), more=more and f", {more}")
    (folder / "job.toml").write_text(text + tables)
    return folder / "job.toml"


def stored(job):
    run_in_process(job)
    return query(
        job.with_name("warehouse.duckdb"), "SELECT estimate, std_error FROM ope.latest_estimates"
    )


@pytest.fixture(scope="module")
def from_parquet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    TYPED.to_parquet(folder / "log.parquet")
    return stored(job_in(folder, "log.parquet", STATE))


def test_a_job_on_postgres_stores_the_estimate_of_the_same_rows_in_parquet(
    postgres, from_parquet, tmp_path
):
    assert stored(job_in(tmp_path, postgres.address(), STATE, 'table = "typed"')) == from_parquet


@pytest.mark.slow
def test_so_does_one_on_more_than_a_thousand_objects(store, from_parquet, tmp_path):
    address = store.upload(in_parts(TYPED, tmp_path / "parts", count=1010), "many")
    assert stored(job_in(tmp_path, address, STATE)) == from_parquet


def test_a_query_a_view_and_the_password_in_the_environment(postgres, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    postgres.execute("CREATE SCHEMA shop", 'CREATE VIEW shop."Odd Name" AS TABLE plain')
    address = postgres.address(None).replace("postgresql", "postgresql+psycopg2")
    for keys in ({"table": 'shop."Odd Name"'}, {"query": "SELECT * FROM plain -- all\n;"}):
        assert_same(load(Source(path=address, **keys), state="x"), load(PLAIN))


def test_long_numeric_ids_stay_apart(postgres):
    long_ids = (
        "SELECT 10::numeric ^ 25 + episode_id AS episode_id, step, x, action, reward FROM plain"
    )
    assert (
        load(Source(path=postgres.address(), query=long_ids), state="x").counts["episodes"] == 100
    )


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_a_window_goes_into_the_query_and_keeps_its_rows(postgres, tmp_path, gamma):
    TYPED.to_parquet(tmp_path / "log.parquet")
    window, read_as = '[window]\ntime = "step"\nlength = "20d"\n', {}
    for name, path, more in (
        ("a", "../log.parquet", ""),
        ("b", postgres.address(), 'table = "typed"'),
    ):
        file = job_in(tmp_path / name, path, more=more, tables=window)
        file.write_text(file.read_text().replace("0.5", str(gamma)).replace("on =", "new ="))
        job = load_job(file)
        read_as[name] = Tables.read(job, job.window_ending(datetime(2026, 3, 1, tzinfo=UTC)))
    assert_same(read_as["b"].problem(), read_as["a"].problem())
    (fetched,) = read_as["b"].scratch.folder.glob("*.parquet")
    assert len(pd.read_parquet(fetched)) < len(TYPED) / 2


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM plain RETURNING *",
        "WITH gone AS (DELETE FROM plain RETURNING *) SELECT * FROM gone",
        "SELECT 1) AS a; COMMIT; DELETE FROM plain; SELECT * FROM (SELECT 1",
        "SELECT emptied() AS x",
        "SELECT set_config('transaction_read_only', 'off', false) AS y, emptied() AS x",
    ],
)
def test_a_query_that_tries_to_write_changes_nothing(postgres, statement):
    postgres.execute(
        "CREATE OR REPLACE FUNCTION emptied() RETURNS int LANGUAGE sql "
        "AS 'DELETE FROM plain; SELECT 1'"
    )
    with pytest.raises(InputError, match="only be read"):
        read(Source(path=postgres.address(), query=statement))
    assert postgres.execute("SELECT count(*) FROM plain") == [(len(PLAIN),)]


@pytest.mark.parametrize(
    ("password", "keys", "words"),
    [
        ("wrong", {"table": "plain"}, "refused the login.*password"),
        (PASSWORD, {"table": "plane"}, "no table 'plane'.*Did you mean 'plain'"),
        (PASSWORD, {}, "Say which table"),
        (PASSWORD, {"query": "SELECT * FROM plain WHERE false"}, "is empty"),
        (PASSWORD, {"query": "SELECT nothing FROM plain"}, '"nothing" does not exist'),
    ],
)
def test_each_slip_with_postgres_has_one_message(postgres, password, keys, words):
    with pytest.raises(InputError, match=words) as refusal:
        load(Source(path=postgres.address(password), **keys), state="x")
    assert "\n" not in str(refusal.value)


def test_a_server_that_is_down_is_tried_again(postgres, monkeypatch):
    source, pauses = Source(path=postgres.address(), table="plain"), []
    postgres.kill()
    monkeypatch.setattr(postgres_reader, "sleep", pauses.append)
    with pytest.raises(ConnectionError, match="did not answer"):
        read(source)
    assert len(pauses) == 3
    monkeypatch.setattr(postgres_reader, "sleep", lambda _: postgres.start())
    assert len(read(source)) == len(PLAIN)


def failure_of(job):
    warehouse = job.with_name("warehouse.duckdb")
    with pytest.raises(ConnectionError, match="did not answer") as failure:
        run_in_process(job)
    assert "\n" not in str(failure.value)
    assert query(warehouse, "SELECT status FROM ope.runs") == [("failed",)]
    assert query(warehouse, "SELECT * FROM ope.estimates") == []


def test_postgres_killed_halfway(postgres, from_parquet, tmp_path):
    postgres.execute(
        "CREATE TABLE pause AS SELECT 60 AS seconds",
        "CREATE VIEW slowly AS SELECT * FROM typed WHERE step < '2026-03-01' "
        "OR pg_sleep((TABLE pause)) IS NOT NULL",
    )

    def kill_once_it_waits():
        wait_for(
            lambda: postgres.execute("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
        )
        postgres.kill()

    job = job_in(tmp_path, postgres.address(), STATE, 'table = "slowly"')
    (killer := threading.Thread(target=kill_once_it_waits)).start()
    failure_of(job)
    killer.join()
    postgres.start()
    postgres.execute("UPDATE pause SET seconds = 0")
    assert stored(job) == from_parquet


@pytest.mark.slow
def test_the_store_killed_halfway(store, from_parquet, tmp_path, monkeypatch):
    job = job_in(tmp_path, store.upload(in_parts(TYPED, tmp_path / "parts"), "killed"), STATE)
    whole_object = s3._chunks

    def dying(one):
        for place, chunk in enumerate(whole_object(one)):
            if place == 1 and one.key.endswith("2.parquet"):
                store.kill()
            yield chunk

    with monkeypatch.context() as patch:
        for name, value in {"_chunks": dying, "_CHUNK": 2000, "AT_ONCE": 1}.items():
            patch.setattr(s3, name, value)
        failure_of(job)
    store.start()
    assert stored(job) == from_parquet


def test_a_file_a_glob_partitions_and_a_reference_in_the_store(store, tmp_path):
    for day, rows in PLAIN.groupby("step"):
        (folder := tmp_path / "log" / f"step={day}").mkdir(parents=True)
        rows.drop(columns="step").to_csv(folder / "a b.csv.gz", index=False)
    (tmp_path / "log" / "stray.dat").write_text("1,2\n")
    PLAIN.to_parquet(tmp_path / "all.parquet")
    address = store.upload(tmp_path, "kinds")
    for place in ("all.parquet", "log/", "log/step=*/*.gz", "**/*.gz"):
        assert_same(load(f"{address}/{place}", state="x"), load(PLAIN), tolerance=1e-6)
    assert (
        f"in {address}/log were not read"
        in finding(load(f"{address}/log", state="x"), "files_left_out").message
    )
    assert len(load(PLAIN, reference=f"{address}/all.parquet").log.start) == len(PLAIN)


def test_a_delta_table_in_the_store(store, tmp_path):
    from deltalake import write_deltalake

    write_deltalake(tmp_path, pa.table(PLAIN.assign(reward=0.0)))
    write_deltalake(tmp_path, pa.table(PLAIN), mode="overwrite")
    address = store.upload(tmp_path, "delta")
    assert_same(load(address, state="x"), load(PLAIN))
    assert "table_format_ignored" in codes(load(f"{address}/*.parquet", state="x", gamma=0))


def test_large_parquet_is_read_where_it_lies(store, tmp_path, monkeypatch):
    parts = in_parts(visits(300), tmp_path / "parts")
    address = store.upload(parts, "large")
    as_large(monkeypatch)
    monkeypatch.setattr(sizes, "FETCHED_BYTES", 0)
    monkeypatch.delattr(s3, "download")
    assert_same(load(address, state="x"), load(parts, state="x"))


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("s3://lags/probe", "no bucket 'lags'|not in the store"),
        ("s3://logs/nothing/*.csv", "Nothing is stored at s3://logs/nothing"),
        ("s3://logs/probe", "^The log is empty|^s3://logs/probe"),
        (f"s3://{KEY}:{SECRET}@logs/probe", "^An s3:// address takes no keys"),
        ("gs://logs/probe", "only addresses are s3"),
    ],
)
def test_each_slip_with_the_store_has_one_message(store, address, words):
    with pytest.raises(InputError, match=words):
        load(address)


def test_a_wrong_key_and_a_store_that_is_down(store, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistyped")
    with pytest.raises(InputError, match="refused to let this login read s3://logs/probe"):
        load("s3://logs/probe")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_ports(1)[0]}")
    monkeypatch.setattr(s3, "ATTEMPTS", 1)
    with pytest.raises(ConnectionError, match="did not answer"):
        load("s3://logs/probe")


def test_no_password_or_key_is_stored_or_shown(
    postgres, store, prefect_client, cli, tmp_path, caplog
):
    address = store.upload(in_parts(PLAIN, tmp_path / "parts"), "secret")
    reference = f'reference = {{ path = "{address}" }}\n'
    good = job_in(tmp_path / "good", postgres.address(), more='table = "plain"', tables=reference)
    bad = job_in(tmp_path / "bad", postgres.address(), more='query = "SELECT 1 / 0"')
    flags = [
        "--table=plain",
        "--state=x",
        "--gamma=0",
        "--policy=constant:1",
        "--folds=2",
        "--repeats=1",
    ]
    ran = [
        cli("run", good, "--json"),
        cli("run", bad),
        cli("report", good, "-o", tmp_path / "good" / "report.html"),
        cli("evaluate", postgres.address(), *flags, "--json"),
        cli("check", postgres.address(PASSWORD + "x"), *flags[:3]),
        cli("init", postgres.address(), "--table=plain", "-o", tmp_path / "drafted.toml"),
    ]
    assert [one.status for one in ran] == [0, 2, 0, 0, 2, 0]
    for job in (good, bad):
        job.unlink()

    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all()
    records = [
        *prefect_client.read_flow_runs(),
        *prefect_client.read_logs(),
        *prefect_client.read_artifacts(),
    ]
    warehouses = [
        query(file, f"FROM ope.{table}")
        for file in tmp_path.glob("*/warehouse.duckdb")
        for (table,) in query(file, "SELECT table_name FROM duckdb_tables()")
    ]
    kept = [*tmp_path.rglob("*"), *Path(os.environ["PREFECT_HOME"]).rglob("*")]
    everything = repr([ran, records, warehouses, caplog.text]).encode()
    everything += b"".join(file.read_bytes() for file in kept if file.is_file())
    assert b"analyst:***@127.0.0.1" in everything
    for secret in (PASSWORD, quote(PASSWORD, safe=""), PASSWORD[:5], PASSWORD[-6:], KEY, SECRET):
        assert secret.encode() not in everything


@given(st.text("@/:?#%&= é", max_size=5), st.sampled_from(["", "?sslmode=require"]))
def test_no_part_of_a_password_shows_whatever_signs_it_has(signs, options):
    url = Url(f"postgresql://me:first{signs}last@host:5432/shop{options}")
    assert str(url) == f"postgresql://me:***@host:5432/shop{options}"
    assert url.stripped == f"postgresql://me@host:5432/shop{options}"
    assert url.revealed.count("@") == 1


def test_a_password_among_the_options_or_in_a_path_object():
    url = Url("postgresql://host:5432/shop?user=me&password=a@b:c&sslmode=require")
    assert str(url) == "postgresql://host:5432/shop?user=me&password=***&sslmode=require"
    assert url.stripped == "postgresql://host:5432/shop?user=me&sslmode=require"
    assert "hush" not in repr(Source.at(Path("postgresql://me:hush@host/shop")))
