"""Uneven waits: gaps that hide no decision, and a discount by elapsed time."""

import numpy as np
import pandas as pd
import pytest
from business_logs import is_near, visits
from sample_logs import assert_same, load, quick, with_next

from d2ope import InputError

EVEN, DELAYED = visits(30), visits(200, delay=0.5)


def dated(log):
    return log.assign(day=pd.Timestamp("2025-03-01") + pd.to_timedelta(log.day, "D"))


def test_waits_that_the_action_sets_are_never_ok_as_gaps():
    found = quick(DELAYED, "constant:1", "x", 0.8, step="day")
    assert (found.verdict, found.findings[0].code) == ("unreliable", "left_out_rows_differ")
    assert '`gaps` to "keep"' in found.warnings[0]


@pytest.mark.parametrize(
    ("option", "truth"),
    [({"gaps": "keep"}, 2 / 0.2), ({"discount_per": 1}, 2 / (1 - (0.8 + 0.8**3) / 2))],
)
def test_the_options_give_the_true_values(option, truth):
    found = quick(DELAYED, "constant:1", "x", 0.8, step="day", **option)
    assert is_near(found, truth)
    assert found.verdict == "ok"
    assert found.std_error < 0.05 * truth


@pytest.mark.parametrize(
    ("log", "span"), [(EVEN, 1), (EVEN.assign(day=7 * EVEN.day), "7"), (dated(EVEN), "24h")]
)
def test_waits_of_one_span_are_the_plain_log(log, span):
    assert_same(load(log, step="day", discount_per=span), load(EVEN))


def test_each_discount_is_gamma_to_the_power_of_the_wait():
    log = load(dated(DELAYED), step="day", discount_per="1w").log
    np.testing.assert_allclose(np.unique(log.discount), [0.9 ** (3 / 7), 0.9 ** (1 / 7)])


def test_a_cut_on_the_calendar_loses_no_more_long_waits_than_short_ones():
    log = visits(4000, steps=8, delay=1.0).query("day < 8")
    kept = load(log, step="day", discount_per=1).log
    assert np.mean(kept.action) == pytest.approx(0.5, abs=0.015)
    assert log[log.duplicated("episode_id", keep="last")].action.mean() < 0.47


def test_gaps_can_be_cut_where_the_spacing_looks_irregular():
    sparse = visits(60).sample(frac=0.35, random_state=0)
    in_order = sparse.sort_values(["episode_id", "step"])
    assert (
        len(load(sparse, gaps="cut").log) == (in_order.groupby("episode_id").step.diff() == 1).sum()
    )
    assert len(load(sparse).log) == len(sparse) - sparse.episode_id.nunique()


@pytest.mark.parametrize(
    ("log", "keys", "complaint"),
    [
        (EVEN, {"discount_per": "1d"}, "holds numbers. Give a number"),
        (dated(EVEN), {"discount_per": 1}, "holds times. Give a span"),
        (EVEN, {"discount_per": 1, "gamma": 0}, "no meaning when `gamma` is 0"),
        (EVEN, {"discount_per": 1, "gaps": "cut"}, "leave out `gaps`"),
        (EVEN, {"discount_per": 0}, "greater than 0"),
        (EVEN.assign(day=EVEN.day // 2), {"discount_per": 1}, "row 2 .* a wait of zero"),
        (
            with_next(EVEN, ["x"]).assign(next_day=EVEN.day - 1),
            {"discount_per": 1},
            "row 1 .* zero or less",
        ),
    ],
)
def test_bad_waits_and_spans(log, keys, complaint):
    with pytest.raises((InputError, ValueError), match=complaint):
        load(log, step="day", **keys)
