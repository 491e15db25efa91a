"""One log, saved in the ways that people save them."""

import bz2
import codecs
import gzip
import json
import lzma
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sample_logs import assert_same, load, mixed_log

from d2ope import InputError
from d2ope.reading.tables.read import read
from d2ope.reading.tables.source import Source

POLICY = "columns:pi_*"
LOG = mixed_log(lengths=(1, 3, 50, 7, 120, 90))
LOG.loc[260, "x1"] = np.nan
LOG.loc[261, "plan"] = None
CLEAN = load(LOG, POLICY)
FLAGS = ["member", "terminated"]


def flags_as(true, false):
    return LOG.assign(**{name: np.where(LOG[name], true, false) for name in FLAGS})


def missing_as(word):
    return LOG.astype({"x1": object}).fillna(word)


TABLES = {
    "clean": LOG,
    "names": LOG.rename(columns=lambda name: f" {name.title().replace('_', ' ')} "),
    "capitals": LOG.rename(columns=str.upper),
    "TRUE": flags_as("TRUE", "FALSE"),
    "yes": flags_as("Yes", "no"),
    "1": flags_as(1, 0),
    "NA": missing_as("NA"),
    "#N/A": missing_as("#N/A"),
    "null": missing_as("null"),
    "padded cells": LOG.assign(plan=" " + LOG.plan + " ", reward=LOG.reward.map(" {} ".format)),
    "1.0 for 1": LOG.astype({"action": float, "step": float, "episode_id": float}),
    "thousands": LOG.assign(x2=LOG.x2.map("{:,.2f}".format)),
    "money": LOG.assign(x2=LOG.x2.map("${:,.2f}".format)),
    "percent": LOG.assign(propensity=LOG.propensity.map("{:.0%}".format)),
    "decimal commas": LOG.assign(reward=LOG.reward.astype(str).str.replace(".", ",")),
    "minus signs": LOG.assign(reward=LOG.reward.astype(str).str.replace("-", "−")),
    "times": LOG.assign(step=pd.Timestamp("2025-01-01") + pd.to_timedelta(LOG.step, "h")),
    "day first": LOG.assign(step=pd.date_range("2025", periods=120)[LOG.step].strftime("%d/%m/%Y")),
    "index": LOG.reset_index(names=""),
}
WRITERS = {
    "log.csv": lambda table, path: table.to_csv(path, index=False),
    "log.tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "log.jsonl": lambda table, path: table.to_json(
        path, orient="records", lines=True, date_format="iso", force_ascii=False
    ),
    "log.xlsx": lambda table, path: table.to_excel(path, index=False),
}


def with_blank_lines(text, blank):
    lines = text.splitlines()
    return "\n".join([blank, *lines[:9], blank, *lines[9:], blank, blank]).encode()


ENCODINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "empty lines": lambda text: with_blank_lines(text, ""),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "Zstandard": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "xz": lambda text: lzma.compress(text.encode()),
}
LAYOUTS = {
    "title": lambda text, mark: f"Decisions, March; all regions\n\n{text}".encode(),
    "padded title": lambda text, mark: f"Exported{mark}today{mark * 11}\n{text}".encode(),
    "sep line": lambda text, mark: f"sep={mark}\n{text}".encode(),
    "comments": lambda text, mark: f"# made by a script\n{text}# the end\n".encode(),
    "empty rows": lambda text, mark: with_blank_lines(text, mark * 12),
    "trailing delimiter": lambda text, mark: text.replace("\n", f"{mark}\n").encode(),
    "header twice": lambda text, mark: (text + text.splitlines()[0]).encode(),
}


def assert_clean(source):
    problem = load(source, POLICY)
    assert_same(problem, CLEAN)
    assert problem.log.states.columns[1].levels == ("basic", "café", "pro plus")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("table", TABLES)
def test_cells_and_names_as_people_write_them(tmp_path, table, name):
    WRITERS[name](TABLES[table], tmp_path / name)
    assert_clean(tmp_path / name)


@pytest.mark.parametrize("name", ["log.csv", "log.tsv", "log.jsonl"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_compression(tmp_path, encoding, name):
    path = tmp_path / name
    WRITERS[name](LOG, path)
    saved = path.with_name(f"{name}.gz") if encoding == "gzip" else path
    saved.write_bytes(ENCODINGS[encoding](path.read_text("utf-8")))
    assert_clean(saved)


@pytest.mark.parametrize(("mark", "decimal"), [(",", "."), ("\t", "."), (";", ","), ("\t", ",")])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_delimited_files(tmp_path, layout, mark, decimal):
    text = LOG.to_csv(index=False, sep=mark, decimal=decimal)
    (tmp_path / "log.txt").write_bytes(LAYOUTS[layout](text, mark))
    assert_clean(tmp_path / "log.txt")


@pytest.mark.parametrize("labels", [["10%", "20%", "5%"], ["$10", "$5", "free"], [5, 10, "none"]])
def test_labels_that_look_like_amounts_keep_their_spelling(tmp_path, labels):
    log = LOG.assign(action=[labels[action] for action in LOG.action])
    log = log.rename(columns={f"pi_{place}": f"pi_{one}" for place, one in enumerate(labels)})
    log.to_csv(tmp_path / "log.csv")
    assert_clean(tmp_path / "log.csv")
    assert load(tmp_path / "log.csv").log.actions == load(log).log.actions == tuple(labels)


def test_points_group_thousands_in_a_file_of_decimal_commas(tmp_path):
    log = LOG.assign(x2=LOG.x2.round().astype(int))
    grouped = log.assign(x2=log.x2.map("{:,}".format).str.replace(",", "."))
    grouped.to_csv(tmp_path / "log.csv", sep=";", decimal=",")
    assert read(Source(path=tmp_path / "log.csv"))["x2"].to_list() == log.x2.tolist()


def test_a_workbook_with_a_title_empty_rows_and_a_second_sheet(tmp_path):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        LOG.head(3).to_excel(book, sheet_name="Notes")
        LOG.head(9).to_excel(book, sheet_name="Log", index=False, startrow=3, startcol=1)
        LOG[9:].to_excel(book, sheet_name="Log", index=False, header=False, startrow=15, startcol=1)
        book.sheets["Log"]["A1"] = "Decisions in March"
    assert_clean(Source(path=path, table="log"))
    with pytest.raises(InputError, match="several sheets: 'Notes', 'Log'"):
        load(path)


def test_json_as_python_writes_it(tmp_path):
    records = LOG.to_dict("records")
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    (tmp_path / "log.json").write_text(json.dumps(records, indent=1))
    assert_clean(tmp_path / "log.jsonl")
    assert_clean(tmp_path / "log.json")


def test_nested_json_spreads_over_columns(tmp_path):
    nested = pl.from_pandas(LOG).with_columns(seen=pl.struct("x1", "x2"))
    nested.write_ndjson(tmp_path / "log.jsonl")
    assert_same(load(tmp_path / "log.jsonl", state="seen_*"), load(LOG, state="x*"))


def edit_line(number, change):
    lines = LOG.to_csv(index=False).splitlines()
    lines[number - 1] = change(lines[number - 1])
    return "\n".join(lines)


COUNTS = pd.DataFrame({"x1": range(1001, 1031), "action": 0, "reward": 1, "step": range(30)})
DAYS = [f"{day:02}/{month:02}/2025" for month in (1, 2, 3) for day in range(1, 11)]
REFUSED = {
    "short line": (edit_line(250, lambda line: line[:20]), "Line 250 .* header has 13"),
    "long line": (edit_line(30, lambda line: line + ",9"), "Line 30 .* 14 fields"),
    "open quote": (edit_line(30, lambda line: line.replace(",F", ',"F')), "quote"),
    "footer": (LOG.to_csv(index=False) + "Exported on Monday\n", "Line 273 .*footer"),
    "total": (LOG.to_csv(index=False) + "Total,,,,,,,9.5,,,,,\n", "row 272"),
    "no header": (LOG.to_csv(index=False, header=False), "no header"),
    "twin columns": (edit_line(1, lambda line: line.replace("x2", "x1")), "column named 'x1'"),
    "1,234": (COUNTS.assign(x1=COUNTS.x1.map("{:,}".format)).to_csv(), "'1,001' .*decimal mark"),
    "01/02/2025": (COUNTS.assign(step=DAYS).to_csv(), "day or month first"),
    "empty": ("", "0 rows, and at least 20"),
    "header alone": (LOG.head(0).to_csv(index=False), "0 rows, and at least 20"),
    "binary": ("\0\1\2\3\4\5\6" * 99, "not text"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_what_is_ambiguous_or_broken_names_its_cause(tmp_path, fault):
    text, message = REFUSED[fault]
    (tmp_path / "log.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "log.csv", state="x1")


@pytest.mark.parametrize(
    "content",
    [
        LOG.to_csv().replace("café", "чай и кофе").encode("cp1251"),
        LOG.to_csv().encode().replace(b"basic", b"basi\xe7", 1),
    ],
    ids=["another code page", "two encodings"],
)
def test_an_encoding_is_not_guessed_against_the_evidence(tmp_path, content):
    (tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load(tmp_path / "log.csv")


@pytest.mark.parametrize(
    "name", ["a.parquet", "a.xlsx", "a.h5", "a.duckdb", "a.jsonl", "a.arrow", "a.pkl", "a.csv.gz"]
)
def test_a_damaged_file_of_any_format_is_bad_input(tmp_path, name):
    (tmp_path / name).write_bytes(gzip.compress(b"episode_id,step\n" * 99)[:-9])
    with pytest.raises(InputError, match=name):
        load(tmp_path / name)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    LOG.to_csv(tmp_path / "march.csv")
    with pytest.raises(InputError, match=r"Did you mean 'march\.csv'"):
        load(tmp_path / "marhc.csv")
    with pytest.raises(InputError, match="No Parquet, CSV or JSON Lines files"):
        load(tmp_path / "*.parquet")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.xlsx", "python_calamine", "xlsx"), ("a.h5", "h5py", "hdf5")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=rf"pip install 'd2ope\[{extra}\]'"):
        load(tmp_path / name)


def test_parquet_as_a_file_a_glob_and_a_partitioned_folder(tmp_path):
    folder = tmp_path / "logs [2025]"
    folder.mkdir()
    LOG.to_parquet(folder / "whole.parquet")
    LOG[:100].to_parquet(folder / "part1.parquet")
    LOG[100:].astype({"step": "int16"}).iloc[:, ::-1].to_parquet(folder / "part2.parquet")
    LOG.to_parquet(folder / "hive", partition_cols=["action", "plan"])
    (folder / "hive" / "_SUCCESS").touch()
    LOG.to_feather(folder / "log.feather")
    for name in ("whole.parquet", "part*.parquet", "hive", "hive/**/*.parquet", "log.feather"):
        assert_clean(folder / name)
    LOG.drop(columns="terminated").to_parquet(folder / "part3.parquet")
    with pytest.raises(InputError, match="only one has 'terminated'"):
        load(folder / "part*.parquet")


@pytest.fixture
def database(tmp_path):
    path = tmp_path / "shop.duckdb"
    with duckdb.connect(path) as connection:
        connection.register("frame", LOG)
        connection.execute(
            '''CREATE SCHEMA raw; CREATE TABLE raw."my ""log""" AS FROM frame;
            CREATE VIEW typed AS SELECT * REPLACE (
                md5(episode_id::TEXT)::UUID AS episode_id, to_days(step::INT) AS step,
                x2::DECIMAL(8, 2) AS x2, action::HUGEINT AS action,
                plan::ENUM('pro plus', 'basic', 'café') AS plan
            ) FROM raw."my ""log"""'''
        )
    return path


def test_duckdb_tables_views_and_queries(database):
    assert_clean(Source(path=database, table='raw.my "log"'))
    assert_clean(Source(path=database, table="TYPED"))
    assert_clean(
        read(Source(query="FROM typed WHERE 'é;' > '' ORDER BY x2; -- any order"), database)
    )
    with duckdb.connect(database) as released:
        assert released.execute("SELECT 1").fetchall() == [(1,)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "typd"}, "Did you mean 'typed'"),
        ({"table": "typed; DROP VIEW typed"}, "no table"),
        ({}, "Say which table"),
        ({"query": "FROM typed WHERE x2 < -9999"}, "0 rows, and at least 20"),
        ({"query": "SELECT nothing FROM typed"}, "query failed.*nothing"),
        ({"query": "DROP VIEW typed"}, "one SELECT"),
        ({"query": "SELECT 1; SELECT 2"}, "one SELECT"),
        ({"query": "COPY typed TO 'FOLDER/out.csv'"}, "one SELECT"),
        ({"query": "FROM read_csv('FOLDER/other.csv')"}, "query failed"),
        ({"query": 'WITH d AS (DELETE FROM raw."my ""log""" RETURNING *) FROM d'}, "query"),
    ],
)
def test_a_query_can_only_read(database, keys, message):
    LOG.to_csv(database.with_name("other.csv"))
    before = database.read_bytes()
    keys = {key: text.replace("FOLDER", str(database.parent)) for key, text in keys.items()}
    with pytest.raises(InputError, match=message):
        load(Source(path=database, **keys))
    assert database.read_bytes() == before
    assert {path.name for path in database.parent.iterdir()} == {"shop.duckdb", "other.csv"}


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_a_row_of_totals_is_not_taken_for_a_decision(tmp_path, cli, gamma):
    rows = "".join(f"{row // 5},{row % 5},{row / 7},{row % 2},1\n" for row in range(40))
    file, header = tmp_path / "log.csv", "episode_id,step,x,action,reward\n"
    file.write_text(f"{header}{rows}Total,80,111.4,20,40\n")
    done = cli("check", file, "--state", "x", "--gamma", gamma)
    assert (done.status, "row 41" in done.err, "row of totals" in done.err) == (2, True, True)
    file.write_text(f"{header}{rows}total,0,1,0,1\ntotal,1,2,1,1\n")
    assert cli("check", file, "--state", "x", "--gamma", gamma).status == 0
