"""Lifts and decisions, on the circle with its exact nuisances."""

from dataclasses import replace

import numpy as np
import pytest
from exact import tabular_sample, valued
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, t

from d2ope.core.results import Finding
from d2ope.core.settings import Settings
from d2ope.decisions.decision import decide
from d2ope.decisions.lifts import Pair, compare
from d2ope.decisions.more_data import Narrowing, data_factor
from d2ope.decisions.simultaneous import joint_critical_value
from d2ope.diagnostics.positivity import PositivitySensitivity
from d2ope.estimator.influence import Influence
from d2ope.estimator.order import Blend, Choice, blend
from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import Circle
from d2ope.study.simulators.tabular import TabularTask

CIRCLE = Circle()


def towards_target(share):
    return TabularTask(CIRCLE.tables, share * CIRCLE.target_table + (1 - share) * 0.5, 50)


def concluded(task, seed=0, name="new", shift=0.0):
    sample = tabular_sample(task, 30, 30, seed, fixed_starts=True)
    exact = TabularNuisances.exact(task, np.full((3, 2), 1 / 6))
    sample = replace(sample, reward=sample.reward + shift)
    return valued(sample, replace(exact, q=exact.q + 20 * shift), name=name)


def lift(candidate, baseline, margin=0.0):
    return compare([Pair(candidate, baseline)], Settings(), margin)[0]


@pytest.mark.slow
def test_the_lift_and_the_relative_lift_cover_about_as_often_as_they_claim():
    new, old = towards_target(1.0), towards_target(0.5)
    truth = new.true_value() - old.true_value()
    found = [lift(concluded(new, seed), concluded(old, seed)) for seed in range(200)]
    assert 0.91 <= np.mean([one.lower <= truth <= one.upper for one in found]) <= 0.99
    ratio = truth / old.true_value()
    assert 0.91 <= np.mean([f.relative_lower <= ratio <= f.relative_upper for f in found]) <= 0.99
    spread = np.std([one.estimate for one in found])
    assert np.median([one.std_error for one in found]) == pytest.approx(spread, rel=0.2)


def test_the_noise_that_similar_policies_share_cancels():
    new, old = concluded(towards_target(1.0)), concluded(towards_target(0.95))
    assert 0 < lift(new, old).std_error < 0.1 * np.hypot(new.result.std_error, old.result.std_error)


def test_a_lift_is_the_difference_of_the_values_that_are_reported():
    pairs = [[concluded(towards_target(share), seed) for share in (1, 0.5)] for seed in range(10)]
    agree = [lift(a, b).estimate == a.result.estimate - b.result.estimate for a, b in pairs]
    # The difference alone may seem to show a bias, by chance.
    assert np.mean(agree) >= 0.7


def test_a_bias_that_shows_only_in_the_difference_is_debiased_there():
    new, old = concluded(towards_target(1.0)), concluded(towards_target(0.99))
    sound, bias = lift(new, old), 0.2 * new.result.std_error
    by_order = replace(new.by_order, estimates=new.by_order.estimates.copy())
    by_order.estimates[0] += bias
    biased = replace(new, by_order=by_order, blend=blend(by_order, 1, "auto"))
    assert biased.blend.choice.order == 1
    assert biased.blend.estimate - new.blend.estimate > 2 * sound.std_error
    assert lift(biased, old).estimate == pytest.approx(sound.estimate, abs=sound.std_error)


def test_swapping_the_sides_turns_the_lift_round():
    new, old = concluded(towards_target(1.0)), concluded(towards_target(0.0), name="old")
    up, down = lift(new, old), lift(old, new)
    assert (up.lower, up.estimate, up.upper) == (-down.upper, -down.estimate, -down.lower)
    assert (up.decision, down.decision) == ("better", "worse")
    assert up.message.startswith("new is better than old: the lift is +3.")


@pytest.mark.parametrize(("shift", "is_given"), [(0.0, True), (-1 / 3, False), (-1.0, True)])
def test_the_relative_lift_divides_by_the_size_of_a_baseline_that_is_clear_of_zero(shift, is_given):
    new, old = (concluded(towards_target(share), shift=shift) for share in (1.0, 0.0))
    found = lift(new, old)
    if is_given:
        assert found.relative == pytest.approx(found.estimate / abs(old.result.estimate), rel=0.01)
        assert 0 < found.relative_lower < found.relative < found.relative_upper
    else:
        assert (found.relative, found.relative_lower, found.relative_upper) == (None, None, None)


def test_an_unreliable_side_allows_no_decision():
    new, old = concluded(towards_target(1.0)), concluded(towards_target(0.0), name="old")
    doubted = replace(old.result, findings=(Finding("code", "unreliable", "Thin."),))
    found = lift(new, replace(old, result=doubted))
    assert (found.decision, found.verdict, found.lower > 0) == ("no_decision", "unreliable", True)
    assert "the value of old is unreliable" in found.message


@pytest.mark.parametrize(
    ("ours", "theirs", "decision", "verdict"),
    [
        (0.001, 0, "better", "ok"),
        (0.05, 0, "better", "caution"),
        (0, 0.05, "better", "caution"),
        (0.5, 0, "no_decision", "unreliable"),
        (0.5, 0.5, "better", "ok"),
    ],
)
def test_untried_decisions_count_by_what_they_could_change(ours, theirs, decision, verdict):
    new, old = (
        replace(
            concluded(towards_target(share)), positivity=PositivitySensitivity({1: untried}, 10, 20)
        )
        for share, untried in ((1.0, ours), (0.0, theirs))
    )
    found = lift(new, old)
    assert (found.decision, found.verdict) == (decision, verdict)
    assert ("chiefly action 1" in found.message) == (verdict != "ok")


@pytest.mark.parametrize(
    ("lower", "upper", "margin", "decision"),
    [
        (0.1, 2, 0, "better"),
        (0.1, 2, 5, "better"),
        (-1, 2, 0, "cannot_tell"),
        (-1, 2, 1.5, "no_worse"),
        (-1, -0.5, 1.5, "no_worse"),
        (-2, -0.5, 1.5, "worse"),
        (-2, 1, 1.5, "cannot_tell"),
        (0, 0, 0, "no_worse"),
    ],
)
def test_decisions(lower, upper, margin, decision):
    assert decide(lower, upper, margin, "caution") == decision


def narrowing(sampling=1.0, of_fits=0.0, bias_left=0.0, freedom=1e9, **settings):
    influence = Influence(np.array([sampling]), np.array([of_fits]), freedom)
    found = Blend(0.0, influence, 1, Choice(1, bias_left, contracts=True))
    return Narrowing(found, t.ppf(0.975, freedom), Settings(**settings), 1000)


@given(st.floats(0.3, 1.9), st.sampled_from([-1, 1]))
def test_the_data_asked_for_would_decide_four_times_in_five(size, sign):
    factor = data_factor(sign * size, 0.0, narrowing())
    assert norm.cdf(size * factor**0.5 - 1.96) == pytest.approx(0.8, abs=1e-3)


def test_noise_shrinks_with_more_data_and_a_bias_that_was_left_does_not():
    plain = data_factor(0.7, 0.0, narrowing())
    assert data_factor(0.7, 0.0, narrowing(0.0, 1.0, repeats=3)) == pytest.approx(plain)
    # Left to itself, the larger log is split twice where this one was split three times.
    assert data_factor(0.7, 0.0, narrowing(0.0, 1.0)) == pytest.approx(plain * (1 + 1 / 2 - 1 / 3))
    assert data_factor(0.7, 0.0, narrowing(bias_left=0.35)) == pytest.approx(4 * plain)
    # Twenty clusters widen the interval now, and the larger log will have more.
    assert data_factor(0.7, 0.0, narrowing(freedom=19)) == pytest.approx(plain, rel=0.01)


def test_no_amount_of_data_is_asked_for_where_none_would_do():
    assert data_factor(0.0, 0.0, narrowing()) is None
    assert data_factor(1.0, 0.0, narrowing(bias_left=1.0)) is None


def test_the_joint_critical_value_against_known_cases():
    apart, same = np.eye(5), np.ones((4, 5))
    sidak = norm.ppf((1 + 0.95 ** (1 / 5)) / 2)
    assert joint_critical_value(apart, 0.95, 1e6) == pytest.approx(sidak, abs=0.015)
    assert joint_critical_value([*same, np.zeros(5)], 0.95, 19) == t.ppf(0.975, 19)
    assert joint_critical_value([np.zeros(5)], 0.95, 19) == t.ppf(0.975, 19)
    # Dunnett's table: three treatments against one control, two-sided, 20 degrees of freedom.
    against_control = np.eye(4)[1:] - np.eye(4)[0]
    assert joint_critical_value(against_control, 0.95, 20) == pytest.approx(2.54, abs=0.02)


@given(st.permutations(range(4)))
def test_the_order_of_the_candidates_does_not_matter(order):
    scores = np.random.default_rng(0).normal(size=(4, 8))
    assert joint_critical_value(scores[order], 0.9, 7) == joint_critical_value(scores, 0.9, 7)
