"""What is understood depends on the log's contents alone, and damage never gives a traceback."""

import contextlib
import random

import duckdb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_logs import assert_same, load, mixed_log

from d2ope import InputError
from d2ope.jobs.job import load_job
from d2ope.reading.loading.load import load_problem

POLICY = "columns:pi_*"
WORDS = st.text("abcxyzé-+ <'\",", min_size=1, max_size=5).map(lambda word: f"k{word}k")
gammas = st.sampled_from([0, 0.9])
seeds = st.integers(0, 2**32 - 1)


@st.composite
def logs(draw):
    """Coarse logs have so few distinct values that many rows and episodes are alike."""
    lengths = [24, *draw(st.lists(st.integers(1, 4), min_size=1, max_size=30))]
    log = mixed_log(lengths, draw(seeds))
    if draw(st.booleans()):
        log = log.assign(x1=log.x1 > 0, x2=1, plan="basic", member=True, reward=log.reward > 2)
        log = log.assign(pi_0=np.where(log.x1, 0.25, 0.5), pi_2=np.where(log.x1, 0.5, 0.25))
    if draw(st.booleans()):
        log["unit"] = log.episode_id % 5
    return log.drop(columns=draw(st.sampled_from([[], ["propensity"]])))


@settings(max_examples=40)
@given(logs(), gammas, seeds, st.booleans())
def test_the_order_of_rows_and_columns_and_the_names_of_episodes(log, gamma, seed, as_text):
    rng = np.random.default_rng(seed)
    other = log.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    for name in {"episode_id", "unit"} & {*log}:
        other[name] = rng.permutation(40)[other[name]]
        other[name] = other[name].map("id-{}".format) if as_text else other[name]
    problem, expected = load(other, POLICY, gamma=gamma), load(log, POLICY, gamma=gamma)
    assert_same(problem, expected)
    assert problem.counts == expected.counts


@settings(max_examples=30)
@given(
    logs(),
    gammas,
    st.lists(WORDS | st.integers(-99, 99), min_size=3, max_size=3, unique=True),
)
def test_the_names_of_actions(log, gamma, labels):
    other = log.assign(action=[labels[action] for action in log.action])
    renamed = load(
        other, lambda _: log[["pi_0", "pi_1", "pi_2"]].set_axis(labels, axis=1), gamma=gamma
    )
    sample, expected = renamed.samples["new"], load(log, POLICY, gamma=gamma)
    assert_same(renamed, expected, ignore=["action", "policy"])
    place = np.array([sample.actions.index(label) for label in labels])
    np.testing.assert_array_equal(sample.action, place[expected.log.action])
    np.testing.assert_allclose(sample.policy[:, place], expected.samples["new"].policy, 1e-15)


def to_duckdb(log, path):
    with duckdb.connect(path) as connection:
        connection.from_df(log).create("decisions")


SAVERS = {
    "log.csv": lambda log, path: log.to_csv(path),
    "log.txt": lambda log, path: log.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "log.tsv.gz": lambda log, path: log.to_csv(path, sep="\t", index=False),
    "log.jsonl": lambda log, path: log.to_json(path, orient="records", lines=True),
    "log.xlsx": lambda log, path: log.to_excel(path),
    "log.parquet": lambda log, path: log.to_parquet(path),
    "log.duckdb": to_duckdb,
}


@pytest.mark.parametrize("name", SAVERS)
@settings(max_examples=6)
@given(log=logs(), gamma=gammas, plans=st.lists(WORDS, min_size=3, max_size=3))
def test_the_file_format(tmp_path_factory, name, log, gamma, plans):
    log = log.assign(plan=[plans[len(plan) % 3] for plan in log.plan])
    path = tmp_path_factory.mktemp("format") / name
    SAVERS[name](log, path)
    assert_same(load(path, POLICY, gamma=gamma), load(log, POLICY, gamma=gamma))


JUNK = [
    *(bytes([byte]) for byte in b",;\t\n\r\"'[]{}=#*\\. -09e\0\x81\xff"),
    *(word.encode() for word in ["NA", "nan", "inf", "true", "1e999", "9" * 30, "é", "2025-01-01"]),
]


def damaged(content, rng):
    """A few random cuts, copies and insertions, half of them near the top."""
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(content), rng.choice([150, 10**6])) + 1)
        end = at + rng.choice([0, 0, 1, 1, 4, 40, len(content)])
        start = rng.randrange(len(content) + 1)
        insert = rng.choice([b"", rng.choice(JUNK), rng.choice(JUNK), content[start : start + 30]])
        content = content[:at] + insert + content[end:]
    return content


def count_results(attempt, path, content, tries):
    """Any exception but an InputError fails the test."""
    results = 0
    for seed in range(tries):
        path.write_bytes(damaged(content, random.Random(seed)))
        with contextlib.suppress(InputError):
            for sample in attempt(path).samples.values():
                assert np.isfinite(sample.reward).all()
                assert not np.isinf(sample.states.values).any()
                np.testing.assert_allclose(sample.policy.sum(axis=1), 1)
            results += 1
    return results


@pytest.mark.parametrize(("name", "tries"), [("log.csv", 200), ("log.jsonl", 60)])
def test_damage_to_a_log(tmp_path, name, tries):
    path = tmp_path / name
    SAVERS[name](mixed_log((2, 20, 9)), path)
    assert (
        0 < count_results(lambda file: load(file, POLICY), path, path.read_bytes(), tries) < tries
    )


JOB = b"""name = "trial"
warehouse = "results.duckdb"
gamma = 0.9
[log]
path = "log.parquet"
state = ["x*", "plan"]  # known before the action
actions = [0, 1, 2]
history = 1
horizon = 10
[policies]
new = "columns:pi_*"
rule = "sql:x1 > 0"
[estimator]
seed = 3
"""


def test_damage_to_a_job_file(tmp_path):
    def attempt(path):
        job = load_job(path)
        return load_problem(
            job.log.source, job.log.spec, job.policies, job.gamma, seed=job.estimator.seed
        )

    mixed_log().to_parquet(tmp_path / "log.parquet")
    assert 0 < count_results(attempt, tmp_path / "job.toml", JOB, 300) < 300
