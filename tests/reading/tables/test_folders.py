"""A folder is one table, and none of its files is passed over in silence."""

import json
import sys

import deltalake
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from sample_logs import assert_same, codes, finding, load, mixed_log

from d2ope import InputError
from d2ope.reading.tables.read import read
from d2ope.reading.tables.source import Source

LOG = mixed_log()
CLEAN = load(LOG)
# Each kind of column mixes cells that a part of them alone would be read otherwise for.
CELLS = {
    "padded ids": ["007", "7", "08", "12"],
    "long ids": ["912345678901234501", "912345678901234502"],
    "counts": ["1", "20", "3.5"],
    "amounts": ["1.234", "2.500", "0,5"],
    "thousands": ["1,234", "2,500", "1,234.5"],
    "days": ["01/02/2025", "03/04/2025", "25/12/2025"],
    "flags": ["1", "0", "true"],
    "words": ["5", "none", "café"],
}


def write(path, names, rows):
    table = pd.DataFrame(rows, columns=names, dtype=object)
    if path.suffix == ".jsonl":
        records = [{k: v for k, v in row.items() if v} for row in table.to_dict("records")]
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    elif path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    else:
        table.to_csv(path, index=False, sep="\t" if path.suffix == ".tsv" else ",")


@st.composite
def tables_in_parts(draw):
    names = draw(st.lists(st.sampled_from(list(CELLS)), min_size=1, max_size=4, unique=True))
    parts = []
    for _ in range(draw(st.integers(1, 4))):
        choices = [
            draw(st.lists(st.sampled_from([*CELLS[n], ""]), min_size=1, max_size=2)) for n in names
        ]
        row = st.tuples(st.just("a"), st.just("b"), *map(st.sampled_from, choices))
        parts.append(draw(st.lists(row, max_size=5)))
    return ["first", "second", *names], parts


@pytest.mark.parametrize(
    ("ending", "examples"), [(".csv", 60), (".tsv", 20), (".jsonl", 40), (".xlsx", 10)]
)
def test_parts_give_what_the_whole_does(tmp_path_factory, ending, examples):
    @settings(max_examples=examples)
    @given(tables_in_parts().filter(lambda table: any(table[1])))
    def check(table):
        (names, parts), folder = table, tmp_path_factory.mktemp("parts")
        (folder / "parts").mkdir()
        for number, rows in enumerate(parts):
            write(folder / "parts" / f"part{number}{ending}", names, rows)
        write(folder / f"whole{ending}", names, [row for rows in parts for row in rows])
        assert_frame_equal(
            read(Source(path=folder / "parts")), read(Source(path=folder / f"whole{ending}"))
        )

    check()


def test_parts_with_no_bytes_and_parts_named_json(tmp_path):
    for name, part in {"0": LOG[:30], "2": LOG[30:]}.items():
        part.to_json(tmp_path / f"{name}.json", orient="records", lines=True)
    (tmp_path / "1.json").touch()
    assert_same(load(tmp_path), CLEAN)
    (tmp_path / "3.json").write_text('{"written_by": "spark", "files": 3}')
    with pytest.raises(InputError, match="only one has 'files', 'written_by'"):
        load(tmp_path)


def test_a_blank_parquet_part_rounds_no_long_id(tmp_path):
    pl.DataFrame({"id": [2**60 + 1, 2**60 + 2]}).write_parquet(tmp_path / "a.parquet")
    pl.DataFrame({"id": [None]}, {"id": float}).write_parquet(tmp_path / "b.parquet")
    assert read(Source(path=tmp_path))["id"].to_list() == [2**60 + 1, 2**60 + 2, None]


def test_a_file_that_is_not_read_is_named(tmp_path):
    LOG[:40].to_csv(tmp_path / "jan.csv", index=False)
    (tmp_path / "_SUCCESS").touch()
    assert "files_left_out" not in codes(load(tmp_path))
    (tmp_path / "README.md").write_text("Exports")
    assert finding(load(tmp_path), "files_left_out").severity == "ok"
    LOG[40:].to_excel(tmp_path / "mar.xlsx", index=False)
    found = finding(load(tmp_path), "files_left_out")
    assert (found.severity, "'mar.xlsx', 'README.md'" in found.message) == ("caution", True)
    assert_same(load(tmp_path / "?a?.*"), CLEAN)


@pytest.mark.parametrize(
    "options",
    [{}, {"partition_by": ["plan"]}, {"configuration": {"delta.enableDeletionVectors": "true"}}],
)
def test_a_delta_table_gives_its_current_rows(tmp_path, options):
    deltalake.write_deltalake(tmp_path, LOG.assign(reward=99.0), **options)
    deltalake.write_deltalake(tmp_path, LOG, mode="overwrite")
    assert_same(load(tmp_path), CLEAN)


def test_without_the_extra_only_a_delta_table_that_just_grew_is_read(tmp_path, monkeypatch):
    deltalake.write_deltalake(tmp_path, LOG)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "deltalake", None)
        assert_same(load(tmp_path), CLEAN)
    deltalake.write_deltalake(tmp_path, LOG, mode="overwrite")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"d2ope\[delta\]"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("mark", "name"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_other_table_formats_are_named(tmp_path, mark, name):
    for file in (tmp_path / mark, tmp_path / "data" / "a.parquet"):
        file.parent.mkdir()
        LOG.to_parquet(file)
    for path in (tmp_path, tmp_path / "data"):
        found = finding(load(path), "table_format_ignored")
        assert (found.severity, name in found.message) == ("caution", True)
