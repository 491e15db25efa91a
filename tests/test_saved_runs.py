"""The runs behind the manual's figures: each names its code, and `make replay` covers it."""

import json
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def replay():
    sys.path.append(str(ROOT))
    from benchmarks import replay

    yield replay
    sys.path.remove(str(ROOT))


@pytest.mark.parametrize(("folder", "listing"), [("coverage", "cells"), ("results", "studies")])
def test_the_saved_runs_are_just_those_that_are_planned(replay, folder, listing):
    planned = getattr(replay, listing)()
    files = {file.stem: file for file in (ROOT / "benchmarks" / folder).glob("*.jsonl")}
    assert files.keys() == planned.keys()
    for name, file in files.items():
        header, *runs = map(json.loads, file.read_bytes().splitlines())
        assert re.fullmatch(r"[\d.]+\+[\da-f]{12}", header["estimator"]), name
        assert {run["seed"] for run in runs} == set(planned[name].seeds), name


@pytest.mark.parametrize(
    ("now", "agrees"),
    [
        ({"estimate": 10.15, "std_error": 2.0, "verdict": "ok"}, True),
        ({"estimate": 10.25, "std_error": 2.0, "verdict": "ok"}, False),
        ({"estimate": 10.0, "std_error": 2.0, "verdict": "caution"}, False),
        ({"estimate": 10.0, "std_error": 2.0}, False),
    ],
)
def test_a_replay_allows_a_tenth_of_a_standard_error_and_nothing_else(replay, now, agrees):
    assert replay.agrees(now, {"estimate": 10.0, "std_error": 2.0, "verdict": "ok"}) == agrees


@pytest.mark.parametrize(
    ("now", "saved", "agrees"),
    [(21_450, 21_468, True), (20_000, 21_468, False), (3, 2, False), (True, False, False)],
)
def test_a_count_may_differ_by_a_small_share_of_its_size(replay, now, saved, agrees):
    before = {"rows": saved, "std_error": 20.0}
    assert replay.agrees(before | {"rows": now}, before) == agrees
