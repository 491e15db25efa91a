"""Each kind of column, good and bad."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sample_logs import assert_same, codes, finding, load, mixed_log, steady_log, with_next

from d2ope import InputError


def changed(column, row, value):
    log = mixed_log().astype({column: object if isinstance(value, str) else float})
    log.loc[row, column] = value
    return log


def test_propensities_are_optional():
    log = mixed_log()
    assert load(log.drop(columns="propensity")).log.propensity is None


@pytest.mark.parametrize(
    ("value", "cause"),
    [(-1.1, "log-probabilities"), (0, "rounded"), (33, "percentages")],
)
def test_impossible_propensities_name_the_row_and_the_cause(value, cause):
    with pytest.raises(InputError, match=f"'propensity' .* row 11 .*{cause}"):
        load(changed("propensity", 10, value))


def test_propensities_all_one_are_set_aside():
    problem = load(mixed_log().assign(propensity=1))
    assert "placeholder" in finding(problem, "propensities_all_one").message
    assert problem.log.propensity is None


def test_one_tiny_propensity_is_named():
    warning = finding(load(changed("propensity", 10, 1e-6)), "tiny_propensity")
    assert (warning.severity, "row 11 " in warning.message) == ("caution", True)


def test_the_probability_of_action_one_is_not_a_propensity():
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.1, 0.4, 2000)
    log = steady_log(100, cut=20).assign(action=rng.random(2000) < chance)
    assert "propensities_miscalibrated" in codes(load(log.assign(propensity=chance)))
    assert not codes(load(log.assign(propensity=np.where(log.action, chance, 1 - chance))))


@pytest.mark.parametrize(
    "role", ["episode", "step", "action", "reward", "terminated", "truncated", "propensity", "unit"]
)
def test_a_column_that_was_asked_for_must_exist(role):
    with pytest.raises(InputError, match=f"'membr'.*`{role}`. Did you mean 'member'"):
        load(mixed_log(), **{role: "membr"})


def test_other_missing_columns_suggest_a_name():
    with pytest.raises(InputError, match="Did you mean 'plan'"):
        load(mixed_log(), state=["plann"])
    with pytest.raises(InputError, match=r"matches the state glob 'z\*'"):
        load(mixed_log(), state=["x1", "z*"])
    with pytest.raises(InputError, match=r"Name it with `reward`. Did you mean 'click'"):
        load(mixed_log().rename(columns={"reward": "click"}))
    with pytest.raises(InputError, match="both `action` and `reward`"):
        load(mixed_log(), action="action", reward="action")


@pytest.mark.parametrize(
    "labels",
    [
        [0, 2, 3],
        ["a", "b", "c"],
        [0.0, 1.0, 2.0],
        ["2", "10", "33"],
        [-1, 0.5, "x"],
        [0.1, 0.2, 0.3],
    ],
)
def test_any_labels_give_the_same_problem(labels):
    log = mixed_log()
    renamed = log.assign(action=[labels[a] for a in log.action]).rename(
        columns={f"pi_{place}": f"pi_{label}" for place, label in enumerate(labels)}
    )
    assert_same(load(renamed, "columns:pi_*"), load(log, "columns:pi_*"))


@pytest.mark.parametrize("spec", ["constant:1", "constant:1.0", "constant:true", "constant:Yes"])
@pytest.mark.parametrize("labels", [[False, True], [0.0, 1.0], ["no", "yes"], ["0", "1.0"]])
def test_a_label_matches_however_it_is_spelt(labels, spec):
    log = steady_log(10, cut=5)
    spelt = log.assign(action=[labels[a] for a in log.action])
    assert_same(load(spelt, spec), load(log, lambda states: [1] * len(states)))


def test_one_action_spelt_two_ways():
    log = mixed_log()
    spelt = [str(float(a) if row % 2 else a) for row, a in enumerate(log.action)]
    assert_same(load(log.assign(action=spelt)), load(log))
    words = log.assign(action=np.array(["low", "mid", "top"])[log.action])
    sloppy = words.assign(action=words.action.mask(log.index % 2 == 0, words.action.str.title()))
    assert "'Low'" in finding(load(sloppy), "similar_actions").message
    assert_same(load(sloppy, actions=["low", "mid", "top"]), load(log))


def test_declared_actions():
    assert load(mixed_log(), actions=range(5)).samples["new"].policy[0].tolist() == [0.2] * 5
    with pytest.raises(InputError, match=r"is 2 in row .* not among the actions"):
        load(mixed_log(), actions=np.arange(2))


def test_real_valued_actions_must_be_binned():
    log = steady_log(60, cut=5).assign(action=np.random.default_rng(0).random(300))
    with pytest.raises(InputError, match=r"300 different real numbers.*discrete.*qcut"):
        load(log)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("reward", np.nan),
        ("reward", np.inf),
        ("reward", "lots"),
        ("action", np.nan),
        ("action", "NA"),
        ("episode_id", np.nan),
        ("step", np.nan),
        ("step", "soon"),
        ("terminated", 2),
        ("terminated", np.nan),
        ("x1", -np.inf),
        ("x1", "#DIV/0!"),
    ],
)
def test_a_bad_cell_is_named(column, value):
    with pytest.raises(InputError, match=rf"'{column}' is .* in row 11 of the log \(index 10"):
        load(changed(column, 10, value))


def test_blank_flags_are_false_where_only_the_ends_are_marked():
    log = mixed_log()
    assert_same(load(log.assign(terminated=np.where(log.terminated, "yes", None))), load(log))


def test_missing_state_values_are_kept_and_counted():
    log = mixed_log()
    log.loc[[3, 4], "x1"], log.loc[5, "plan"] = np.nan, None
    problem = load(log)
    assert np.isnan(problem.log.states.values).sum() == problem.counts["missing_state_values"] == 3
    assert "1 in 'plan', 2 in 'x1'" in finding(problem, "missing_state_values").message


def test_categories_spelt_two_ways():
    assert (
        "'Basic', 'basic'"
        in finding(load(changed("plan", 3, "Basic")), "similar_categories").message
    )
    assert_same(load(changed("plan", 3, "cafe\u0301")), load(changed("plan", 3, "caf\u00e9")))


def test_states_are_standardised_and_constants_stay():
    log = mixed_log().assign(x3=7, x4=np.nan)
    states = load(log, gamma=0).log.states
    stored = dict(zip([column.name for column in states.columns], states.values.T, strict=True))
    expected = (log.x2 - log.x2.median()) / log.x2.std(ddof=0)
    assert states.values.dtype == np.float32
    np.testing.assert_allclose(np.sort(stored["x2"]), np.sort(expected), 1e-6)
    assert not stored["x3"].any()
    assert np.isnan(stored["x4"]).all()
    assert states.columns[1].levels == ("basic", "café", "pro plus")


@pytest.mark.parametrize(
    "rescale",
    [
        lambda x: x + 1_700_000_000_000_000_000,
        lambda x: x.astype("uint64") + 2**62,
        lambda x: x * 1e-300,
        lambda x: (x - 50) * 3e306,
        lambda x: x * 0.37 - 1e6,
        lambda x: pd.Timestamp("2025-01-01") + pd.to_timedelta(x, "s"),
        lambda x: x.map(lambda value: Decimal(value) / 10),
        lambda x: x.astype("Int8"),
        lambda x: x.astype(str),
    ],
)
def test_any_scale_or_offset_gives_the_same_states(rescale):
    log = mixed_log().assign(x1=np.random.default_rng(0).integers(100, size=82))
    assert_same(load(log.assign(x1=rescale(log.x1))), load(log), tolerance=1e-6)


def test_the_unit_of_reward_does_not_reorder_episodes():
    log = mixed_log()
    assert_same(load(log.assign(reward=log.reward * 100 + 3)), load(log), ignore=["reward"])


def test_lists_are_columns_side_by_side():
    log = mixed_log()
    plain = load(log, state=["x1", "x2"])
    matrix = log[["x1", "x2"]].to_numpy()
    table = pl.from_pandas(log)
    for listed in (
        log.assign(x=matrix.tolist()),
        log.assign(x=list(matrix)),
        log.assign(x=list(matrix[:, None, :])),
        log.assign(x=[str(row) for row in matrix.tolist()]),
        table.with_columns(x=pl.Series(matrix)),
        table.with_columns(x=pl.Series(matrix[:, :, None])),
    ):
        assert_same(load(listed), plain)
    with pytest.raises(InputError, match=r"length 1' in row 82 .*same length"):
        load(log.assign(x=[*matrix[:-1].tolist(), [1.0]]))


def test_a_glob_never_leaks():
    log = mixed_log().drop(columns=["pi_0", "pi_1", "pi_2"])
    cluttered = with_next(log, ["x1", "x2", "plan", "member"]).assign(
        **{"row_id": range(82), "user_id": log.episode_id * 7, "Unnamed: 0": range(82)}
    )
    problem = load(cluttered, state="*")
    assert_same(problem, load(log))
    assert (
        "'reward' (the reward column)"
        in finding(load(log, state="*"), "state_columns_left_out").message
    )
    kept = load(log.assign(plan_id=log.index % 3), state=["*_id"]).log.states.columns
    assert [column.name for column in kept] == ["plan_id"]


@pytest.mark.parametrize("column", ["reward", "action", "episode_id", "terminated", "next_x1"])
def test_a_leak_by_name_is_refused(column):
    with pytest.raises(InputError, match=f"'{column}' is the .* cannot be in `state`"):
        load(with_next(mixed_log(), ["x1"]), state=["x1", column])


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (mixed_log().head(12), "12 rows, and at least 20"),
        (mixed_log().head(0), "0 rows, and at least 20"),
        (steady_log(15, cut=2), "30 rows give 15 transitions, and at least 20"),
    ],
)
def test_too_few_rows(log, message):
    with pytest.raises(InputError, match=message):
        load(log)


@pytest.mark.parametrize("column", ["episode_id", "step", "action", "reward", "terminated", "x1"])
@pytest.mark.parametrize("cell", [b"a", [], ["a", "b"], [{"a": 1}], 1j, pd.Timedelta("1h"), None])
def test_a_column_of_a_strange_type_is_read_or_refused_by_name(column, cell):
    log = mixed_log().assign(**{column: [cell] * 82})
    try:
        outcome = len(load(log).log) >= 20
    except InputError as error:
        outcome = column in str(error)
    assert outcome


def test_frames_of_any_make():
    log = mixed_log()
    table = pl.from_pandas(log)
    for frame in (
        table,
        table.lazy(),
        table.to_arrow(),
        table.with_columns(pl.col("plan").cast(pl.Categorical)),
        log.set_index(["episode_id", "step"]),
        log.convert_dtypes(),
        log.convert_dtypes(dtype_backend="pyarrow"),
        log.astype(object),
        log.astype(dict.fromkeys(["plan", "action", "episode_id", "step"], "category")),
        log.rename(columns=lambda name: f" {name.upper().replace('_', ' ')} "),
    ):
        assert_same(load(frame, "columns:pi_*"), load(log, "columns:pi_*"))
    with pytest.raises(InputError, match="more than one column named 'x1'"):
        load(pd.concat([log, log.x1], axis=1))
    with pytest.raises(InputError, match="of type dict"):
        load(log.to_dict())
