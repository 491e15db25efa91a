"""Every way to give a policy leads to the same probabilities."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sample_logs import STATE, assert_same, load, mixed_log, with_next

from d2ope import InputError
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

WORDS = np.array(["high", "low", "none"])


def rule(states):
    return np.where(states.x1 > 0, 2, np.where(states.plan == "basic", 0, 1))


def one_hot(states):
    return np.eye(3)[rule(states)]


LOG = mixed_log().assign(action=lambda f: WORDS[f.action], chosen=lambda f: WORDS[rule(f)])
LOG[[f"p_{word}" for word in WORDS]] = one_hot(LOG)
SQL = "sql:CASE WHEN x1 > 0 THEN 'none' WHEN plan = 'basic' THEN 'high' ELSE 'low' END"
WAYS = {
    "columns": "columns:p_*",
    "column": "column:chosen",
    "sql": SQL,
    "array": one_hot,
    "nested lists": lambda s: one_hot(s).tolist(),
    "labels": lambda s: WORDS[rule(s)],
    "series": lambda s: pd.Series(WORDS[rule(s)], index=s.index[::-1], dtype="category"),
    "frame": lambda s: pd.DataFrame(one_hot(s), s.index[::-1], WORDS).iloc[:, ::-1],
    "frame with an unused label": lambda s: pd.DataFrame(one_hot(s), columns=WORDS).assign(x=0),
    "frame of labels": lambda s: pd.DataFrame({"action": WORDS[rule(s)]}),
    "polars": lambda s: pl.DataFrame(one_hot(s), schema=WORDS.tolist()),
    "dict": lambda s: dict(zip(WORDS, one_hot(s).T, strict=True)),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_gives_the_rule_at_every_stored_state(way):
    log = with_next(LOG, ["x1", "x2", "plan", "member", "chosen", "p_high", "p_low", "p_none"])
    for name in [name for name in log if name.startswith("next_")]:
        log[name] = log[name].fillna(LOG[name[5:]][7])
    sample = load(log.sample(frac=1, random_state=0), WAYS[way], reference=LOG[5:9]).samples["new"]
    assert len(sample.states) == 82 + 3 + 4
    assert sample.actions == ("high", "low", "none")
    np.testing.assert_array_equal(sample.policy, one_hot(sample.states.to_pandas()))


def test_uniform_and_constant():
    assert_same(load(LOG, "uniform"), load(LOG, lambda s: np.full((len(s), 3), 1 / 3)))
    assert (load(LOG, "constant:low").samples["new"].policy == [0, 1, 0]).all()


def test_a_callable_is_asked_once_with_the_log_s_own_types_and_order():
    log = LOG.iloc[::-1, ::-1].astype({"x1": "float32"})
    log["plan"] = pd.Categorical(log.plan, ["pro plus", "café", "basic", "unused"], ordered=True)
    log["x3"] = pd.Categorical(log.step % 3)
    log["x4"] = log.step.astype("Int16").mask(log.step == 2)
    seen = []
    load(log, lambda states: seen.append(states) or one_hot(states), reference=log[:2])
    (states,) = seen
    expected = pd.concat([log, log[:2]])[["member", "plan", "x2", "x1", "x3", "x4"]]
    pd.testing.assert_frame_equal(states, expected.reset_index(drop=True))


def test_policies_do_not_affect_each_other():
    def meddler(states):
        states["x1"] = 0.0
        return ["other" if row == 0 else "low" for row in range(len(states))]

    both = load_problem(LOG, LogSpec(state=STATE), {"first": meddler, "new": one_hot}, 0.9)
    assert_same(both, load(LOG, one_hot))
    assert both.samples["first"].actions == ("high", "low", "none", "other")
    assert both.samples["first"].policy[:, 3].sum() == 1
    assert both.samples["first"].reward is both.log.reward


def test_rounded_probabilities_are_renormalised():
    policy = load(LOG, lambda s: np.full((len(s), 3), 0.333)).samples["new"].policy
    np.testing.assert_allclose(policy, 1 / 3, 1e-15)


def spoiled(value):
    def policy(states):
        table = one_hot(states)
        table[10] = value
        return table

    return policy


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda s: one_hot(s) * 100, "sum to 100 .*percentages"),
        (spoiled([0.3, 0.2, 0.2]), "sum to 0.7 in row 11 "),
        (spoiled([np.nan, 0, 1]), "'high' is missing in row 11 "),
        (spoiled([-1.1, -1.1, -1.1]), "log-probabilities"),
        (lambda s: s["age"], "raised KeyError: 'age'"),
        (lambda s: one_hot(s)[:, :2], r"shape \(82, 2\).*shape \(82, 3\)"),
        (lambda s: one_hot(s)[1:], r"shape \(81, 3\)"),
        (lambda s: pd.Series(["low"]), "1 labels"),
        (lambda s: None, "returned None"),
        (lambda s: "low", "returned 'low'"),
        (lambda s: [None] * len(s), "no action for row 1 "),
        (lambda s: s[["plan", "x1"]], "not all numbers"),
        (rule, "never has: 0, 1, 2.*`actions`"),
        ("constant:lo", "never has: 'lo'.*`actions`"),
        ("colums:p_*", r"Did you mean columns:pi_\*"),
        ("columns:q_*", "No column of the log matches"),
        ("columns:p_low", r"needs one \*"),
        ("column:choosen", "Did you mean 'chosen'"),
        ("constant:", "constant:LABEL"),
        ("sql:reward > 0", "SQL failed.*reward"),
        ("sql:x1 +", "SQL failed"),
        ("sql:1; SELECT 2", "SQL failed"),
        ("sql:CASE WHEN x1 > 0 THEN 'low' END", "no action for row"),
        ("sql:unnest(['low', 'high'])", "one value for each row"),
        (3, "of type int"),
    ],
)
def test_a_bad_policy_is_named_with_the_cause(policy, message):
    with pytest.raises(InputError, match=f"^Policy 'new': .*{message}"):
        load(LOG, policy)


def test_sql_cannot_read_files(tmp_path):
    (tmp_path / "action.txt").write_text("low")
    with pytest.raises(InputError, match="SQL failed"):
        load(LOG, f"sql:(SELECT content FROM read_text('{tmp_path}/action.txt'))")


def test_declared_actions_bind_the_policy():
    assert load(LOG, "constant:off", actions=[*WORDS, "off"]).samples["new"].policy[:, 3].all()
    with pytest.raises(InputError, match=r"'new'.* 'off', which is not among `actions`"):
        load(LOG, "sql:if(x1 > 0, 'off', 'low')", actions=WORDS)


def test_policy_columns_are_needed_wherever_the_policy_is_asked():
    log = LOG.assign(next_x1=1.0)
    with pytest.raises(InputError, match=r"'new'.*no column 'next_p_high' in the log"):
        load(log, "columns:p_*", state="x1")
    with pytest.raises(InputError, match=r"'new'.*no column 'chosen' in the reference"):
        load(LOG, "column:chosen", state="x1", reference=LOG[["x1"]])


def test_python_specs_start_from_the_base_folder(tmp_path):
    for folder, label in (("a", "low"), ("b", "high")):
        (tmp_path / folder).mkdir()
        code = f"def act(states):\n    return [{label!r}] * len(states)\nlimit = 3\n"
        (tmp_path / folder / "rules.py").write_text(code)
        expected = load(LOG, f"constant:{label}")
        assert_same(load(LOG, "python:rules:act", base=tmp_path / folder), expected)
        assert_same(load(LOG, f"python:{folder}/rules.py:act", base=tmp_path), expected)
    (tmp_path / "a" / "broken.py").write_text("1 / 0")
    for spec, message in [
        ("python:rules:acts", "Did you mean 'act'"),
        ("python:rules:limit", "cannot be called"),
        ("python:rules", "python:module:function"),
        ("python:no_such_module:act", "No module named"),
        ("python:broken:act", "ZeroDivisionError"),
    ]:
        with pytest.raises(InputError, match=f"^Policy 'new': .*{message}"):
            load(LOG, spec, base=tmp_path / "a")
