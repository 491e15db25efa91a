"""`only_where` and `vary`: what they make, and what they refuse."""

import numpy as np
import pytest
from business_logs import offers
from hypothesis import given
from hypothesis import strategies as st

import d2ope
from d2ope.cli.policy_flags import policies_from_flags
from d2ope.policies import only_where, vary
from d2ope.policies.composed import candidates, is_among
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

LOG = offers(60).assign(plan=["a'b", None, "c"] * 20, can_0=True, can_1=lambda log: log.action == 1)


def asked(policy, log=LOG, **spec):
    return load_problem(log, LogSpec(state=("x", "plan"), **spec), {"p": policy}, 0).samples


def chosen(sample):
    """In the order of x."""
    order = np.argsort(sample.states.to_pandas().x.to_numpy()[sample.state])
    return [sample.actions[at] for at in sample.policy[sample.state[order]].argmax(axis=1)]


def test_a_condition_that_is_null_leaves_the_decision_as_logged():
    (sample,) = asked(only_where("plan = 'a''b'", "constant:1")).values()
    expected = [1 if plan == "a'b" else "as logged" for plan in LOG.sort_values("x").plan]
    assert chosen(sample) == expected
    assert {*sample.propensity[sample.action == 2]} == {1.0}


@pytest.mark.parametrize(
    ("policy", "spec"),
    [
        (only_where("x > 0", "sql:CASE WHEN x > 0 THEN 1 END"), {}),
        (only_where("x > 0", "sql:if(x > 0, 1, 7)"), {"actions": (0, 1)}),
        (only_where("x > 0", lambda s: np.where(s[["x"]] > 0, [0.0, 1.0], np.nan)), {}),
        (only_where("x > -9", only_where("x > 0", "constant:1")), {}),
    ],
)
def test_what_a_policy_answers_outside_its_condition_does_not_matter(policy, spec):
    (sample,) = asked(policy, **spec).values()
    assert chosen(sample) == [1 if x > 0 else "as logged" for x in sorted(LOG.x)]


def test_an_action_need_be_available_only_inside_the_condition():
    assert asked(only_where("can_1", "constant:1"), available="can_*")["p"].acts is not None
    with pytest.raises(d2ope.InputError, match="not available"):
        asked(only_where("x > 0", "constant:1"), available="can_*")


def test_each_combination_is_a_candidate_with_its_numbers_in_its_name():
    spec = only_where("x < {t}", "sql:if(x > 0-{u}, 1, 0)")
    found = candidates({"rule": vary(spec, t=np.array([5, 10]), u=[-0.1 - 0.2]), "now": "logged"})
    assert list(found) == ["rule t=5 u=-0.3", "rule t=10 u=-0.3", "now"]
    sample = asked(found["rule t=5 u=-0.3"])["p"]
    assert chosen(sample) == [int(x > 0.3) for x in sorted(LOG.x)]


def test_a_function_gets_only_the_numbers_that_it_takes():
    rule = only_where("x > {edge}", lambda states, t: (states.x > t).astype(int))
    found = asked(vary(rule, t=[0.5], edge=[0]))["p t=0.5 edge=0"]
    assert chosen(found) == [int(x > 0.5) if x > 0 else "as logged" for x in sorted(LOG.x)]


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=5, unique=True), st.text())
def test_every_candidate_is_known_by_the_name_that_it_was_given_under(numbers, name):
    found = candidates({name: vary("constant:{t}", t=numbers)})
    assert list(found.values()) == [f"constant:{number}" for number in numbers]
    assert all(is_among(one, [name]) and not is_among(one, [name + "x"]) for one in found)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: vary("constant:1", t=[1]), "no place for it"),
        (lambda: vary(lambda states: 1, t=[1]), "no place for it"),
        (lambda: vary("constant:{t}"), "needs the numbers"),
        (lambda: vary("constant:{t}", t=5), "list of finite numbers"),
        (lambda: vary("constant:{t}", t=["1); DROP"]), "list of finite numbers"),
        (lambda: vary("constant:{t}", t=[np.nan]), "list of finite numbers"),
        (lambda: vary("constant:{t}", t=[1, 1.0]), "twice"),
        (lambda: vary("sql:{t}+{u}", t=range(11), u=range(10)), "110 candidates"),
        (lambda: candidates({"a": vary("sql:{t}", t=[1]), "a t=1": "logged"}), "Two policies"),
        (lambda: only_where(print, "x > 0"), "give it first"),
        (lambda: asked(only_where("y > 0", "constant:1")), "over the state columns 'x', 'plan'"),
        (lambda: asked(only_where("x", "constant:1")), "true or false"),
        (lambda: asked("sql:CASE WHEN x > 0 THEN 1 END"), "use `only_where`"),
        (lambda: d2ope.evaluate(LOG, vary("constant:{t}", t=[0]), "x", 0), "call d2ope.compare"),
        (lambda: policies_from_flags(["a=uniform"], ["b=x > 0"], []), "The policies are 'a'"),
        (lambda: policies_from_flags(["a=sql:{t}"], [], ["a=1,2"]), "as in --vary new.t=5,10"),
        (lambda: policies_from_flags(["a=sql:{t}"], [], ["a.t=1;2"]), "List numbers with commas"),
    ],
)
def test_a_mistake_is_named(make, complaint):
    with pytest.raises(d2ope.InputError, match=complaint):
        make()


def test_flags_give_what_python_does():
    found = policies_from_flags(["v.2=constant:{k}"], ["v.2=x >= {t}"], ["v.2.t=1,2.5", "v.2.k=1"])
    assert found == {"v.2": vary(only_where("x >= {t}", "constant:{k}"), t=[1, 2.5], k=[1])}
