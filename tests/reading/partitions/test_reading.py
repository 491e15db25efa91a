"""A large log is checked as a small one is, and its policies are asked as they were."""

import datetime as dt
import decimal
import re

import numpy as np
import polars as pl
import pytest
from business_logs import offers, visits
from large_logs import as_large, in_parts
from sample_logs import load

from d2ope import InputError
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions import hashes, shuffle, sizes
from d2ope.reading.partitions.streams import open_stream
from d2ope.reading.tables import expressions, limits
from d2ope.reading.tables.formats import delimited
from d2ope.reading.tables.read import read
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.progress import watched_by
from d2ope.util.scratch import Scratch

LOG = visits(300)
LATE = len(LOG) - 5
FAULTS = {
    "a duplicate step": ("step", LOG.step[LATE - 1]),
    "a propensity above 1": ("propensity", 1.5),
    "an infinite state": ("x", np.inf),
    "a blank reward": ("reward", np.nan),
    "a row after the end": ("terminated", True),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_late_partition_gets_the_error_of_a_small_log(monkeypatch, tmp_path, fault):
    log, (column, value) = LOG.copy(), FAULTS[fault]
    log.loc[LATE, column] = value
    folder = in_parts(log, tmp_path / "log")
    with pytest.raises(InputError, match=f"row {LATE + 1} ") as small:
        load(folder, state="x")
    as_large(monkeypatch)
    with pytest.raises(InputError, match=re.escape(str(small.value))):
        load(folder, state="x")


def test_labels_that_the_pilot_lacks_are_known(monkeypatch, tmp_path):
    log = LOG.assign(plan="basic")
    log.loc[[5, LATE], "plan"], log.loc[LATE - 1, "action"] = ["old", "new"], 7
    as_large(monkeypatch)
    monkeypatch.setattr("d2ope.reading.partitions.sizes.PILOT_ROWS", 50)

    found = load(in_parts(log, tmp_path / "log"), state=["plan", "x"]).log

    assert found.actions == (0, 1, 7)
    assert found.states.columns[0].levels == ("basic", "new", "old")


def test_the_sample_keeps_rare_rows_and_weights_them_down(monkeypatch):
    log = offers(60_000).assign(reward=0.0)
    log.loc[:29, "reward"], log.loc[30:49, "action"] = 1.0, 2
    as_large(monkeypatch, on_disk=False, fit_rows=9000)
    monkeypatch.setattr("d2ope.reading.partitions.sizes.PIECE_ROWS", 20_000)

    problem = load(log.drop(columns="propensity"), state="x", gamma=0)
    sample = problem.whole.samples.training.transitions(problem.whole.training_totals)

    assert len(sample) == pytest.approx(9000, rel=0.05)
    assert (sample.reward.sum(), np.sum(sample.action == 2)) == (30, 20)
    assert np.mean(sample.weight * sample.reward) == pytest.approx(30 / len(log), rel=0.05)
    assert problem.log.weight is None
    assert problem.log.reward.sum() < 15


def asked(source, policy, **spec):
    return load_problem(source, LogSpec(state=["x"], **spec), {"new": policy}, 0.8)


@pytest.mark.parametrize(("row_by_row", "calls"), [((), 1), (["new"], 6)])
def test_a_function_is_asked_whole_unless_it_is_listed(monkeypatch, tmp_path, row_by_row, calls):
    seen = []

    def policy(states):
        seen.append(states.x)
        return np.zeros(len(states), dtype=int)

    as_large(monkeypatch)
    asked(in_parts(LOG, tmp_path / "log"), policy, row_by_row=row_by_row)

    assert len(seen) in (calls, calls - (calls > 1))
    assert sorted(np.concatenate(seen)) == sorted(LOG.x)
    assert row_by_row or list(seen[0]) == list(LOG.x)


def test_sql_that_ranks_sees_the_whole_log(monkeypatch, tmp_path):
    as_large(monkeypatch)
    problem = asked(
        in_parts(LOG, tmp_path / "log"), "sql:(rank() OVER (ORDER BY x DESC) <= 40)::int"
    )
    tables = [one.read() for one in problem.whole.partitions]
    chosen = sum(one.policies["new"].probabilities[one.log.state, 1].sum() for one in tables)
    assert chosen == np.sum((LOG.x.rank(ascending=False) <= 40) & (LOG.step < 11))


@pytest.mark.parametrize(
    ("expression", "is_row_by_row"),
    [
        ("if(plan = 'over', 1, extract(hour from t))", True),
        ("x > avg(x) Over ()", False),
        ("x > (select 1)", False),
        ("random() < 0.5", False),
    ],
)
def test_which_sql_is_asked_in_pieces(expression, is_row_by_row):
    assert expressions.is_row_by_row(expression) == is_row_by_row


def test_what_must_be_asked_whole_and_cannot_fit_says_why(monkeypatch, tmp_path):
    as_large(monkeypatch)
    monkeypatch.setattr(limits, "ROWS", limits.Limit(3000, "rows", ""))
    folder = in_parts(LOG, tmp_path / "log")
    with pytest.raises(InputError, match=r"'new' may look across rows.*`row_by_row`"):
        asked(folder, lambda states: states.x > 0)
    with pytest.raises(InputError, match="`row_by_row` names 'neu'"):
        asked(folder, "uniform", row_by_row=["neu"])
    assert asked(folder, "uniform").counts["rows"] == len(LOG)


def test_progress_is_told_in_rows(monkeypatch, tmp_path):
    as_large(monkeypatch)
    told = {}
    with watched_by(lambda doing, *rows: told.update({doing: rows})):
        load(in_parts(LOG, tmp_path / "log"), state="x")
    assert told["Reading"] == told["Checking"] == (len(LOG), len(LOG))


def test_shuffling_on_disk_keeps_every_type(tmp_path):
    moment = dt.datetime(2025, 1, 1, tzinfo=dt.UTC)
    frame = pl.DataFrame(
        [
            pl.Series(shuffle.KEY, [2**62, 1, 2**63 - 1]),
            pl.Series("KEY", [np.nan, -0.0, None], pl.Float32),
            pl.Series("t", [1, 2, None]).cast(pl.Datetime("ns", "Asia/Tokyo")),
            pl.Series("wait", [dt.timedelta(1)] * 3),
            pl.Series("plan", ["b", "a", None], pl.Enum(["b", "a"])),
            pl.Series("kind", ["b", "a", None], pl.Categorical),
            pl.Series("none", [None] * 3),
            pl.Series("price", [decimal.Decimal("1.50")] * 3),
            pl.Series("pair", [[1.0, 2.0]] * 3, pl.Array(pl.Float32, 2)),
            pl.Series("times", [[moment], [], None]),
            pl.Series("huge", [2**100, 1, None], pl.Int128),
        ]
    )
    with Scratch(tmp_path) as scratch:
        runs = [next(shuffle.write_runs([part], 4, scratch)) for part in (frame[:2], frame[2:])]
        found = pl.concat(one for keys in shuffle.KeyRange.all_of(runs) for one in keys.slices())
    assert found.schema == frame.schema
    assert found.equals(frame.sort(shuffle.KEY))


def in_one_range(keys, scratch):
    table = pl.DataFrame({shuffle.KEY: keys, "row": range(len(keys))})
    runs = [next(shuffle.write_runs([part], 1, scratch)) for part in table.iter_slices(70)]
    return table, *shuffle.KeyRange.all_of(runs)


def test_a_range_that_long_episodes_overfill_is_cut_between_them(tmp_path):
    keys = np.random.default_rng(0).permutation(np.repeat([5, 6, 7, 8], [300, 40, 30, 200]))
    with Scratch(tmp_path) as scratch:
        table, keys = in_one_range(keys, scratch)
        pieces = list(keys.in_whole_episodes(100))
    assert [sorted(set(piece[shuffle.KEY])) for piece in pieces] == [[5], [6, 7, 8]]
    assert all(piece["row"].is_sorted() for piece in pieces)
    assert pl.concat(pieces).sort("row").equals(table)


def test_equal_rows_are_told_apart_across_pieces_as_in_memory(tmp_path):
    keys = np.random.default_rng(0).integers(3, size=1000)
    with Scratch(tmp_path) as scratch:
        pieces = list(in_one_range(keys, scratch)[1].told_apart(100))
    assert max(map(len, pieces)) < 250
    assert pl.concat(pieces)[shuffle.KEY].to_list() == shuffle.distinct_keys(keys).tolist()
    assert pl.concat(pieces)[shuffle.KEY].n_unique() == 1000


def test_hashes_are_merged_and_counted_a_range_at_a_time(monkeypatch, tmp_path):
    monkeypatch.setattr(sizes, "HASHES_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    every = rng.choice(rng.integers(2**64, size=300, dtype=np.uint64), 600)
    with Scratch(tmp_path) as scratch:
        parts = [hashes.sorted_hashes(some, scratch) for some in np.split(every, [0, 100, 450])]
        batches = list(hashes.merged(parts))
        assert hashes.count_distinct(parts) == len(set(every))
    assert max(map(len, batches)) < 100
    assert np.concatenate(batches).tolist() == sorted(every)


@pytest.mark.parametrize(
    ("usual", "last"),
    [
        ("01/02/2025", "25/02/2025"),
        ("01/02/2025", "02/25/2025"),
        ("1.234", "1.234.567"),
        ("7", "7.5"),
        ("0.25", "soon"),
        ("", "3"),
        ("1.1", "1.10"),
    ],
)
def test_batches_of_text_are_typed_as_the_whole_is(monkeypatch, tmp_path, usual, last):
    cells = [usual] * 2999 + [last]
    file = tmp_path / "log.csv"
    file.write_text("n;cell\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells)))
    expected = read(Source(path=file))
    as_large(monkeypatch)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 4096)

    batches = list(open_stream(Source(path=file), None, Reading()).batches())

    assert len(batches) > 3
    assert pl.concat(batches).schema == expected.schema
    assert pl.concat(batches).equals(expected)


def test_a_row_of_totals_is_found_across_batches(monkeypatch, tmp_path):
    file = tmp_path / "log.csv"
    file.write_text("a,b\n" + "1,2\n" * 3000 + "3000,6000\n")
    as_large(monkeypatch)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 4096)
    with pytest.raises(InputError, match="row 3,001, looks like a row of totals"):
        list(open_stream(Source(path=file), None, Reading()).batches())


def test_parquet_parts_of_other_types_and_their_folders_join_as_the_whole_does(
    monkeypatch, tmp_path
):
    for day, x in enumerate([pl.Series([1] * 900), pl.Series([0.5] * 900), pl.Series([None] * 9)]):
        (tmp_path / f"day={day}").mkdir()
        pl.DataFrame({"x": x}).write_parquet(tmp_path / f"day={day}" / "part.parquet")
    expected = read(Source(path=tmp_path))
    as_large(monkeypatch)
    found = pl.concat(open_stream(Source(path=tmp_path), None, Reading()).batches())
    assert found.schema == expected.schema
    assert found.equals(expected)
