"""The search for a rule, on logs whose best rule is known. The held-out valuation is left out."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2ope.decisions.improving.bands import roundest
from d2ope.decisions.improving.conditions import written
from d2ope.decisions.improving.search import find_rule
from d2ope.pipeline.threads import single_threaded
from d2ope.policies import only_where
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

ROWS = 1200
LABELS = np.array(["don't", 'say "hi"'])


def rule_for(log, state, depth=2, **options):
    """With the action that d2ope's own reading of the rule gives each row, or None."""
    spec = LogSpec(state=state, **options)
    problem = load_problem(log, spec, {"current": "logged"}, 0, with_sql=True)
    with single_threaded():
        rule = find_rule(problem.log, problem.log.episode % 200, problem.sql_columns, depth, 0)
    policy = only_where(f"({rule.sql}) IS NOT NULL", f"sql:{rule.sql}")
    asked = load_problem(log.with_columns(reward=np.arange(len(log))), spec, {"new": policy}, 0)
    read = asked.whole.samples.fair
    table, actions = read.policies["new"], np.full(len(log), None)
    chosen = np.array(read.log.actions, dtype=object)[table.probabilities.argmax(axis=1)]
    actions[read.log.reward.astype(int)] = np.where(table.acts, chosen, None)[read.log.state]
    return rule, actions.tolist()


def in_duckdb(rule, log):
    rows = duckdb.from_arrow(log.to_arrow()).select(f"({rule.sql}) AS chosen")
    return [action for (action,) in rows.fetchall()]


def trial(columns, best, labels=LABELS, noise=0.1, seed=0):
    """The action at each row's place `best` earns 1."""
    rng = np.random.default_rng([seed, 1])
    action = rng.integers(len(labels), size=len(best))
    reward = (action == best) + rng.normal(0, noise, len(best))
    logged = {"action": labels[action], "reward": reward, "propensity": 1 / len(labels)}
    return pl.DataFrame(columns).with_columns(**{k: pl.lit(v) for k, v in logged.items()})


DAY = datetime(2025, 2, 19)  # noqa: DTZ001
# How each writes a number from 0 to 19, and what the rule should say for those from 10 on.
KINDS = {
    "whole": (int, "x >= 10"),
    "tiny": (lambda n: n * 1e-9, "x >= 1e-8"),
    "far from 0": (lambda n: 10**12 + n - 10, "x >= 1000000000000"),
    "float32": (lambda n: np.float32(n * 0.07), "x >= 0.7"),
    "decimal": (lambda n: Decimal(n) / 4, "x >= 2.5"),
    "flag": (lambda n: n >= 10, "WHEN x THEN"),
    "yes and no": (lambda n: "Yes" if n >= 10 else "no", "x = 'Yes'"),
    "quotes": (lambda n: "o'clock " if n >= 10 else 'a "b"', "x = 'o''clock '"),
    "numbers as text": (lambda n: f"{n}.5", "TRY_CAST(x AS DOUBLE) >= 10"),
    "date": (lambda n: date(2025, 2, 19) + timedelta(n), "x >= DATE '2025-03-01'"),
    "timestamp": (lambda n: DAY + timedelta(hours=n), "x >= TIMESTAMP '2025-02-19 10:00:00'"),
    "zoned": (lambda n: DAY.replace(tzinfo=UTC) + timedelta(n), "'2025-03-01 00:00:00+00'"),
    "time": (time, "CAST(x AS TIME) >= TIME '10:00:00'"),
    "span": (timedelta, "x >= INTERVAL '10 DAY'"),
    "list": (lambda n: [1.0, float(n)], "x[2] >= 10"),
    "nested": (lambda n: [[1, 1], [n, 1]], "flatten(x)[3] >= 10"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_rule_is_in_the_columns_own_terms_and_runs_in_plain_duckdb(kind):
    spell, condition = KINDS[kind]
    level = np.arange(400) % 20
    log = trial({"x": [spell(int(n)) for n in level]}, level >= 10)
    rule, actions = rule_for(log, "x", depth=1)
    assert condition in rule.sql
    assert in_duckdb(rule, log) == actions == LABELS[1 * (level >= 10)].tolist()


@pytest.mark.parametrize("blank", [None, np.nan])
@pytest.mark.parametrize("best_if_blank", [0, 1, 2])
def test_missing_values_go_where_they_gain_under_a_name_with_quotes(blank, best_if_blank):
    level, name = np.arange(ROWS) % 25, 'it\'s "select"'
    best = np.where(level >= 20, best_if_blank, level >= 10)
    labels = np.array([*LABELS, "other"])
    log = trial({name: [float(n) if n < 20 else blank for n in level]}, best, labels)
    rule, actions = rule_for(log, name)
    assert in_duckdb(rule, log) == actions == labels[best].tolist()


def test_blank_categories_keep_their_spellings_and_what_was_never_seen_stays_as_logged():
    plan = np.resize(np.array(["pro", " pro", "free", "NA", None], dtype=object), ROWS)
    best = np.isin(np.arange(ROWS) % 5, (2, 3, 4))
    log = trial({"plan": plan.tolist(), "x": np.arange(ROWS) % 7}, best & (np.arange(ROWS) % 7 > 2))
    rule, actions = rule_for(log, ["plan", "x"])
    assert (
        in_duckdb(rule, log) == actions == LABELS[1 * (best & (log["x"] > 2).to_numpy())].tolist()
    )
    assert in_duckdb(rule, pl.DataFrame({"plan": ["new", "free"], "x": [5, None]})) == [None] * 2


@pytest.mark.parametrize("labels", [[0.25, 1], [False, True], ["7", "none"], ["1.10", "1.1"]])
def test_labels_of_every_type_come_back_as_the_logs_own(labels):
    level = np.arange(400) % 2
    rule, actions = rule_for(log := trial({"x": level}, level, np.array(labels)), "x")
    assert [str(one) for one in actions[:2]] == [str(one) for one in labels]
    assert len({*in_duckdb(rule, log)}) == 2


def test_it_finds_what_no_single_cut_shows_and_leaves_out_noise():
    rng = np.random.default_rng(0)
    columns = {f"x{at}": rng.integers(10, size=ROWS) for at in range(5)}
    best = (columns["x0"] >= 5) ^ (columns["x1"] >= 3)
    rule, actions = rule_for(trial(columns, best, noise=0.5), "x*")
    assert len(rule.lines) == 4
    assert actions == LABELS[1 * best].tolist()


def test_a_column_that_only_changes_the_effect_is_found_beside_a_much_louder_one():
    rng = np.random.default_rng(0)
    columns = {"loud": rng.integers(10, size=ROWS), "quiet": rng.integers(2, size=ROWS)}
    log = trial(columns, columns["quiet"], noise=1)
    rule, _ = rule_for(log.with_columns(pl.col("reward") + 20 * pl.col("loud")), [*columns])
    assert {line.condition for line in rule.lines} == {"quiet < 1", "quiet >= 1"}


def test_where_the_action_makes_no_difference_things_stay_as_logged():
    level = np.arange(ROWS) % 20
    rule, actions = rule_for(trial({"x": level}, np.where(level >= 10, 1, -1), noise=0.3), "x")
    assert actions == [LABELS[1] if one >= 10 else None for one in level]
    assert rule.lines[0].share == pytest.approx(0.5)


def test_pure_noise_seldom_gives_a_rule():
    columns = {f"x{at}": np.random.default_rng(at).normal(size=400) for at in range(3)}
    logs = [trial(columns, np.full(400, -1), seed=seed) for seed in range(6)]
    assert sum(bool(rule_for(log, "x*")[0].lines) for log in logs) <= 2


@pytest.mark.parametrize("with_propensities", [True, False])
def test_the_best_action_is_not_taken_where_the_log_never_tried_it(with_propensities):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, ROWS)
    action = (x < 7) & (rng.random(ROWS) < 0.5)
    log = pl.DataFrame({"x": x, "action": 1 * action, "reward": action + rng.normal(0, 0.5, ROWS)})
    if with_propensities:
        log = log.with_columns(propensity=np.where(x < 7, 0.5, 1))
    takes = np.array(rule_for(log, "x")[1]) == 1
    assert takes[x < 6.5].all()
    assert not takes[x > 7.1].any()


@pytest.mark.parametrize(
    ("columns", "available", "condition"),
    [
        (lambda can: {"can_gift": can}, "can_*", "can_gift"),
        (lambda can: {"can_gift": 1 * can}, "can_*", "(can_gift = 1)"),
        (lambda can: {"can_gift": np.where(can, "Y", "N")}, "can_*", "(can_gift = 'Y')"),
        (lambda can: {"on": [["gifts", *["gift"] * int(c)] for c in can]}, "on", "list_contains"),
        (lambda can: {"on": np.where(can, "['gifts', 'gift']", "gifts")}, "on", "list_contains"),
    ],
)
def test_an_action_is_taken_only_where_it_is_on_offer(columns, available, condition):
    rng = np.random.default_rng(0)
    can = rng.random(400) < 0.7
    given = can & (rng.random(400) < 0.5)
    logged = {"action": np.where(given, "gift", "gifts"), "reward": given + rng.normal(0, 0.1, 400)}
    log = pl.DataFrame({"x": rng.normal(size=400), **logged, **columns(can)})
    rule, actions = rule_for(log, "x", available=available)
    assert condition in rule.sql
    assert in_duckdb(rule, log) == actions == ["gift" if one else None for one in can]


def test_one_of_many_actions_is_taken_only_once_the_log_has_enough_examples_of_it():
    def sql(rows):
        return rule_for(trial({"x": np.zeros(rows)}, np.full(rows, 7), np.arange(40)), "x")[0].sql

    assert (sql(700), sql(2400)) == ("NULL", "7")


def test_weights_undo_a_sample_that_kept_the_wrong_customers():
    rng = np.random.default_rng(0)
    is_common = rng.random(ROWS) < 0.2
    log = trial({"x": rng.normal(size=ROWS)}, is_common).with_columns(w=np.where(is_common, 40, 1))
    assert rule_for(log, "x", depth=0)[0].lines[0].action == LABELS[0]
    assert rule_for(log, "x", depth=0, weight="w")[0].lines[0].action == LABELS[1]


def test_a_confounder_in_the_state_does_not_make_a_harmful_action_look_good():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2 * ROWS)
    action = 1 * (rng.random(len(x)) < np.where(x > 0, 0.8, 0.2))
    log = pd.DataFrame(
        {"x": x, "action": action, "reward": 2 * x - action + rng.normal(size=len(x))}
    )
    assert log.groupby("action").reward.mean().idxmax() == 1
    assert rule_for(pl.from_pandas(log), "x")[0].sql == "0"


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e6))
def test_an_edge_lies_in_its_gap_and_no_rounder_number_does(low, width):
    edge = roundest(low, low + width)
    assert low < edge <= low + width
    assert Decimal(written(edge, "number")) == edge
    if edge:
        coarser = Decimal(10) ** (edge.normalize().as_tuple().exponent + 1)
        below = (Decimal(low + width) / coarser).to_integral_value("ROUND_FLOOR") * coarser
        assert below <= low
