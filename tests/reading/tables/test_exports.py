"""Files as other systems write them, and folders whose parts disagree."""

import gzip
import json
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
import pytest
from business_logs import visits
from hypothesis import given, settings
from hypothesis import strategies as st
from large_logs import as_large
from made_up import JOB
from polars.testing import assert_frame_equal
from pyarrow import parquet
from sample_logs import assert_same, codes, finding, load, saved_by_r

from d2ope import InputError
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.streams import open_stream
from d2ope.reading.tables.read import read
from d2ope.reading.tables.source import Reading, Source
from d2ope.warehouse.connection import LockedError

LOG = pl.DataFrame(visits(220, steps=6).round(3)).select(
    "episode_id", "step", "x", "action", "reward"
)
LOG = LOG.with_columns(pl.col("episode_id") + 500)
DATED = LOG.with_columns(step=pl.datetime(2025, 3, 10) + pl.duration(days="step"))
IS_EARLY = LOG["step"] < 3
both_ways = pytest.mark.parametrize("is_streamed", [False, True])


def folder_of(place, *parts):
    place.mkdir(exist_ok=True)
    for number, part in enumerate(parts):
        part.write_parquet(place / f"{number}.parquet")
    return place


def halves(place, log, early, late):
    return folder_of(
        place, log.filter(IS_EARLY).with_columns(early), log.filter(~IS_EARLY).with_columns(late)
    )


def essence(source):
    """What no order of the rows and no type of an id can change."""
    problem = load(source, state="x")
    total = 0.0
    for log in (address.read().log for address in problem.whole.partitions):
        x = log.states.to_pandas().x.to_numpy()
        total += (x[log.state] * x[log.next_state] + log.action * log.step) @ log.reward
    return problem.counts["episodes"], problem.counts["transitions"], pytest.approx(total, abs=0.01)


CLEAN = essence(LOG)
STEP, ID = pl.col("step"), pl.col("episode_id")
IN_UTC = STEP.dt.replace_time_zone("UTC")


@both_ways
@pytest.mark.parametrize(
    ("log", "early", "late"),
    [
        (LOG, ID.cast(pl.Float64), ID.cast(pl.String)),
        (LOG, ID.cast(pl.Int32), ID.cast(pl.Float64).cast(pl.String)),
        (DATED, IN_UTC, IN_UTC.dt.convert_time_zone("Asia/Tokyo")),
        (DATED, STEP.dt.date(), STEP.dt.cast_time_unit("ns")),
        (DATED, STEP.alias("unused"), IN_UTC.alias("unused")),
        (LOG, pl.concat_list(ID).alias("unused"), ID.alias("unused")),
    ],
)
def test_parts_whose_types_differ_harmlessly(log, early, late, is_streamed, tmp_path, monkeypatch):
    if is_streamed:
        as_large(monkeypatch, fit_rows=1000)
    assert essence(halves(tmp_path, log, early, late)) == CLEAN


@both_ways
@pytest.mark.parametrize(
    ("log", "early", "late"),
    [
        (DATED, STEP, STEP.dt.epoch("ms")),
        (DATED, STEP, IN_UTC),
        (LOG, ID + 2**60, (ID + 2**60).cast(pl.Float64)),
        (LOG, ID, ID.cast(pl.String).str.zfill(5)),
    ],
)
def test_parts_that_cannot_be_matched_are_named(
    log, early, late, is_streamed, tmp_path, monkeypatch
):
    if is_streamed:
        as_large(monkeypatch, fit_rows=1000)
    with pytest.raises(InputError, match=rf"'{early.meta.output_name()}'.*0\.parquet.*1\.parquet"):
        essence(halves(tmp_path, log, early, late))


X, ACTION = pl.col("x"), pl.col("action")
FORMS = [
    [ID, ID.cast(pl.Float64), ID.cast(pl.String), ID.cast(pl.UInt16), ID.cast(pl.Decimal(9, 2))],
    [
        STEP,
        STEP.dt.date(),
        STEP.cast(pl.String),
        STEP.dt.epoch("s"),
        IN_UTC,
        STEP.dt.cast_time_unit("ms"),
    ],
    [X, X.cast(pl.Float32), X.cast(pl.String), X.cast(pl.Decimal(9, 3))],
    [
        ACTION,
        ACTION.cast(pl.Float32),
        ACTION.cast(pl.String),
        ACTION.cast(pl.String).cast(pl.Categorical),
    ],
    [one.alias("unused") for one in (ID, STEP, IN_UTC, pl.lit(None), pl.lit("a"))],
]
WRITERS = {"parquet": "write_parquet", "csv": "write_csv", "jsonl": "write_ndjson"}


@settings(max_examples=40)
@given(
    st.lists(st.tuples(*map(st.sampled_from, FORMS)), min_size=2, max_size=3),
    st.lists(st.sampled_from([*WRITERS, "parquet"]), min_size=3, max_size=3),
    st.booleans(),
)
def test_any_mix_of_parts_gives_the_clean_log_or_names_a_column(forms, endings, is_streamed):
    place = np.random.default_rng(0).integers(len(forms), size=len(DATED))
    with TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        if is_streamed:
            as_large(patch, fit_rows=1000)
        for at, own in enumerate(forms):
            ending = endings[0 if is_streamed else at]
            part = DATED.filter(place == at).with_columns(own)
            getattr(part, WRITERS[ending])(Path(folder, f"{at}.{ending}"))
        try:
            found = essence(folder)
        except InputError as refusal:
            # Only times as counts, or with and without a zone, cannot be matched.
            found = "Column 'step'" in str(refusal) and len({str(own[1]) for own in forms}) > 1
        assert found in (True, CLEAN)


@both_ways
@pytest.mark.parametrize(
    "names",
    [
        ("a.csv", "a (1).csv"),
        ("a.csv", "a.csv.gz"),
        ("a.parquet", "b/a.parquet"),
        ("a.parquet", "a.csv"),
    ],
)
def test_a_copy_in_the_folder(names, is_streamed, tmp_path, monkeypatch):
    if is_streamed:
        as_large(monkeypatch)
    for file in (tmp_path / name for name in names):
        file.parent.mkdir(exist_ok=True)
        if file.suffix == ".parquet":
            LOG.write_parquet(file)
        else:
            (gzip.open if file.suffix == ".gz" else open)(file, "wb").write(
                LOG.write_csv().encode()
            )
    found = finding(load(tmp_path, state="x", gamma=0), "files_are_copies")
    assert found.severity == "caution"
    assert all(name in found.message for name in names)


@pytest.mark.parametrize(
    ("content", "severity"),
    [
        (LOG.write_ndjson(), "caution"),
        (LOG.write_csv(), "caution"),
        ("began\nended, at last\n", "ok"),
    ],
    ids=["json", "csv", "diary"],
)
def test_a_part_that_is_named_log(content, severity, tmp_path):
    (folder_of(tmp_path, LOG) / "b.log").write_text(content)
    assert finding(load(tmp_path, state="x"), "files_left_out").severity == severity


def from_text(tmp_path, content, name="log.csv"):
    (tmp_path / name).write_text(content, "utf-8")
    return read(Source.at(tmp_path / name))


def test_json_keys_in_another_letter_case(tmp_path):
    lines = LOG[:500].write_ndjson() + LOG[500:].rename({"x": "X"}).write_ndjson()
    assert_frame_equal(from_text(tmp_path, lines, "log.jsonl"), LOG)
    nested = '{"a": {"x": 1}, "k": 1, "K": 2}\n{"a": {"X": 2}, "k": 3}\n'
    assert from_text(tmp_path, nested, "log.jsonl").rows() == [(1, 1, 2), (2, 3, None)]


def test_json_with_thousands_of_keys_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.delattr(pl, "read_ndjson")
    lines = (json.dumps({"seen": {f"{row}_{at}": 1 for at in range(6)}}) for row in range(2000))
    with pytest.raises(InputError, match="too many columns"):
        from_text(tmp_path, "\n".join(lines), "log.jsonl")


@pytest.mark.parametrize("has_library", [True, False])
def test_a_delta_table_is_in_the_order_of_its_commits(has_library, tmp_path, monkeypatch):
    from deltalake import write_deltalake

    days = [day.with_columns(shop=pl.lit("a b/c")) for day in LOG.partition_by("step")]
    for day in days:
        write_deltalake(tmp_path, day.to_arrow(), mode="append", partition_by=["shop"])
    # Other writers put their files in folders with random names.
    (own,) = tmp_path.glob("shop=*")
    shutil.move(own, tmp_path / "Zq")
    for record in (tmp_path / "_delta_log").glob("*.json"):
        changes = [json.loads(line) for line in record.read_text().splitlines()]
        for added in (one["add"] for one in changes if "add" in one):
            added["path"] = "Zq/" + added["path"].rpartition("/")[2]
        record.write_text("\n".join(map(json.dumps, changes)))
    if not has_library:
        monkeypatch.setattr("d2ope.reading.tables.formats.delta.find_spec", lambda _: None)
    assert_frame_equal(read(Source.at(tmp_path)), pl.concat(days))


def test_the_long_integers_of_r(tmp_path):
    whole = np.array([7, -3, 2**60 + 1, np.iinfo(np.int64).min] * 5)
    log = LOG[:20].to_pandas().assign(x=whole.view(np.float64))
    found = read(Source.at(saved_by_r(log, tmp_path / "log.rds", "x", "integer64")))
    assert found["x"].to_list()[:4] == [7, -3, 2**60 + 1, None]


def rows_of(path, is_streamed, monkeypatch):
    if not is_streamed:
        return read(Source.at(path))
    as_large(monkeypatch)
    return pl.concat(open_stream(Source.at(path), None, Reading()).batches())


@both_ways
def test_the_end_of_time_as_spark_writes_it(is_streamed, tmp_path, monkeypatch):
    log = LOG.with_columns(valid_to=pl.datetime(pl.when(X > 0).then(9999).otherwise(2024), 12, 31))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    parquet.write_table(log.to_arrow(), tmp_path / "log.parquet", **options)
    assert_frame_equal(rows_of(tmp_path / "log.parquet", is_streamed, monkeypatch), log)


def test_rows_that_rllib_repeats_count_once_in_a_large_log_too(tmp_path, monkeypatch):
    names = {"episode_id": "eps_id", "x": "obs", "action": "actions", "reward": "rewards"}
    log = LOG.rename(names)
    as_large(monkeypatch)
    problem = load(folder_of(tmp_path, log[:600], log), state="obs")
    assert (problem.counts["rows"], "repeated_recordings" in codes(problem)) == (len(log), True)


@pytest.mark.parametrize(
    "layout",
    [
        "%d%b%Y",
        "%d%b%Y:%H:%M:%S",
        "%d%b%Y %H:%M:%S",
        "%d-%b-%y",
        "%-m/%-d/%y",
        "%-m/%-d/%y %H:%M",
        "%FT%T+01:00[Europe/Paris]",
    ],
)
def test_dates(layout, tmp_path):
    DATED.with_columns(STEP.dt.strftime(layout)).write_csv(tmp_path / "log.csv")
    problem = load(tmp_path / "log.csv", state="x")
    assert_same(problem, load(DATED))
    assert problem.audit.dates[0].startswith("2025-03-09" if "Paris" in layout else "2025-03-10")


@pytest.mark.parametrize("layout", ["%d/%m/%y", "3/%-m/%y"])
def test_short_dates_that_read_two_ways_throughout(layout, tmp_path):
    log = LOG.with_columns(step=pl.date(2025, STEP + 1, 20).dt.strftime(layout))
    log.write_csv(tmp_path / "log.csv")
    with pytest.raises(InputError, match="ambiguous"):
        load(tmp_path / "log.csv", state="x")


CSV = LOG.write_csv()
HEADER, *LINES = CSV.splitlines()
WITH_NOTE = LOG.with_columns(note=pl.lit("@")).write_csv()


@both_ways
@pytest.mark.parametrize(
    "content",
    [
        WITH_NOTE.replace("@", r'"she said \"no, thanks\""'),
        WITH_NOTE.replace("@", r'"C:\logs\"'),
        WITH_NOTE.replace("note", "^n.*$"),
        WITH_NOTE.replace("note", "*"),
        WITH_NOTE.replace("@", '"' + "," * 12_000 + '"', 1).replace("@", "-" * 900),
        f"{CSV}({len(LOG)} rows)\n",
        "\n".join(
            [
                HEADER.replace(",", " | "),
                "--+--+--+--+--",
                *(one.replace(",", " | ") for one in LINES),
                "(9 rows)",
            ]
        ),
        "\ufeff" + LOG[:700].write_csv() + "\ufeff" + LOG[700:].write_csv(),
    ],
    ids=["spark", "backslash", "pattern", "star", "commas", "footer", "psql", "marks"],
)
def test_text_from_other_programs(content, is_streamed, tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_text(content, "utf-8")
    assert_frame_equal(rows_of(tmp_path / "log.csv", is_streamed, monkeypatch)[LOG.columns], LOG)
    assert essence(tmp_path / "log.csv") == CLEAN


@pytest.mark.parametrize("kind", ["parquet", "frame"])
def test_a_name_like_a_pattern_in_other_formats(kind, tmp_path):
    log = pl.DataFrame([*LOG, LOG["x"].alias("^x.*$")])
    parquet.write_table(log.to_arrow(), tmp_path / "log.parquet")
    assert essence(log if kind == "frame" else tmp_path / "log.parquet") == CLEAN


def test_german_flags(tmp_path):
    assert from_text(tmp_path, "a;b\nWAHR;1\nFALSCH;2\n")["a"].to_list() == [True, False]


@both_ways
def test_athena_s_files_in_folders_with_an_underscore(is_streamed, tmp_path, monkeypatch):
    for (step,), rows in LOG.partition_by("step", as_dict=True, include_key=False).items():
        (tmp_path / f"_day={step}").mkdir()
        rows.write_parquet(tmp_path / f"_day={step}" / "20250310_00042_abcde_bucket-00000")
    found = rows_of(tmp_path, is_streamed, monkeypatch).rename({"_day": "step"})
    assert_frame_equal(found[LOG.columns], LOG, check_row_order=False)


def test_a_record_that_holds_an_interval(tmp_path):
    with duckdb.connect(tmp_path / "log.duckdb") as database:
        database.sql(
            "CREATE TABLE log AS SELECT *, {'a': {'wait': INTERVAL 1 MINUTE}, "
            "'all': [INTERVAL 1 DAY]} AS extra FROM LOG"
        )
    assert read(Source.at(tmp_path / "log.duckdb"))["extra_a_wait"][0] == 60
    assert essence(tmp_path / "log.duckdb") == CLEAN


@pytest.mark.parametrize("name", ["log.parquet", "log.duckdb"])
def test_a_wide_list_counts_as_many_columns(name, tmp_path, monkeypatch):
    wide = LOG.with_columns(embedding=pl.Series(np.ones((len(LOG), 768))).cast(pl.List(pl.Float64)))
    wide.write_parquet(tmp_path / "log.parquet")
    with duckdb.connect(tmp_path / "log.duckdb") as database:
        database.from_arrow(wide.to_arrow()).create("rows")
    as_large(monkeypatch)
    monkeypatch.setattr(sizes, "PIECE_CELLS", 200 * 768)
    batches = list(open_stream(Source.at(tmp_path / name), None, Reading()).batches())
    assert max(map(len, batches)) <= 50
    assert sum(map(len, batches)) == len(LOG)


def test_sqlite_waits_for_its_writer_and_has_json_each(tmp_path):
    file = tmp_path / "log.sqlite"
    with closing(sqlite3.connect(file, check_same_thread=False)) as writer:
        LOG.to_pandas().to_sql("decisions", writer, index=False)
        each = "SELECT value FROM json_each('[4, 5]')"
        assert read(Source(path=file, query=each))["value"].to_list() == [4, 5]

        def tables(timeout):
            text = JOB.replace("[log]", f'lock_timeout = {timeout}\n[log]\npath = "log.sqlite"')
            (tmp_path / "job.toml").write_text(text)
            return Tables.read(load_job(tmp_path / "job.toml"), None)

        writer.execute("BEGIN EXCLUSIVE")
        with pytest.raises(LockedError, match="lock_timeout"):
            tables(0)
        threading.Timer(1, writer.rollback).start()
        assert len(tables(60).log) == len(LOG)
