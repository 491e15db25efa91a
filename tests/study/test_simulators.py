import numpy as np
import pytest

from d2ope.study.simulators import CartPole, Circle, Diabetes, Sepsis, Shifting
from d2ope.study.simulators.diabetes import COEFFICIENTS, INTERCEPT


def test_the_circles_value_is_its_closed_form():
    # The chance of being at the paying state follows p' = 0.9 - 0.8 p, from 1/3.
    assert Circle().true_value() == pytest.approx(10 + 0.8 / 6 / (1 + 0.95 * 0.8), abs=1e-12)


def test_sepsis_has_the_clinicians_published_value_and_a_better_target():
    task = Sepsis()
    assert task.true_value(task.logging_policy) == pytest.approx(0.781845, abs=1e-6)
    assert task.true_value() > 0.781845 + 0.03
    assert task.log(2000, 0).reward.sum() / 2000 == pytest.approx(0.781845, abs=0.03)


def test_a_regression_on_the_diabetes_log_finds_its_coefficients():
    task = Diabetes()
    log = task.log(200, 0)
    ahead = log.groupby("episode_id").glucose_now.shift(-1).dropna()
    inputs = log.loc[ahead.index, [*task.state, "action"]].assign(one=1)
    fitted, squares, *_ = np.linalg.lstsq(inputs, ahead)
    assert fitted[:-1] == pytest.approx(COEFFICIENTS, abs=0.15)
    assert (fitted[-1], np.sqrt(squares[0] / len(ahead))) == pytest.approx(
        (INTERCEPT, 10), rel=0.03
    )


@pytest.mark.parametrize(
    ("task", "gain"),
    [(Diabetes(rollouts=3000), 8), (CartPole(2, rollouts=1000), 6), (Shifting(rollouts=2000), 10)],
    ids=type,
)
@pytest.mark.slow
def test_rollouts_agree_with_the_log_and_the_target_is_better(task, gain):
    logged = task.true_value(task.logging_policy)
    log = task.log(500, 0)
    returns = (log.reward * task.gamma**log.step).groupby(log.episode_id).sum()
    assert returns.mean() == pytest.approx(logged, abs=4 * returns.sem())
    assert task.true_value() > logged + gain
    assert task.log(2, 5).equals(task.log(2, 5))
