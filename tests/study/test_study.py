"""`d2ope study`, and a small coverage study of the defaults."""

import json

import numpy as np
import pytest

from d2ope.study.plan import Cell
from d2ope.study.store import Saved, append, estimator_version, read_cell
from d2ope.study.summary import summarise
from d2ope.util import source_code

OWN_SIMULATOR = '''
import numpy as np, pandas as pd

class Drift:
    """x' = 0.7 x + push + noise, and the reward is x. The target pushes up more often."""

    gamma, state = 0.8, ["x"]

    def log(self, episodes, seed):
        rng, rows = np.random.default_rng(seed), []
        x = rng.normal(size=episodes)
        for step in range(25):
            action = rng.integers(2, size=episodes)
            decided = dict(episode_id=range(episodes), step=step, x=x, action=action, reward=x)
            rows.append(pd.DataFrame(decided))
            x = 0.7 * x + (action - 0.5) + rng.normal(0, 0.5, episodes)
        return pd.concat(rows)

    def target(self, states):
        return np.tile([0.2, 0.8], (len(states), 1))

    def reference(self):
        return None

    def true_value(self):
        return 0.3 / (1 - 0.7) * (1 / (1 - 0.8) - 1 / (1 - 0.8 * 0.7))
'''
PLAN = """
[cells.drift]
simulator = "python:drift:Drift"
episodes = 40
runs = 60
estimator = { level = 0.8, folds = 2, repeats = 1 }
"""


@pytest.mark.slow
def test_the_defaults_cover_on_a_users_simulator_and_the_study_resumes(cli, tmp_path):
    (tmp_path / "drift.py").write_text(OWN_SIMULATOR)
    (tmp_path / "plan.toml").write_text(PLAN)
    command = ("study", tmp_path / "plan.toml", "--out", tmp_path / "out")
    assert "| drift | 4 " in cli(*command, "--runs", 4, "--workers", 1).out
    saved = tmp_path / "out" / "drift.jsonl"
    first = saved.read_bytes()
    saved.write_bytes(first + b'{"seed": 4004, "cut off by a ki')

    cell = json.loads(cli(*command, "--json").out)["cells"]["drift"]
    assert saved.read_bytes().startswith(first)
    assert len(saved.read_text().splitlines()) == 61
    found = cell["estimators"]["d2ope"]
    # At the 80% level, 60 runs can fail on either side.
    assert 0.68 <= found["coverage"] <= 0.92
    assert 0.8 <= found["width"] / (2 * 1.2816 * found["rmse"]) <= 1.3
    assert cell["verdicts"]["ok"] >= 0.8
    assert (tmp_path / "out" / "coverage.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_of_known_runs():
    def run(estimate, verdict):
        estimates = {"d2ope": [estimate, estimate - 2, estimate + 2], "fqe": [0.0]}
        return {
            "estimates": estimates,
            "verdict": verdict,
            "std_error": 1,
            "findings": [],
            "order": 1,
            "cpu_seconds": 1,
        }

    runs = [run(9, "ok"), run(11, "ok"), run(13, "ok"), run(15, "unreliable")]
    found = summarise(Saved({"truth": 10, "logging_value": 4}, runs), 0.95)
    assert vars(found.estimators["d2ope"]) == pytest.approx(
        {"bias": 2, "rmse": np.sqrt(9), "coverage": 0.5, "coverage_error": 0.25, "width": 4}
    )
    assert (found.ok_and_missed, found.gain_in_errors, found.estimators["fqe"].coverage) == (
        0.25,
        6,
        None,
    )


def test_runs_of_another_cell_are_never_mixed_in(tmp_path):
    append(tmp_path, "a", {"cell": Cell(simulator="circle", episodes=5).definition()})
    with pytest.raises(ValueError, match="runs of another cell"):
        read_cell(tmp_path, "a", Cell(simulator="circle", episodes=6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "either a plan file"),
        (("--simulator", "diabetis"), "Did you mean 'diabetes'"),
        (("--simulator", "circle", "--also", "ips"), "'pdis_bootstrap'"),
        (("--simulator", "circle", "--only", "circle-2"), "Did you mean 'circle-20'"),
        (("missing.toml",), "Cannot read the plan"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_written(cli, tmp_path, arguments, message):
    finished = cli("study", *arguments, "--out", tmp_path / "out")
    assert (finished.status, message in finished.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_runs_of_another_estimator_are_reported_but_never_added_to(cli, tmp_path):
    command = "study", "--simulator", "circle-noisy", "--workers", 1, "--out", tmp_path
    cli(*command, "--runs", 2)
    saved = tmp_path / "circle-noisy-20.jsonl"
    saved.write_text(saved.read_text().replace(estimator_version(), "0.0.9+other"))
    before = saved.read_bytes()
    assert "Another version of the estimator" in cli(*command, "--runs", 2).err
    refused = cli(*command, "--runs", 3)
    assert (refused.status, "0.0.9+other" in refused.err, saved.read_bytes()) == (2, True, before)


def test_the_estimators_version_follows_its_code_and_not_its_comments(tmp_path, monkeypatch):
    monkeypatch.setattr(source_code, "PACKAGE", tmp_path)
    (tmp_path / "debias").mkdir()
    digests = []
    for text in ('"""Old."""\nX = 1', '"""New."""\n\nX = 1  # Why.', '"""New."""\nX = 2'):
        (tmp_path / "debias" / "rule.py").write_text(text)
        digests.append(source_code.digest_of_parts(["debias"]))
    assert digests[0] == digests[1] != digests[2]
