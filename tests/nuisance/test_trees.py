import numpy as np
from business_logs import visits
from sample_logs import load

from d2ope.nuisance.networks import inner_split
from d2ope.nuisance.trees import NewTrees, TreeBoosting, add_trees, predict


def test_the_scores_that_lightgbm_keeps_equal_its_predictions():
    sample, rng = load(visits()).samples["new"], np.random.default_rng(0)
    table = np.column_stack([rng.normal(size=(3000, 2)), rng.integers(3, size=3000)]).astype("f")
    labels, (fitted, _) = table.sum(axis=1) ** 2, inner_split(len(sample))
    table[::7, 1] = np.nan
    own, others = np.split(table, [len(sample)])
    binned = TreeBoosting().binned(sample, own, 0)
    booster = TreeBoosting().start(binned, own, labels, np.ones(len(own)))
    new_trees = NewTrees(booster, own, others, fitted)
    for before in (0, 2, 4):
        assert add_trees(booster, labels[fitted], np.ones(len(fitted)), 2)
        np.testing.assert_allclose(new_trees(), predict(booster, table, before), atol=1e-9)
