"""The shipped SQL that turns tables of events into decisions."""

from importlib.resources import files

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from servers import Postgres

from d2ope.reading.tables.read import read
from d2ope.reading.tables.source import Source


@pytest.fixture
def postgres():
    with Postgres().running() as server:
        yield server


def day(number):
    return pd.Timestamp("2026-01-01") + pd.Timedelta(days=number)


EVENTS = {
    "customers": pd.DataFrame(
        {"customer_id": [1, 2, 3], "signed_up_at": [day(0), day(2), day(20)], "country": "FR"}
    ),
    "offers": pd.DataFrame(
        {"customer_id": [1, 1, 2], "sent_at": [day(7), day(8), day(2)], "offer": "voucher"}
    ),
    "purchases": pd.DataFrame(
        {
            "customer_id": [1, 1, 1, 2, 1],
            "bought_at": [day(1), day(7), day(13), day(10), day(22)],
            "amount": [1.0, 2.0, 4.0, 8.0, 16.0],
        }
    ),
    "cancellations": pd.DataFrame({"customer_id": [2, 2], "cancelled_at": [day(11), day(12)]}),
}
BY_HAND = [
    (1, day(0), "FR", 0, "none", 1, False),
    (1, day(7), "FR", 1, "voucher", 6, False),
    (1, day(14), "FR", 7, "none", 0, False),
    (1, day(21), "FR", 7, None, None, False),
    (2, day(2), "FR", 0, "voucher", 0, False),
    (2, day(9), "FR", 0, "none", 8, True),
]
EVENTS_SQL = (files("d2ope.sql") / "examples" / "events_to_decisions.sql").read_text("utf-8")


def test_events_become_decisions_in_duckdb():
    with duckdb.connect() as database:
        for name, rows in EVENTS.items():
            database.register(name, rows)
        assert database.sql(EVENTS_SQL).fetchall() == BY_HAND


def test_events_become_decisions_in_postgres(postgres):
    postgres.execute(**{name: pa.table(rows) for name, rows in EVENTS.items()})
    assert read(Source(path=postgres.address(), query=EVENTS_SQL)).rows() == BY_HAND
