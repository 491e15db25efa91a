"""Logs that arrive as a stream of Arrow batches."""

import duckdb
import pyarrow as pa
import pytest
from business_logs import visits
from large_logs import as_large
from sample_logs import assert_same, load, quick

from d2ope import InputError

PLAIN = visits(100)[["episode_id", "step", "x", "action", "reward", "propensity"]]


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("kind", ["reader", "duckdb"])
def test_an_arrow_stream(kind, is_long, monkeypatch, tmp_path):
    log = visits(300).astype({"action": "category"})
    table = pa.table(log)
    if is_long:
        as_large(monkeypatch)
    log.to_parquet(tmp_path / "log.parquet")
    stream = table.to_reader(100) if kind == "reader" else duckdb.from_arrow(table)
    assert_same(load(stream, state="x"), load(tmp_path / "log.parquet", state="x"))


def test_a_stream_that_breaks_gives_no_result():
    table = pa.table(PLAIN)

    def batches():
        yield from table.to_batches(500)[:2]
        raise OSError("connection reset")

    with pytest.raises(InputError, match=r"none of it was used.*connection reset"):
        quick(pa.RecordBatchReader.from_batches(table.schema, batches()), "uniform", "x", 0)
