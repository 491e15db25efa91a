"""Intervals that hold at every look."""

import numpy as np
import pytest
from made_up import JOB, small_log, write_job
from sample_logs import codes

import d2ope
from d2ope.estimator.looks import sequential_critical_value
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job


def test_the_boundary_is_least_at_the_planned_size():
    at = {share: sequential_critical_value(0.95, np.inf, share) for share in (0.1, 0.9, 1, 1.1, 9)}
    assert min(at, key=at.get) == 1
    assert at[1] == pytest.approx(3.04, abs=0.01)


def test_a_random_walk_seldom_ever_crosses_it_and_often_crosses_the_usual_line():
    steps = np.arange(1, 1001)
    walks = np.abs(np.random.default_rng(0).normal(size=(4000, 1000)).cumsum(axis=1)) / steps**0.5
    line = [sequential_critical_value(0.95, np.inf, step / 100) for step in steps]
    assert 0.025 < (walks > line).any(axis=1).mean() < 0.05
    assert (walks > 1.96).any(axis=1).mean() > 0.4


def test_values_lifts_segments_and_q_all_widen_and_no_estimate_moves():
    log, policies = small_log(60), {"new": "columns:pi_*", "now": "logged"}
    options = {"segments": "x:0", "q_at": log[["x", "pi_0", "pi_1"]][:1], "folds": 2, "repeats": 1}
    once, always = (
        d2ope.compare(log, policies, "x", 0.5, planned_transitions=planned, **options)
        for planned in (None, 420)
    )

    def intervals(found):
        new = found["new"]
        return [new, found.lift("new"), *new.segments, *found.segment_comparisons, *new.q_values]

    for one, other in zip(intervals(once), intervals(always), strict=True):
        assert other.estimate == one.estimate
        assert 1.35 < (other.upper - other.lower) / (one.upper - one.lower) < 1.7
    assert "holds at every look" in always.lift("new").message
    assert "every look" not in once.lift("new").message


SCHEDULE = '[schedule]\ninterval = "1d"\n'
GATE = '[alerts]\ndecision = ["better"]\n'
PLANNED = "[estimator]\nplanned_transitions = 1000\n"


def job_problem(folder, tables):
    job = load_job(write_job(folder, JOB + 'current = "logged"\n' + tables))
    return Tables.read(job, None).problem()


@pytest.mark.parametrize(
    ("tables", "is_noted"),
    [(SCHEDULE + GATE, True), (SCHEDULE, False), (GATE, False), (SCHEDULE + GATE + PLANNED, False)],
)
def test_a_scheduled_gate_on_a_growing_log_gets_a_note(tmp_path, tables, is_noted):
    assert ("repeated_looks" in codes(job_problem(tmp_path, tables))) == is_noted
