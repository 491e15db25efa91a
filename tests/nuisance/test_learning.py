"""The models go on learning as the log grows."""

import numpy as np
import pytest
from business_logs import visits
from large_logs import as_large

import d2ope
from d2ope.nuisance.kernel import KernelCorrection
from d2ope.nuisance.trees import TreeBoosting
from d2ope.study.simulators.environments import Gymnasium


@pytest.mark.slow
def test_q_converges_where_there_is_little_noise():
    task, truth = Gymnasium("MountainCar-v0"), -71.35  # From 10,000 rollouts.
    found = d2ope.evaluate(task.log(200, 0), "columns:pi_*", "x*", 0.99, folds=2, repeats=1)
    assert abs(found.estimate - truth) < 3 * found.std_error < 1.5


@pytest.mark.parametrize(("borne_out", "leaves", "step"), [(1.0, 32, 0.9), (0.3, 8, 0.36)])
def test_trees_grow_only_while_held_out_rows_bear_them_out(borne_out, leaves, step):
    trees = TreeBoosting()
    capacity = trees.least_capacity(1000)
    for _ in range(30):
        taken = 1 - (1 - capacity.learning_rate) ** trees.per_round
        capacity = trees.next_capacity(capacity, 1000, borne_out / taken)
    assert (capacity.num_leaves, taken) == (leaves, pytest.approx(step))


def test_the_linear_fits_learn_from_every_row_outside_their_fold(monkeypatch):
    as_large(monkeypatch)
    log, rows, solved = visits(1500), [], KernelCorrection.solved

    def counted(self, moments):
        rows.append(np.sum(moments["weight"]))
        return solved(self, moments)

    monkeypatch.setattr(KernelCorrection, "solved", counted)
    found = d2ope.evaluate(log, "constant:1", "x", 0.8, folds=2, repeats=1).diagnostics

    assert found["learned_from"] < found["transitions"] / 4
    assert sum(rows) == pytest.approx(found["transitions"])
