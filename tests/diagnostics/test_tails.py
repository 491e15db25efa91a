import numpy as np
import pytest

from d2ope.diagnostics.tails import reward_tail_shape


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("index", [1.0, 2.0, 5.0])
def test_the_shape_of_a_pareto_tail_is_one_over_its_index(index, sign):
    rng = np.random.default_rng(0)
    rewards = 7 + sign * 1e6 * (rng.random(400_000) < 0.3) * rng.pareto(index, 400_000)
    assert reward_tail_shape(rewards) == pytest.approx(1 / index, abs=0.12)


@pytest.mark.parametrize("values", [[0.0], [0, 0, 0, 1], [0, 0, 0, 0, 0, 9.99, 49, 4999]])
def test_clicks_and_price_lists_have_no_tail(values):
    assert np.isnan(reward_tail_shape(np.random.default_rng(0).choice(values, 5000)))
