"""Actions that are not always on offer."""

import numpy as np
import pandas as pd
import pytest
from business_logs import is_near, visits
from sample_logs import assert_same, codes, load, quick, with_next

from d2ope import InputError

PLAIN = visits(200).drop(columns="propensity")
CAN = np.random.default_rng(0).random(len(PLAIN)) < 0.6
LOG = PLAIN.assign(
    can_0=True, can_1=CAN, action=PLAIN.action * CAN, reward=PLAIN.reward - PLAIN.action * ~CAN
)
AS_LISTS = {
    "lists": [[0, 1] if can else [0] for can in CAN],
    "JSON": np.where(CAN, "[0, 1]", "[0]"),
    "quoted": np.where(CAN, "['0', '1']", "['0']"),
    "Postgres": np.where(CAN, "{0,1}", "{0}"),
    "bare": np.where(CAN, "0; 1", "0"),
}


def test_uniform_is_over_those_on_offer():
    found = quick(LOG, "uniform", "x", 0.5, available="can_*")
    assert is_near(found, 0.6 * 0.5 / (1 - 0.5))
    assert found.verdict == "ok"


def test_all_on_offer_is_the_plain_log():
    assert_same(load(PLAIN.assign(can_0=True, can_1=1), available="can_*"), load(PLAIN))


@pytest.mark.parametrize("form", AS_LISTS)
def test_lists_say_what_flags_do(form):
    for state in (["x"], ["x", "offered"]):
        problem = load(LOG.assign(offered=AS_LISTS[form]), state=state, available="offered")
        assert_same(problem, load(LOG, available="can_*"))


def test_the_offers_join_the_state_and_the_next_state():
    log = load(LOG, "sql:can_1::INT", available="can_*").samples["new"]
    assert [column.name for column in log.states.columns] == ["x", "available[1]"]
    assert np.array_equal(log.policy[:, 1], log.states.values[:, 1])
    with pytest.raises(InputError, match="lacks 'next_can_0', 'next_can_1'"):
        load(with_next(LOG, ["x"]), available="can_*")


def test_an_action_on_offer_that_was_never_taken_is_an_action():
    assert load(LOG.assign(can_2=CAN), available="can_*").log.actions == (0, 1, 2)


def test_an_action_with_no_flag_is_always_on_offer():
    problem = load(LOG.drop(columns="can_0"), available="can_*")
    assert "always_available" in codes(problem)
    assert_same(problem, load(LOG, available="can_*"))


@pytest.mark.parametrize(
    ("changes", "policy", "complaint"),
    [
        ({"can_1": False, "action": 1}, "uniform", "logged action 1 was not available in row 8 "),
        ({"can_0": False, "can_1": False}, "uniform", "no action is available in row 8 "),
        ({}, "constant:1", f"takes the action 1 in row {np.argmin(CAN) + 1} .* not available"),
    ],
)
def test_a_bad_row_is_named(changes, policy, complaint):
    log = LOG.copy()
    for name, value in changes.items():
        log.loc[7, name] = value
    with pytest.raises(InputError, match=complaint):
        load(log, policy, available="can_*")


def test_a_reference_needs_its_offers_too():
    with pytest.raises(InputError, match="no column 'can_0' in the reference"):
        load(LOG, reference=pd.DataFrame({"x": [0.0]}), available="can_*")


def test_ragged_lists_in_the_state_are_pointed_to_the_option():
    with pytest.raises(InputError, match="name the column with `available`"):
        load(LOG.assign(offered=AS_LISTS["lists"]), state=["x", "offered"])
