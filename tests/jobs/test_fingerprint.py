from datetime import UTC, datetime
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2ope.jobs.fingerprint import fingerprint

FRAME = pl.DataFrame(
    {
        "id": [2**60, 2**60 + 1, None],
        "x": [0.0, 1.5, None],
        "flag": [False, True, None],
        "word": ["", "é", None],
        "kind": pl.Series(["a", "b", None], dtype=pl.Categorical),
        "time": [datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 1, 2, tzinfo=UTC), None],
        "price": [Decimal("1.10"), Decimal("2.20"), None],
        "vector": [[1.0, 2.0], [2.0, 1.0], None],
        "blob": [b"\xff", b"\x00", None],
    }
)


def test_the_stored_value_is_stable():
    assert fingerprint(FRAME.drop("blob")) == "e2953c19d360dc3294d88b42abe4624e"


@given(st.permutations(range(3)), st.permutations(FRAME.columns))
def test_the_order_of_rows_and_columns_does_not_count(rows, columns):
    assert fingerprint(FRAME[rows].select(columns)) == fingerprint(FRAME)


@pytest.mark.parametrize("column", FRAME.columns)
@pytest.mark.parametrize("cells", [[1, 0, 2], [0, 0, 2], [0, 1, 0]])
def test_every_cell_counts(column, cells):
    assert fingerprint(FRAME.with_columns(FRAME[column][cells])) != fingerprint(FRAME)


def test_repeated_rows_and_a_reference_count():
    states = [(FRAME,), (FRAME[[0, 0, 0, 1, 2]],), (FRAME[[0, 1, 1, 1, 2]],), (FRAME, FRAME)]
    assert len({fingerprint(*frames) for frames in states}) == 4
