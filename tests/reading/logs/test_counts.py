"""A grouped export, read with `count`, answers as its raw rows do."""

import json

import numpy as np
import pandas as pd
import pytest
from experiment_logs import clinics, rollout
from large_logs import as_large, in_parts
from sample_logs import assert_same, codes, load, quick

import d2ope
from d2ope.pipeline.survey import survey_draws, survey_log

ARMS = {"off": "constant:0", "on": "constant:1"}


def baskets(rows=12_000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(12, size=rows)
    chance = 0.3 + x / 30
    action = 1 * (rng.random(rows) < chance)
    log = pd.DataFrame(
        {"x": x, "action": action, "propensity": np.where(action, chance, 1 - chance)}
    )
    return log.assign(reward=rng.poisson(0.2 + x / 10 + 0.1 * action))


def grouped(log):
    return log.value_counts(dropna=False).reset_index(name="n")


RAW = baskets()
GROUPED = grouped(RAW)


def figures(log, **keys):
    answer = d2ope.compare(log, ARMS, "x", 0, folds=2, repeats=1, **keys)
    assert {one.verdict for one in answer.results} == {"ok"}
    found = [*answer.results, *answer.comparisons, *answer.results[1].segments]
    return np.array([[one.estimate, one.std_error] for one in found]).T


def assert_alike(counted, raw):
    assert np.all(np.abs(counted[0] - raw[0]) < 0.3 * raw[1])
    np.testing.assert_allclose(counted[1], raw[1], rtol=0.1)


@pytest.mark.parametrize(
    ("seed", "dropped", "keys"),
    [
        (0, [], {"segments": "x:6"}),
        (1, ["propensity"], {}),
        (2, [], {"reference": pd.DataFrame({"x": [2, 3, 4, 5]})}),
    ],
)
def test_the_raw_rows_answer(seed, dropped, keys):
    raw = baskets(seed=seed).drop(columns=dropped)
    assert_alike(figures(grouped(raw), count="n", **keys), figures(raw, **keys))


def test_four_rows_give_the_textbook_interval():
    log = pd.DataFrame({"x": 0, "action": [0, 0, 1, 1], "reward": [0, 1, 0, 1]})
    counts = np.array([9_000_000, 1_000_000, 8_990_000, 1_010_000])
    lift, error = figures(log.assign(n=counts), count="n", propensity=0.5)[:, 2]
    assert error == pytest.approx(np.sqrt((0.1 * 0.9 + 0.101 * 0.899) / 1e7), rel=0.05)
    assert lift == pytest.approx(0.001, abs=0.1 * error)


def test_the_work_does_not_grow_with_the_counts():
    sizes = [len(load(GROUPED.assign(n=n), gamma=0, count="n").log) for n in (10**5, 10**11)]
    assert sizes[0] == sizes[1] <= 20_000


def test_the_figures_are_of_decisions():
    found = quick(GROUPED, "constant:1", "x", 0, count="n").diagnostics
    ratio = RAW.action / RAW.propensity
    assert (found["rows"], found["transitions"]) == (len(GROUPED), len(RAW))
    assert found["effective_rows"] == pytest.approx(ratio.sum() ** 2 / (ratio @ ratio))


def test_a_large_export(monkeypatch, tmp_path):
    log = grouped(RAW.assign(branch=np.arange(len(RAW)) % 40))
    small = figures(log, count="n")
    as_large(monkeypatch)
    assert len(log) > 2000
    assert_alike(figures(in_parts(log, tmp_path / "log"), count="n"), small)


def test_the_order_of_the_rows_and_a_count_of_0_change_nothing():
    assert_same(load(GROUPED[::-1], gamma=0, count="n"), load(GROUPED, gamma=0, count="n"))
    padded = pd.concat([GROUPED, GROUPED[:3].assign(n=0, reward=99)])
    assert load(padded, gamma=0, count="n").log.reward.max() == RAW.reward.max()


def test_where_stores_are_the_sample_the_counts_do_not_narrow_the_interval():
    raw = clinics(24).round({"x": 0, "reward": 0})
    counted, whole = figures(grouped(raw), count="n", unit="clinic"), figures(raw, unit="clinic")
    # The two put the stores into other folds, which with so few of them moves the error a little.
    np.testing.assert_allclose(counted[1], whole[1], rtol=0.2)
    assert np.all(counted[1] > 3 * raw.reward.std() / np.sqrt(len(raw)))


def test_the_checks_see_the_decisions():
    raw = rollout(rows=8000).drop(columns="propensity")
    raw = raw.assign(x=raw.x > 0, reward=raw.reward > 0, seen=raw.seen.dt.floor("5D"))
    assert [one.code for one in survey_log(load(grouped(raw), gamma=0, count="n"))] == [
        "unused_cause"
    ]
    lost = GROUPED.assign(n=GROUPED.n // (1 + (GROUPED.action == 1) * (GROUPED.reward == 0)))
    assert survey_draws(load(lost, gamma=0, count="n"))
    sound = load(GROUPED, gamma=0, count="n")
    assert not [*survey_log(sound), *survey_draws(sound), *sound.findings]


def test_averages_are_not_taken_for_rewards_that_never_varied():
    by_day = RAW.assign(day=RAW.index % 7).groupby(["x", "action", "day"]).reward
    means = by_day.agg(reward="mean", n="size").reset_index()
    assert "counts_of_averages" in codes(load(means, gamma=0, count="n"))


@pytest.mark.parametrize("count", [-1, 2.5, np.nan, np.inf, "many"])
def test_a_count_is_a_whole_number(count):
    log = GROUPED.astype({"n": object})
    log.loc[7, "n"] = count
    with pytest.raises(d2ope.InputError, match=r"'n'.*row 8"):
        load(log, gamma=0, count="n")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"gamma": 0.9}, "needs `gamma` 0"),
        ({"history": 1}, "leave out `history`"),
        ({"weight": "n"}, "both `weight` and `count`"),
        ({"state": ["x", "n"]}, "is the count column"),
    ],
)
def test_what_a_count_cannot_go_with(keys, words):
    with pytest.raises(d2ope.InputError, match=words):
        d2ope.evaluate(GROUPED, "uniform", **{"state": "x", "gamma": 0, "count": "n"} | keys)


def test_init_asks_about_the_count_and_check_reads_it(cli, tmp_path):
    GROUPED.drop(columns="propensity").to_csv(tmp_path / "log.csv", index=False)
    job = tmp_path / "job.toml"
    assert '# count = "n"' in cli("init", tmp_path / "log.csv", "-o", job).out
    text = job.read_text().replace("# count", "count").replace("# candidate", "candidate")
    job.write_text(text)
    assert json.loads(cli("check", job, "--json").out)["counts"]["decisions"] == len(RAW)
    by_flags = cli("check", tmp_path / "log.csv", "--state=x", "--gamma=0", "--count=n").out
    assert "which stand for 12,000 decisions" in by_flags
