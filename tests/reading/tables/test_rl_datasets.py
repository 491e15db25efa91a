"""Files that Minari and d3rlpy wrote (see fixtures/write.py), and RLlib's columns."""

import base64
import json
import pickle
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from sample_logs import assert_same, codes, load, quick

import d2ope

FIXTURES = Path(__file__).parent / "fixtures"
FACTS = json.loads((FIXTURES / "episodes.json").read_text())
PLAIN = pd.DataFrame(
    {
        "episode_id": f"episode {number}",
        "step": step,
        "x1": episode["observations"][step][0],
        "x2": episode["observations"][step][1],
        "next_x1": episode["observations"][step + 1][0],
        "next_x2": episode["observations"][step + 1][1],
        "action": action,
        "reward": episode["rewards"][step],
        "terminated": episode["terminated"] and step == len(episode["actions"]) - 1,
    }
    for number, episode in enumerate(FACTS["episodes"])
    for step, action in enumerate(episode["actions"])
)
WITHOUT_NEXT = PLAIN.drop(columns=["next_x1", "next_x2"])


@pytest.mark.parametrize(
    "name",
    [
        "minari_hdf5",
        "minari_hdf5/data",
        "minari_hdf5/data/main_data.hdf5",
        "minari_arrow",
        "minari_dict_hdf5",
        "minari_dict_arrow",
    ],
)
def test_minari_reads_as_the_plain_table(name):
    problem = load(FIXTURES / name, state="observations*")
    assert_same(problem, load(PLAIN, state="x*"))
    assert len(problem.log) == len(PLAIN)


def test_d3rlpy_reads_as_the_plain_table():
    problem = load(FIXTURES / "d3rlpy.h5", state="observations")
    assert_same(problem, load(WITHOUT_NEXT, state="x*"))
    assert len(problem.log) == FACTS["d3rlpy_transitions"]


@pytest.mark.parametrize(("name", "table"), [("minari_arrow", PLAIN), ("d3rlpy.h5", WITHOUT_NEXT)])
def test_the_estimate_is_the_same(name, table):
    from_file = quick(FIXTURES / name, "sql:observations[1] > 0", "observations", 0.8)
    from_table = quick(table, "sql:x1 > 0", "x*", 0.8)
    assert (from_file.estimate, from_file.lower) == (from_table.estimate, from_table.lower)


def rllib_table():
    return pd.DataFrame(
        {
            "eps_id": PLAIN.episode_id,
            "obs": PLAIN[["x1", "x2"]].to_numpy().tolist(),
            "actions": PLAIN.action,
            "rewards": PLAIN.reward,
            "new_obs": PLAIN[["next_x1", "next_x2"]].to_numpy().tolist(),
            "terminateds": PLAIN.terminated,
            "truncateds": ~PLAIN.terminated & (PLAIN.episode_id != PLAIN.episode_id.shift(-1)),
        }
    )


def test_rllib_columns_need_no_mapping(tmp_path):
    rllib_table().to_parquet(tmp_path / "run.parquet")
    assert_same(load(tmp_path, state="obs"), load(PLAIN, state="x*"))
    assert_same(load(tmp_path, state="*obs", episode="eps_id"), load(PLAIN, state="x*"))


def test_tensor_columns_of_an_unknown_extension_type(tmp_path):
    table = pa.Table.from_pandas(rllib_table()).replace_schema_metadata()
    marks = {"ARROW:extension:name": "ray.data.arrow_tensor_v2", "ARROW:extension:metadata": "[2]"}
    fields = [f.with_metadata(marks) if "obs" in f.name else f for f in table.schema]
    parquet.write_table(pa.table(table.columns, schema=pa.schema(fields)), tmp_path / "run.parquet")
    assert_same(load(tmp_path, state="obs"), load(PLAIN, state="x*"))


@pytest.mark.parametrize("wrap", [bytes, lambda packed: base64.b64encode(packed).decode()])
def test_rllib_pickles_are_refused(tmp_path, wrap):
    table = rllib_table()
    table["obs"] = [wrap(pa.compress(pickle.dumps(o), "lz4", asbytes=True)) for o in table.obs]
    table.to_parquet(tmp_path / "run.parquet")
    with pytest.raises(d2ope.InputError, match=r"pickles.*output_compress_columns=\[\]"):
        load(tmp_path, state="obs")


def test_rllib_s_dict_observations(tmp_path):
    def records(prefix):
        return PLAIN[[f"{prefix}x1", f"{prefix}x2"]].set_axis(["a", "b"], axis=1).to_dict("records")

    rllib_table().assign(obs=records(""), new_obs=records("next_")).to_parquet(
        tmp_path / "a.parquet"
    )
    assert_same(load(tmp_path, state="*obs_*"), load(PLAIN, state="x*"))


def record(folder, writes):
    """Each write is a folder of two files."""
    for number, rows in enumerate(writes):
        (folder / f"run-{number}").mkdir()
        for name, half in (("a", rows[: len(rows) // 2]), ("b", rows[len(rows) // 2 :])):
            half.to_parquet(folder / f"run-{number}" / f"{name}.parquet", index=False)
    return load(folder, state="obs")


def test_rllib_s_repeats_are_dropped(tmp_path):
    table = rllib_table()
    problem = record(tmp_path, [table[:8], table[:14], table])
    assert_same(problem, load(PLAIN, state="x*"))
    assert "repeated_recordings" in codes(problem)


def test_rllib_s_lost_starts_are_noted(tmp_path):
    table = rllib_table()
    first, *others = (rows for _, rows in table.groupby("eps_id"))
    assert "recorded_starts_lost" in codes(record(tmp_path, [first[:-1], pd.concat(others)[1:]]))
