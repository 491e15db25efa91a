"""Input past each real limit is refused before it takes much memory."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import duckdb
import h5py
import numpy as np
import openpyxl
import polars as pl
import pytest

from d2ope.reading.tables import limits

ROWS = limits.ROWS.most + 1
REFUSE = """
import json, resource, sys, time
from d2ope import InputError, evaluate

resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (300, 300))
for path in sys.argv[1:]:
    start, message = time.perf_counter(), "accepted"
    try:
        evaluate(path, "uniform", "x*", 0, history=499 if "history" in path else 0)
    except InputError as error:
        message = str(error)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "linux":
        # There a child's ru_maxrss starts at its parent's, which here is the whole test suite's.
        peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    print(json.dumps([message, peak, time.perf_counter() - start]))
"""
EXPECTED = {
    "rows.csv.gz": limits.ROWS,
    "rows.jsonl.gz": limits.ROWS,
    "rows_folder": limits.STREAMED_ROWS,
    "rows.duckdb": limits.STREAMED_ROWS,
    "rows.h5": limits.ROWS,
    "columns.csv": limits.COLUMNS,
    "far_cell.xlsx": limits.SHEET_CELLS,
    "state.csv": limits.STATE_COLUMNS,
    "list.parquet": limits.STATE_COLUMNS,
    "image.h5": limits.STATE_COLUMNS,
    "history.parquet": limits.STATE_COLUMNS,
    "categories.parquet": limits.CATEGORIES,
    "actions.parquet": limits.ACTIONS,
    "probabilities.parquet": limits.PROBABILITIES,
    "wide_and_long.parquet": limits.STREAMED_CELLS,
    "wide_and_long.duckdb": limits.STREAMED_CELLS,
    "wide_and_long.h5": limits.CELLS,
    "line.csv.gz": limits.LINE,
    "line.jsonl.gz": limits.LINE,
    "array.json.gz": limits.EXPANSION,
    "long_lines.csv.gz": limits.EXPANSION,
    "document.json": limits.JSON_DOCUMENT,
    "deep.jsonl": limits.JSON_NESTING,
    "deep.json": limits.JSON_NESTING,
}


def table(rows, **columns):
    defaults = {"x": pl.lit(0.5), "action": pl.lit(0), "reward": pl.lit(1)}
    return pl.select(row=pl.int_range(rows)).with_columns(**(defaults | columns)).drop("row")


def write_hdf5(path, rows, width):
    with h5py.File(path, "w") as file:
        for name, size in [("observations", width), ("actions", 1), ("rewards", 1)]:
            file.create_dataset(f"{name}_0", (rows, size), "f4", chunks=True)
        file["terminated_0"] = False


def write_duckdb(path, rows, width):
    columns = ", ".join(f"0.5 AS x{place}" for place in range(width))
    with duckdb.connect(path) as connection:
        connection.execute(f"CREATE VIEW log AS SELECT {columns} FROM range({rows})")


def write_oversized(folder):
    """Files that are small on disk: gzip members repeat, views compute, and HDF5 is sparse."""
    repeats = ROWS // 1_000_000 + 1
    for name, line in [("rows.csv.gz", b"1,0,1\n"), ("rows.jsonl.gz", b'{"x":1}\n')]:
        (folder / name).write_bytes(gzip.compress(line * 1_000_000) * repeats)
    (folder / "rows_folder").mkdir()
    table(1_000_000, x=pl.col("row").hash() % 2).write_parquet(folder / "part")
    for part in range(limits.STREAMED_ROWS.most // 1_000_000 + 1):
        (folder / "rows_folder" / f"{part}.parquet").hardlink_to(folder / "part")
    write_duckdb(folder / "rows.duckdb", 10**12, 3)
    write_hdf5(folder / "rows.h5", ROWS, 4)
    for name, width in [("columns.csv", limits.COLUMNS.most + 1), ("state.csv", 9_000)]:
        header = ",".join(["action", "reward", *(f"x{place}" for place in range(width))])
        (folder / name).write_text(header + ("\n1,1" + ",7" * width) * 200)
    table(30, x=pl.Series(np.zeros((30, 1001)))).write_parquet(folder / "list.parquet")
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(folder / "far_cell.xlsx")
    write_hdf5(folder / "image.h5", 100_000, 84 * 84)
    table(1_000_000).write_parquet(folder / "history.parquet")
    row = pl.col("row")
    table(1_000_000, x="user " + row.cast(str)).write_parquet(folder / "categories.parquet")
    table(1_000_000, action=row % 1001).write_parquet(folder / "actions.parquet")
    table(1_000_001, action=row % 1000).write_parquet(folder / "probabilities.parquet")
    wide = table(1_000_000, **{f"x{place}": pl.lit(True) for place in range(500)})
    (folder / "wide_and_long.parquet").mkdir()
    wide.write_parquet(folder / "wide")
    for part in range(limits.STREAMED_CELLS.most // (1_000_000 * 500) + 1):
        (folder / "wide_and_long.parquet" / f"{part}.parquet").hardlink_to(folder / "wide")
    write_duckdb(folder / "wide_and_long.duckdb", 400_000_000, 100)
    write_hdf5(folder / "wide_and_long.h5", 40_000_000, 100)


def write_bombs(folder):
    """Each of the packed ones is 4 GB."""
    for name, start, piece in [
        ("line.csv.gz", b"x,action,reward\n", b"a" * 10**6),
        ("line.jsonl.gz", b'{"x":1}\n{"x":"', b"a" * 10**6),
        ("array.json.gz", b"[", b'{"x":1},' * 125_000),
        ("long_lines.csv.gz", b"x,action,reward\n", b"a" * 999_995 + b",1,1\n"),
    ]:
        (folder / name).write_bytes(gzip.compress(start) + gzip.compress(piece) * 4000)
    with (folder / "document.json").open("wb") as file:
        file.write(b"[" + b'{"x":1},\n' * 10**6)
        file.truncate(limits.JSON_DOCUMENT.most + 1)
    (folder / "deep.jsonl").write_text('{"x":1}\n{"x":"\\"]","y":' + "[" * 3000 + "]" * 3000 + "}")
    (folder / "deep.json").write_text("[" + '{"a":\n' * 600 + "1" + "}" * 600 + "]")


def refuse_all(folder):
    """For each file: the message, the peak memory so far in bytes, and the seconds taken."""
    write_oversized(folder)
    write_bombs(folder)
    command = [sys.executable, "-c", REFUSE, *EXPECTED]
    lines = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    return dict(zip(EXPECTED, map(json.loads, lines.splitlines()), strict=True))


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    return refuse_all(tmp_path_factory.mktemp("oversized"))


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_the_limit_is_named_within_a_gigabyte(refusals, name):
    message, peak, _ = refusals[name]
    assert f"{EXPECTED[name].things}, and the limit is {EXPECTED[name].most:,}" in message
    assert peak < 1e9


def test_the_docs_state_every_limit():
    page = (Path(__file__).parents[3] / "docs" / "files.md").read_text("utf-8")
    stated = [limit for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert len(stated) == 17
    assert all(f"| {limit.most:,} |" in page for limit in stated)


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        for name, (_, peak, seconds) in refuse_all(Path(scratch)).items():
            sys.stdout.write(f"{name:24} {seconds:5.2f} s {peak / 1e6:5.0f} MB\n")
