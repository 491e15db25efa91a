"""Exports that are easily misread, and formats beside CSV and Parquet."""

import json
import sqlite3
import uuid
from contextlib import closing
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rdata
from pyarrow import parquet
from sample_logs import assert_same, codes, finding, load, mixed_log

from d2ope import InputError
from d2ope.reading.tables.source import Source

LOG = mixed_log().assign(x2=lambda f: (f.x2.round() - 300).clip(150).astype(int))
CLEAN = load(LOG)
MONTHS = pd.period_range("2025-11", periods=50, freq="M")[LOG.step].to_timestamp()
DAYS = pd.date_range("2025-10-20 09:05", periods=50)[LOG.step]
WEEKS = pd.date_range("2025-12-01", periods=50, freq="7D")[LOG.step]


def from_csv(log, folder, writing=None, **keys):
    log.to_csv(folder / "log.csv", index=False, **writing or {})
    return load(folder / "log.csv", **keys)


SAME = {
    "whole euros": {"x2": LOG.x2.map("{:,} €".format).str.replace(",", ".")},
    "whole dollars": {"x2": LOG.x2.map("${:,}".format)},
    "202511": {"step": MONTHS.strftime("%Y%m")},
    "11.2025": {"step": MONTHS.strftime("%m.%Y")},
    "2025.11": {"step": MONTHS.strftime("%Y.%m")},
    "11/2025": {"step": MONTHS.strftime("%m/%Y")},
    "November 2025": {"step": MONTHS.strftime("%B %Y")},
    "20251020": {"step": DAYS.strftime("%Y%m%d")},
    "ISO weeks": {"step": WEEKS.strftime("%G%V")},
    "month in words": {"step": DAYS.strftime("%A, %B %d, %Y")},
    "named zone": {"step": DAYS.strftime("%Y-%m-%d %H:%M:%S.000 America/New_York")},
    "short zone": {"step": DAYS.tz_localize("Europe/Paris").strftime("%Y-%m-%d %H:%M:%S %Z")},
    "durations": {"x2": pd.to_datetime(LOG.x2, unit="s").dt.strftime("%H:%M:%S")},
    "long durations": {"x2": pd.to_timedelta(LOG.x2, "min")},
    "dates in the state": {"x2": pd.to_datetime(LOG.x2, unit="D").dt.strftime("%B %d, %Y")},
    "a cell of several lines": {
        "about": json.dumps(dict.fromkeys("abcdefghijklmnopq", 1), indent=1)
    },
    "a word like total": {"about": ["a"] * (len(LOG) - 1) + ["total"]},
    "ids with a hash": {"episode_id": "#100" + LOG.episode_id.astype(str)},
    "ids 1.1 and 1.10": {
        "episode_id": np.array(["1.1", "1.10", "1.2", "1.20", "2.1", "2.10"])[LOG.episode_id]
    },
}


@pytest.mark.parametrize("form", SAME)
def test_it_reads_as_the_plain_log(form, tmp_path):
    log = LOG.assign(**SAME[form])
    for problem in (from_csv(log, tmp_path), load(log)):
        assert_same(problem, CLEAN, tolerance=1e-6)
        assert codes(problem) == codes(CLEAN)


def test_the_accountant_s_zero(tmp_path):
    log = LOG.assign(reward=LOG.reward.round(2).clip(0))
    written = log.reward.map(" ${:,.2f} ".format).replace(" $0.00 ", " $-   ")
    assert_same(from_csv(log.assign(reward=written), tmp_path), load(log))


def test_a_postgres_array(tmp_path):
    log = LOG.assign(v=[f"{{{a},{b}}}" for a, b in zip(LOG.x1, LOG.x2, strict=True)])
    assert_same(from_csv(log, tmp_path, state="v"), load(LOG, state="x*"))


def test_actions_1_1_and_1_10_in_a_file(tmp_path):
    log = LOG.assign(action=np.array(["1.1", "1.10", "1.2"])[LOG.action])
    assert from_csv(log, tmp_path).log.actions == (1.2, "1.1", "1.10")


def test_the_decimal_mark_is_shown_by_any_row(tmp_path):
    log = pd.DataFrame(
        {"x": ["1.500", "2.250"] * 1500, "action": 0, "reward": ["1"] * 2999 + ["0,5"]}
    )
    assert from_csv(log, tmp_path, state="x", gamma=0).log.states.columns[0].centre == 1875


REFUSED = {
    "thousands or decimals": (
        {
            "x2": LOG.x2.map("{:,}".format).str.replace(",", "."),
            "x1": 1,
            "reward": 1,
            "propensity": 1,
            "pi_0": 0,
            "pi_1": 0,
            "pi_2": 0,
        },
        r"could be \d\.\d+ or \d{4}",
    ),
    "ids shown to 6 digits": (
        {"episode_id": "9.12346E+17", "step": LOG.index, "terminated": False},
        "rounded these ids",
    ),
    "ids kept to 15 digits": (
        {"episode_id": 912345678901231000 + 1000 * LOG.episode_id},
        "rounded these ids",
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_it_is_refused_with_the_cause(fault, tmp_path):
    changes, cause = REFUSED[fault]
    with pytest.raises(InputError, match=cause):
        from_csv(LOG.assign(**changes), tmp_path)


@pytest.mark.parametrize("label", ["", "Summe"])
@pytest.mark.parametrize("name", ["log.csv", "log.xlsx"])
def test_a_row_of_totals_is_known_by_its_sums(label, name, tmp_path):
    log = LOG[["plan", "x1", "x2", "action", "reward"]]
    log = pd.concat([log, pd.DataFrame([{**log.iloc[:, 1:].sum(), "plan": label}])])
    (log.to_csv if name == "log.csv" else log.to_excel)(tmp_path / name, index=False)
    with pytest.raises(InputError, match=r"row 83, looks like a row of totals: in .*'x2'"):
        load(tmp_path / name, state="x*", gamma=0)
    assert len(load(log[:-1].assign(note=["a"] * 81 + ["Total"]), state="x*", gamma=0).log) == 82


def test_a_ragged_line_that_starts_with_a_hash_is_no_comment(tmp_path):
    lines = (
        LOG.assign(episode_id="#100" + LOG.episode_id.astype(str)).to_csv(index=False).splitlines()
    )
    lines[9] += ",extra"
    (tmp_path / "log.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"Line 10 .* 14 fields"):
        load(tmp_path / "log.csv")


def test_an_assumed_encoding_is_named(tmp_path):
    problem = from_csv(LOG.replace("café", "zniżka"), tmp_path, {"encoding": "cp1250"})
    assert (
        "Windows-1252. That gives words such as 'zni¿ka'"
        in finding(problem, "encoding_assumed").message
    )


def test_no_header_is_seen_even_where_most_cells_are_words(tmp_path):
    with pytest.raises(InputError, match="no header"):
        from_csv(LOG[["plan", "x1", "reward"]].assign(a="u", b="v"), tmp_path, {"header": False})


@pytest.mark.parametrize("mark", ["\t", " ", ","])
def test_r_writes_row_names_with_no_title(mark, tmp_path):
    LOG.to_csv(tmp_path / "log.txt", sep=mark, index_label=False, quoting=2)
    assert_same(load(tmp_path / "log.txt"), CLEAN)


def test_unused_columns_may_share_a_name(tmp_path):
    assert_same(
        from_csv(pd.concat([LOG, pd.DataFrame(0, LOG.index, ["n", "n"])], axis=1), tmp_path), CLEAN
    )


@pytest.mark.parametrize("layout", ["columns", "index", "split", "table", "records"])
def test_each_of_pandas_layouts_of_json(layout, tmp_path):
    LOG.to_json(tmp_path / "log.json", orient=layout)
    assert_same(load(tmp_path / "log.json"), CLEAN)


def test_json_lines_under_another_name_with_a_field_of_any_shape(tmp_path):
    shapes = [[1], {"a": [{}]}, 'a "[[[" b\\', None, [[2], "x"]]
    records = [row | {"extra": shapes[at % 5]} for at, row in enumerate(LOG.to_dict("records"))]
    (tmp_path / "log.dsjson").write_text("\n".join(map(json.dumps, records)))
    assert_same(load(tmp_path / "log.dsjson"), CLEAN)


def test_parquet_s_rarer_types(tmp_path):
    with duckdb.connect() as connection:
        connection.from_df(LOG).project(
            "* REPLACE (md5(episode_id::TEXT)::UUID AS episode_id, "
            "terminated::INT::DECIMAL(18, 3) AS terminated, to_seconds(x2) AS x2), "
            "to_days(3) AS wait, 'infinity'::TIMESTAMP AS valid_until"
        ).write_parquet(str(tmp_path / "a.parquet"))
    assert_same(load(tmp_path / "a.parquet"), CLEAN, tolerance=1e-6)
    wide = pa.array([Decimal(str(one)) for one in LOG.reward], pa.decimal256(76, 38))
    ids = pa.array([uuid.UUID(int=one).bytes for one in LOG.episode_id], pa.uuid())
    table = pa.Table.from_pandas(LOG.drop(columns=["reward", "episode_id"]))
    parquet.write_table(
        table.append_column("reward", wide).append_column("episode_id", ids), tmp_path / "b.parquet"
    )
    assert_same(load(tmp_path / "b.parquet"), CLEAN)


@pytest.mark.parametrize("role", ["step", "x1"])
def test_a_time_out_of_range_is_bad_input(role, tmp_path):
    times = pa.array(np.where(LOG.index == 2, 2**62, LOG.step), pa.timestamp("ms"))
    parquet.write_table(
        pa.Table.from_pandas(LOG.drop(columns=role)).append_column(role, times),
        tmp_path / "a.parquet",
    )
    with pytest.raises(InputError, match="outside the years 1 to 9999 in row 3"):
        load(tmp_path / "a.parquet")


def test_stata(tmp_path):
    LOG.astype({"plan": "category"}).to_stata(tmp_path / "log.dta", write_index=False, version=118)
    assert_same(load(tmp_path / "log.dta"), CLEAN)


def test_r(tmp_path):
    table = LOG.astype({"plan": object})
    rdata.write_rds(tmp_path / "log.rds", table)
    rdata.write_rda(tmp_path / "all.RData", {"log": table, "other": table.head(3)})
    assert_same(load(tmp_path / "log.rds"), CLEAN)
    assert_same(load(Source(path=tmp_path / "all.RData", table="log")), CLEAN)
    with pytest.raises(InputError, match="Name one with `table`"):
        load(tmp_path / "all.RData")


@pytest.mark.parametrize("name", ["a #1.db", "a.sqlite", "export"])
def test_sqlite(name, tmp_path):
    path = tmp_path / name
    with closing(sqlite3.connect(path)) as connection:
        LOG.to_sql("my log", connection, index=False)
    before = path.read_bytes()
    for keys in ({}, {"table": "My Log"}, {"query": 'SELECT * FROM "my log"; '}):
        assert_same(load(Source(path=path, **keys)), CLEAN)
    for query in ('DELETE FROM "my log"', f"ATTACH '{tmp_path}/b' AS b", "SELECT 1; SELECT 2"):
        with pytest.raises(InputError, match="by one SELECT"):
            load(Source(path=path, query=query))
    assert ([file.name for file in tmp_path.iterdir()], path.read_bytes()) == ([name], before)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.sas7bdat", b"\0" * 40, "a SAS file.*pandas.read_sas"),
        ("export", b"$FL2@(#) IBM SPSS", "an SPSS file.*pandas.read_spss"),
        ("a.avro", b"Obj\x01", "an Avro file"),
        ("a.txt", b"2:-1:0.33 | x:0.5\n" * 30, "Vowpal Wabbit's text"),
    ],
)
def test_other_formats_are_named(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        load(tmp_path / name)
