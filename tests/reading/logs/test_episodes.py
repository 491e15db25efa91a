"""How rows become transitions."""

import numpy as np
import pandas as pd
import pytest
from sample_logs import (
    assert_same,
    codes,
    finding,
    load,
    mixed_log,
    steady_log,
    tabular_value,
    with_next,
)

from d2ope import InputError


def test_transitions_match_a_row_by_row_reading():
    log = mixed_log()
    sample = load(log, "columns:pi_*", gamma=0.8).samples["new"]
    x1 = sample.states.to_pandas()["x1"].round(4).to_numpy()
    expected = set()
    for _, episode in log.groupby("episode_id"):
        rows = list(episode.itertuples())
        for row, after in zip(rows, [*rows[1:], None], strict=True):
            if after or row.terminated:
                ending = (after.x1, 0.8) if after else (row.x1, 0.0)
                facts = (row.x1, row.action, row.reward, row.propensity, row.step, row.pi_0)
                expected.add((*facts, *ending))
    columns = [x1[sample.state], sample.action, sample.reward, sample.propensity, sample.step]
    columns += [sample.policy[sample.state, 0].round(9), x1[sample.next_state], sample.discount]
    found = set(zip(*columns, strict=True))
    assert found <= expected
    assert all(row[-1] == 0 for row in expected - found)
    assert sorted(x1[sample.start]) == sorted(log.x1[log.step == 0])
    assert (np.lexsort((sample.step, sample.episode)) == np.arange(len(sample))).all()


def test_a_cut_is_not_an_ending():
    problem = load(steady_log(40, cut=5))
    assert tabular_value(problem) == pytest.approx(10)
    assert problem.counts["rows_without_next_state"] == 40
    assert not problem.findings


def test_a_real_ending_with_the_step_in_the_state():
    log = steady_log(100, cut=5).assign(terminated=lambda f: f.step == 4)
    problem = load(log, state=["x", "step"])
    assert tabular_value(problem) == pytest.approx(4.0951)
    assert not problem.findings


@pytest.mark.parametrize("cut", [5, np.random.default_rng(1).integers(1, 10, 20_000)])
def test_whether_a_row_is_used_does_not_depend_on_its_outcome(cut):
    log = steady_log(20_000, cut, ending_rate=0.1)
    problem = load(log, gamma=1)
    assert tabular_value(problem) == pytest.approx(10, abs=0.3)
    dropped = problem.counts["endings_dropped"]
    assert (len(problem.log) + dropped) / log.terminated.sum() < 9, "keeping them all is biased"
    assert f"{dropped:,} of" in finding(problem, "endings_dropped").message
    assert len(log) == len(problem.log) + dropped + problem.counts["rows_without_next_state"]


def test_rows_missing_at_random_do_not_bias_the_rate_of_ending():
    log = steady_log(10_000, 30, ending_rate=0.1)
    is_lost = (np.random.default_rng(0).random(len(log)) < 0.2) & (log.step > 0)
    assert tabular_value(load(log[~is_lost], gamma=1)) == pytest.approx(10, abs=0.4)


def test_the_draw_follows_the_seed():
    log = steady_log(500, np.arange(500) % 7 + 1, ending_rate=0.2)
    assert_same(load(log, seed=1), load(log, seed=1))
    assert set(load(log, seed=1).log.state) != set(load(log, seed=2).log.state)


@pytest.mark.parametrize("dropped", [[], ["step"], ["episode_id", "step", "terminated"]])
def test_with_gamma_zero_every_row_counts(dropped):
    log = mixed_log().drop(columns=dropped)
    found = load(log, gamma=0).log
    assert sorted(found.reward) == sorted(log.reward)
    assert (found.start == found.state).all()
    assert (found.next_state == found.state).all()
    assert (found.start_episode == found.episode).all()
    assert len(found.episode_unit) == (6 if "episode_id" in log else len(log))


def test_a_time_limit_marked_as_an_ending_gets_both_remedies():
    log = steady_log(40, cut=5).assign(terminated=lambda f: f.step == 4)
    warning = finding(load(log), "time_limit")
    assert warning.severity == "caution"
    assert all(word in warning.message for word in ("time limit", "`truncated`", "`state`"))
    assert "time_limit" not in codes(load(log.assign(left=4 - log.step), state=["x", "left"]))
    assert "time_limit" not in codes(load(log, horizon=5))


def test_a_time_limit_shows_among_real_endings_and_these_alone_do_not_look_like_one():
    log = steady_log(200, cut=10, ending_rate=0.05)
    assert "time_limit" in codes(load(log.assign(terminated=log.terminated | (log.step == 9))))
    assert "time_limit" not in codes(load(steady_log(200, cut=999, ending_rate=0.3)))


def test_terminated_wins_over_truncated():
    log = mixed_log()
    assert_same(load(log.assign(truncated=log.terminated)), load(log))


@pytest.mark.parametrize("name", ["done", "Done", "terminals"])
def test_a_lone_done_column_is_a_question(name):
    log = mixed_log().rename(columns={"terminated": name})
    with pytest.raises(InputError, match=f"'{name}' mean `terminated` or `truncated`"):
        load(log)
    assert_same(load(log, terminated=name), load(mixed_log()))
    assert load(log, truncated=name).log.discount.all()


def test_done_that_includes_the_truncations_is_doubted():
    log = mixed_log().rename(columns={"terminated": "done"})
    log["truncated"] = log.done & (log.episode_id == 1)
    assert "done_includes_truncated" in codes(load(log, terminated="done"))


def test_an_episode_of_one_cut_row_is_still_a_start():
    log = mixed_log()
    found = load(log).log
    (lone,) = set(found.start_episode) - set(found.episode)
    start = found.states[found.start[found.start_episode == lone]].to_pandas()
    assert start.x1.item() == pytest.approx(log.x1[0], abs=1e-6)


STEPS = {
    "tens": lambda f: f.step * 10 + 10,
    "tenths": lambda f: f.step / 10,
    "epoch seconds": lambda f: 1_700_000_000 + f.episode_id * 977 + f.step * 3600,
    "epoch nanoseconds": lambda f: 1_700_000_000_000_000_000 + f.step,
    "timestamps": lambda f: pd.Timestamp("2025-03-01") + pd.to_timedelta(f.step, "h"),
    "days over a clock change": lambda f: (
        pd.Timestamp("2025-03-20") + pd.to_timedelta(f.step, "D")
    ).dt.tz_localize("Europe/Paris"),
    "months": lambda f: pd.date_range("2020-01-31", periods=60, freq="ME")[f.step].date,
    "text": lambda f: (pd.Timestamp("2025-03-01") + pd.to_timedelta(f.step, "D")).astype(str),
    "padded": lambda f: f.step.map("{:03}".format),
}


@pytest.mark.parametrize("kind", STEPS)
def test_shuffled_rows_with_any_even_steps_read_as_the_sorted_log(kind):
    log = mixed_log()
    problem = load(log.assign(step=STEPS[kind]).sample(frac=1, random_state=0))
    assert_same(problem, load(log))
    assert codes(problem) == codes(load(log))


def test_no_episode_column_but_end_flags():
    log = mixed_log()
    log["truncated"] = log.episode_id != log.episode_id.shift(-1)
    for dropped in (["episode_id"], ["episode_id", "step"], ["episode_id", "truncated"]):
        assert_same(load(log.drop(columns=dropped)), load(log))
    with pytest.raises(InputError, match="rows must be in order"):
        load(log.drop(columns="episode_id").sample(frac=1, random_state=0))


def test_no_episode_column_and_no_flags():
    log = steady_log(1, cut=60)
    assert_same(load(log.drop(columns="episode_id")), load(log))
    several = steady_log(9, cut=9).rename(columns={"episode_id": "session_id"})
    with pytest.raises(InputError, match=r"cannot be told apart.*'session_id'"):
        load(several)
    mixed_up = load(several.assign(step=np.arange(81)))
    assert finding(mixed_up, "one_trajectory").severity == "caution"


def test_file_order_against_a_time_column_is_not_trusted():
    log = mixed_log().rename(columns={"step": "timestamp"})
    assert_same(load(log), load(mixed_log()))
    shuffled = load(log.sample(frac=1, random_state=0).drop(columns="terminated"))
    assert finding(shuffled, "rows_out_of_order").severity == "unreliable"


@pytest.mark.parametrize("kind", ["tens", "timestamps", "months"])
def test_no_transition_crosses_a_gap(kind):
    log = steady_log(3, cut=20).assign(x=lambda f: f.step).drop(index=[5, 26, 27])
    problem = load(log.assign(step=STEPS[kind]))
    x = problem.log.states.to_pandas().x.round().to_numpy()
    assert (x[problem.log.next_state] - x[problem.log.state] == 1).all()
    assert (x[problem.log.state] == problem.log.step).all()
    assert (len(problem.log), len(problem.log.start), problem.counts["gaps"]) == (52, 3, 2)
    assert ": 2." in finding(problem, "gaps").message


def test_truncation_inside_an_episode_is_a_gap():
    log = steady_log(3, cut=20).assign(truncated=lambda f: f.index == 7)
    problem = load(log)
    assert (len(problem.log), problem.counts["gaps"]) == (56, 1)


def test_irregular_times_get_a_note():
    log = mixed_log()
    problem = load(log.assign(step=np.random.default_rng(0).exponential(size=len(log)).cumsum()))
    assert_same(problem, load(log))
    note = finding(problem, "irregular_steps")
    assert (note.severity, "per decision" in note.message) == ("ok", True)


def test_episodes_that_lost_their_start_are_doubted():
    log = steady_log(20, cut=9).query("episode_id > 4 or step > 3")
    assert "5 of 20" in finding(load(log), "late_starts").message
    assert not codes(load(log, reference=log[log.step == 0]))


def test_a_repeated_step_is_named():
    log = mixed_log()
    with pytest.raises(InputError, match=r"repeated in row 83 .*episode_id 2, step 6\)"):
        load(pd.concat([log, log.iloc[[10, 2]]]))


def test_the_first_row_after_a_termination_is_named():
    log = mixed_log()
    log.loc[[9, 63], "terminated"] = True
    with pytest.raises(InputError, match=r"goes on in row 11 .*episode_id 2, step 6\)"):
        load(log)


def test_gamma_one_with_no_ending_is_unbounded():
    with pytest.raises(InputError, match="unbounded"):
        load(steady_log(40, cut=5), gamma=1)


def test_explicit_next_states_use_every_row():
    log = steady_log(300, cut=5, ending_rate=0.1).assign(x=lambda f: np.arange(len(f)) * 1.0)
    problem = load(log.assign(next_x=log.x + 0.5))
    found = problem.log
    x = found.states.to_pandas().x.to_numpy()
    assert len(found) == len(log)
    np.testing.assert_allclose(x[found.next_state], x[found.state] + found.discount / 1.8, 0, 1e-3)


def test_next_states_that_repeat_the_next_row_change_nothing():
    log = mixed_log()
    assert_same(load(with_next(log, ["x1", "x2", "plan", "member"])), load(log))
    with pytest.raises(InputError, match="lacks 'next_plan', 'next_member'"):
        load(with_next(log, ["x1", "x2"]))


def test_shuffled_tuples_need_a_reference():
    log = steady_log(300, cut=99, ending_rate=0.2).assign(
        x=lambda f: f.step, next_x=lambda f: f.x + 1
    )
    tuples = log.drop(columns=["episode_id", "step"]).sample(frac=1, random_state=0)
    assert finding(load(tuples), "next_states_disagree").severity == "unreliable"
    given = load(tuples, reference=pd.DataFrame({"x": [0]}))
    assert tabular_value(given) == pytest.approx(tabular_value(load(log)))
    assert codes(given) == {"independent_rows"}


def test_a_final_observation_needs_no_action_or_reward():
    log = mixed_log()
    is_final = (log.episode_id != log.episode_id.shift(-1)) & ~log.terminated & (log.step > 0)
    blanked = log.astype({"terminated": object})
    blanked.loc[is_final, ["action", "reward", "propensity", "terminated"]] = None
    assert sorted(load(blanked).log.reward) == sorted(load(log).log.reward)


def test_units_group_episodes():
    log = mixed_log().assign(unit=lambda f: np.array(list("abacba"))[f.episode_id])
    found = load(log).log
    x1 = found.states[found.start].to_pandas().x1.round(4)
    owners = log.set_index("x1").unit[x1].tolist()
    assert len(set(zip(owners, found.episode_unit, strict=True))) == 3
    assert set(found.episode_unit) == {0, 1, 2}
    log.loc[20, "unit"] = "z"
    with pytest.raises(InputError, match=r"row 21.*another unit"):
        load(log)


def test_a_reference_is_fixed_and_leaves_the_scaling_alone():
    log = mixed_log()
    reference = log.head(3).assign(x1=[5.0, 6.0, 7.0], plan=["basic", "basic", "gold"])
    problem = load(log, reference=reference)
    assert problem.log.start_episode is None
    assert problem.log.states.columns == load(log).log.states.columns
    starts = problem.log.states[problem.log.start].to_pandas()
    assert sorted(starts.x1) == pytest.approx([5, 6, 7])
    assert "'gold'" in finding(problem, "reference_categories_unknown").message
    with pytest.raises(InputError, match="no column 'x2' in the reference"):
        load(log, reference=reference.drop(columns="x2"))
    with pytest.raises(InputError, match="reference has 0 rows"):
        load(log, reference=reference.head(0))
