"""`d2ope init` and `d2ope check`, as a newcomer uses them."""

import json
import tomllib
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from sample_logs import assert_same, load, mixed_log, steady_log

from d2ope.jobs.job import load_job
from d2ope.reading.loading.load import load_problem


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def marked(job="job.toml"):
    return [line for line in Path(job).read_text("utf-8").splitlines() if "DECIDE" in line]


def settle(changes, job="job.toml"):
    """Edit marked lines, and no others."""
    text = Path(job).read_text("utf-8")
    for old, new in changes.items():
        (line,) = [line for line in marked(job) if line.startswith(old)]
        text = text.replace(line, line.replace(old, new))
    Path(job).write_text(text, "utf-8")


def test_from_a_recommender_s_export_to_a_stored_interval(cli, prefect_client):
    rng = np.random.default_rng(0)
    item = rng.choice(3, 900, p=[0.6, 0.2, 0.2])
    export = pd.DataFrame(
        {
            "timestamp": pd.date_range("2025-01-01", periods=900, freq="97s", tz="UTC"),
            "item_id": item,
            "position": rng.integers(1, 4, 900),
            "click": (rng.random(900) < 0.2 + 0.2 * item).astype(int),
            "propensity_score": np.where(item == 0, 0.6, 0.2),
            **{f"user_feature_{n}": rng.choice(["9f4e", "c2e4"], 900) for n in range(3)},
        }
    )
    export.to_csv("clicks.csv")
    assert cli("init", "clicks.csv").status == 0
    assert "name at least one policy" in cli("check", "job.toml").err
    settle({"# candidate": "candidate"})
    assert load_job("job.toml").log.state == ("position", "user_feature_*")

    checked = cli("check", "job.toml")
    assert checked.status == 0
    assert "action = item_id, reward = click, propensity = propensity_score" in checked.out
    assert not Path("warehouse.duckdb").exists()

    assert cli("run", "job.toml").status == 0
    with duckdb.connect("warehouse.duckdb", read_only=True) as warehouse:
        ((lower, upper),) = warehouse.sql(
            "SELECT lower, upper FROM ope.latest_estimates"
        ).fetchall()
    assert upper - 0.1 < lower < export.groupby("item_id").click.mean().mean() < upper


def test_init_marks_every_guess_and_nothing_certain(cli):
    log = mixed_log().rename(columns={"episode_id": "session_id", "terminated": "done"})
    log.assign(target_action=log.index % 2, note=log.index.map("n {}".format)).to_parquet("a.pq")
    out = cli("init", "a.pq").out
    assert [line.partition("  #")[0] for line in marked()] == [
        "# gamma = 0.95",
        'episode = "session_id"',
        '# terminated = "done"',
        '# truncated = "done"',
        'state = ["x1", "x2", "plan", "member"]',
        '"pi" = "columns:pi_*"',
        '"target_action" = "column:target_action"',
    ]
    assert all(line in out for line in marked())
    assert "Left out: 'note' (an id or free text)" in Path("job.toml").read_text()


def test_init_on_a_database_with_awkward_names_from_another_folder(cli):
    name = 'x "1"\\\n[é]'
    with duckdb.connect("shop.duckdb") as connection:
        connection.from_df(mixed_log().rename(columns={"x1": name})).create("decisions")
    assert cli("init", "shop.duckdb", "-o", "jobs/a.toml").status == 0
    draft = tomllib.loads(Path("jobs/a.toml").read_text("utf-8"))
    assert (draft["warehouse"], draft["log"]["table"]) == ("../shop.duckdb", "decisions")
    assert draft["log"]["state"][0] == name


def test_init_overwrites_nothing(cli):
    mixed_log().to_csv("log.csv")
    Path("job.toml").write_text("mine")
    run = cli("init", "log.csv")
    assert (run.status, Path("job.toml").read_text()) == (2, "mine")
    assert "--output" in run.err


def test_check_accounts_for_every_row(cli):
    log = mixed_log().drop(index=20)
    log.to_csv("log.csv")
    flags = ["check", "log.csv", "--state", "x*", "--state", "plan", "--gamma", "0.9"]
    summary = json.loads(cli(*flags, "--json").out)
    counts = summary["counts"]
    assert (counts["rows"], counts["episodes"], counts["gaps"]) == (81, 6, 1)
    assert (counts["terminated"], counts["cut_short"]) == (3, 3)
    assert counts["transitions"] + counts["endings_dropped"] == 81 - 3 - 1
    assert sum(action["transitions"] for action in summary["actions"]) == counts["transitions"]
    assert [column["type"] for column in summary["state"]] == ["number", "number", "category"]
    text = cli(*flags).out
    for phrase in (
        "3 terminated and 3 cut short",
        "4 with no next state",
        "category: plan",
        "Gaps",
    ):
        assert phrase in text


def test_check_measures_overlap(cli):
    log = steady_log(200, cut=5).assign(action=lambda f: f.action * (1 - f.x))
    log.assign(propensity=np.where(log.x == 1, 1, 0.5)).to_csv("log.csv")
    policies = ["--policy", "safe=constant:0", "--policy", "bold=constant:1"]
    run = cli("check", "log.csv", "--state=x", "--gamma=0", *policies, "--json")
    safe, bold = json.loads(run.out)["policies"]
    assert (safe["unsupported"], safe["findings"]) == (0, [])
    assert safe["agreement"] == pytest.approx((log.action == 0).mean())
    assert bold["effective_rows"] == pytest.approx(log.action.sum())
    assert bold["unsupported"] == pytest.approx(log.x.mean(), abs=0.02)
    assert bold["findings"][0]["severity"] == "unreliable"


def test_check_counts_the_starts_of_each_segment(cli):
    (log := steady_log(200, cut=5)).to_csv("log.csv")
    run = cli("check", "log.csv", "--state=x", "--gamma=0", "--segments=x", "--json")
    counts = [segment["starts"] for segment in json.loads(run.out)["segments"]]
    assert counts == log.groupby("x").size().tolist()


def test_flags_do_not_mix_with_a_job_file(cli):
    run = cli("check", "job.toml", "--gamma", "0.5")
    assert (run.status, "--gamma is for a log" in run.err) == (2, True)


JOB = """warehouse = "results.duckdb"
gamma = 0.9
[log]
path = "logs/march.csv"
state = ["x*", "plan", "member"]
horizon = 10
[policies]
new = "python:code/rules.py:act"
"""
TYPED = {
    "byte-order mark": JOB.encode("utf-8-sig"),
    "UTF-16": JOB.encode("utf-16"),
    "Windows line ends": JOB.replace("\n", "\r\n").encode(),
    "Windows paths in single quotes": JOB.replace("/", "\\").replace('"', "'").encode(),
    "Windows paths, escaped": JOB.replace("/", "\\\\").encode(),
    "numbers in quotes": JOB.replace("0.9", '"0.9"').replace("10", '"10"').encode(),
}


@pytest.mark.parametrize("way", TYPED)
def test_job_files_as_people_type_them(way):
    for folder in ("logs", "code"):
        Path(folder).mkdir()
    mixed_log().to_csv("logs/march.csv")
    Path("code/rules.py").write_text("def act(states):\n    return states.x1 > 0\n")
    Path("job.toml").write_bytes(TYPED[way])
    job = load_job("job.toml")
    problem = load_problem(job.log.source, job.log.spec, job.policies, job.gamma)
    assert_same(problem, load(mixed_log(), "sql:x1 > 0", horizon=10))


@pytest.mark.parametrize(
    ("old", "new", "remedy"),
    [("horizon", "horizen", "Did you mean 'horizon'?"), ("logs/", "logs\\", "single quotes")],
)
def test_a_slip_in_a_job_file_gets_its_remedy(cli, old, new, remedy):
    Path("job.toml").write_text(JOB.replace(old, new))
    run = cli("check", "job.toml")
    assert (run.status, remedy in run.err) == (2, True)
