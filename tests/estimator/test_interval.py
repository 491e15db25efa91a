"""The parts of the interval, each against a figure that can be worked out another way."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import d2ope
from d2ope.estimator.crossfit import EstimatesByOrder
from d2ope.estimator.influence import Influence
from d2ope.estimator.order import blend
from d2ope.estimator.refits import over_repeats

ARMS = {"without": "constant:0", "with": "constant:1"}


def test_the_refits_show_a_pairwise_error_that_the_scores_understate():
    """Cluster c's score is Σ x_c x_d over the clusters d that trained its models."""
    rng, clusters, folds, repeats, found = np.random.default_rng(0), 120, 2, 2, []
    for _ in range(1500):
        x, fold = rng.normal(size=clusters), np.arange(clusters) % folds
        splits = [rng.permutation(fold) for _ in range(repeats)]
        trained = [x.sum() - np.bincount(split, x)[split] for split in splits]
        by_repeat = x * np.array(trained) * folds / (folds - 1)
        scores, refits = by_repeat.mean(axis=0), over_repeats(by_repeat[:, None])
        found.append((scores.sum(), scores @ scores, np.sum(refits**2)))
    errors, of_scores, of_refits = np.transpose(found)
    # In units of clusters², the variance is 3, the scores see 1.5 and the refits add 1.
    shown = np.array([errors.var(), of_scores.mean(), of_refits.mean()]) / clusters**2
    assert shown == pytest.approx([3, 1.5, 1], rel=0.2)


def orders(estimates, errors):
    """Orders whose errors are independent."""
    influence = Influence(np.diag(np.array(errors, float)), np.zeros((len(errors), 1)), 100)
    return EstimatesByOrder(np.array(estimates, float), influence)


def test_orders_that_agree_are_averaged_by_their_precision():
    found = blend(orders([1.0, 1.5, 2.0, 0.0, 9.0], [1, 1, 2, 10, 1]), 1, "auto")
    assert found.estimate == pytest.approx((1 + 1.5 + 2 / 4) / (2 + 1 / 4 + 1 / 100))
    assert found.std_error == pytest.approx((2 + 1 / 4 + 1 / 100) ** -0.5)
    assert (found.choice.order, found.order, found.choice.bias_left) == (1, 4, 0)


def test_an_order_whose_bias_shows_is_left_out():
    found = blend(orders([9, 1, 1, 1, 1, 1], [0.1] * 6), 1, "auto")
    assert (found.estimate, found.choice.order, found.order) == (pytest.approx(1), 2, 5)


@given(st.integers(1, 5))
def test_an_order_that_is_asked_for_stands_alone(order):
    found = blend(orders([1, 2, 3, 4, 5], [5, 4, 3, 2, 1]), 2, order)
    assert (found.estimate, found.std_error, found.order) == (order, 6 - order, order)


def trial(rows, buying, seed):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame({"x": rng.normal(size=rows), "action": rng.integers(2, size=rows)})
    buys = rng.random(rows) < buying * (1 + log.action)
    return log.assign(reward=buys * rng.gamma(2, 50, rows))


@pytest.mark.parametrize(("rows", "buying"), [(3000, 0.2), (8000, 0.005), (42_000, 0.002)])
def test_a_trial_is_as_tight_as_its_t_test_whatever_the_seed(rows, buying):
    log = trial(rows, buying, 0)
    by_hand = np.hypot(*log.groupby("action").reward.sem())
    for seed in range(2):
        found = d2ope.compare(log, ARMS, "x", 0, propensity=0.5, seed=seed).lift("with")
        assert found.std_error == pytest.approx(by_hand, rel=0.03)


def test_the_floor_for_rare_rewards_is_measured_on_the_difference_of_the_weights():
    """The heavy rows hold no click, and two policies that share them differ only in light ones."""
    rng, rows = np.random.default_rng(0), 6000
    log = pd.DataFrame({"x": rng.random(rows)})
    chance = np.where(log.x < 0.5, 0.05, 0.5)
    log["action"] = 1 * (rng.random(rows) < chance)
    log["propensity"] = np.where(log.action, chance, 1 - chance)
    log["reward"] = 1 * ((rng.random(rows) < 0.02) & (log.propensity > 0.1))
    policies = {"most": "sql:if(x < 0.9, 1, 0)", "all": "constant:1"}

    found = d2ope.compare(log, policies, "x", 0, repeats=1)

    w = log.action / log.propensity
    floor = np.sqrt(np.mean(w**2) / rows) * log.reward[w > 0].std()
    assert found["all"].std_error == pytest.approx(floor, rel=0.1)
    of_difference = np.sqrt(np.mean(4 * (log.x >= 0.9)) * 0.02 / rows)
    assert found.lift("all").std_error == pytest.approx(of_difference, rel=0.35)
    assert found.lift("all").std_error < floor / 3
