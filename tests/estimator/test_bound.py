from dataclasses import replace

import numpy as np
import pytest
from exact import infer, tabular_sample

from d2ope.estimator.bound import _margin, possible_values
from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import Circle

CIRCLE = Circle()
EXACT = TabularNuisances.exact(CIRCLE, np.full((3, 2), 1 / 6))


def bound(episodes, seed=0, reward_range=(0, 1)):
    sample = tabular_sample(CIRCLE, episodes, 50, seed)
    return infer(sample, EXACT, reward_range=reward_range).bound


def test_it_holds_on_five_episodes_and_stays_within_what_the_rewards_allow():
    for found in (bound(5, seed) for seed in range(30)):
        assert 0 <= found.lower < CIRCLE.true_value() < found.upper <= 20


def test_it_narrows_with_the_data_and_widens_with_the_stated_range():
    few, many, loose = bound(50), bound(500), bound(500, reward_range=(-10, 10))
    assert many.upper - many.lower < 0.3 * (few.upper - few.lower) < 0.3 * 5
    assert loose.estimate == many.estimate
    assert loose.upper - loose.lower > many.upper - many.lower


@pytest.mark.parametrize(("count", "chance"), [(50, 0.02), (400, 0.005), (400, 0.5), (20_000, 0.3)])
def test_the_margin_holds_for_rare_events_where_a_normal_interval_fails(count, chance):
    hits = np.random.default_rng(0).binomial(count, chance, 4000)
    margins = {k: _margin(np.array([count, k, k]), 1.0, 0.1) for k in set(hits)}
    assert np.mean([abs(k / count - chance) <= margins[k] for k in hits]) >= 0.9
    assert max(margins.values()) < 4 * np.sqrt(chance / count) + 10 / count


def test_the_values_that_rewards_allow():
    endless = tabular_sample(CIRCLE, 2, 5, 0)
    ending = replace(endless, discount=np.append(endless.discount[1:], 0))
    assert possible_values(endless, 1, 2) == pytest.approx((20, 40))
    assert possible_values(ending, 1, 2) == pytest.approx((1, 40))
    assert possible_values(replace(ending, gamma=1.0), -1, 0) == (-np.inf, 0)
