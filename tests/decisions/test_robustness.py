"""The toy circle, where Q, ω and τ are known exactly."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from exact import infer, tabular_sample

from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import Circle

TRUTH = 10.0757575758
LOGS = 150
CIRCLE = Circle()
EXACT = TabularNuisances.exact(CIRCLE, np.full((3, 2), 1 / 6))
WRONG = {
    "q": EXACT.q + np.array([[2.0, -1.0], [0.5, 3.0], [-2.0, 1.0]]),
    "w": 20 * np.array([[0.4, 1.2], [1.6, 0.6], [1.4, 0.8]]),
    "t": 0.5 * EXACT.t + np.random.default_rng(0).normal(0, 2, EXACT.t.shape),
}


@cache
def results(*wrong, episodes=200, logs=LOGS):
    nuisances = replace(EXACT, **{name: WRONG[name] for name in wrong})
    return [
        infer(tabular_sample(CIRCLE, episodes, 50, seed), nuisances, order=2, seed=seed)
        for seed in range(logs)
    ]


def errors(found, order):
    return np.array([result.by_order[order].estimate - TRUTH for result in found])


def in_monte_carlo_errors(values):
    return abs(values.mean()) / (values.std(ddof=1) / np.sqrt(len(values)))


@pytest.mark.parametrize("order", range(1, 9))
def test_exact_nuisances_are_unbiased_at_every_order(order):
    assert in_monte_carlo_errors(errors(results(), order)) < 3


@pytest.mark.parametrize("wrong", [("w", "t"), ("q", "t"), ("q", "w")])
@pytest.mark.slow
def test_order_two_needs_only_one_exact_nuisance(wrong):
    small, large = errors(results(*wrong), 2), errors(results(*wrong, episodes=3200, logs=15), 2)
    assert in_monte_carlo_errors(small) < 3
    assert np.sqrt(np.mean(large**2)) < 0.45 * np.sqrt(np.mean(small**2))


def test_order_one_stays_biased_when_only_tau_is_exact():
    small, large = (
        errors(results("q", "w"), 1),
        errors(results("q", "w", episodes=3200, logs=15), 1),
    )
    assert in_monte_carlo_errors(small) > 30
    assert large.mean() == pytest.approx(small.mean(), rel=0.1)


@pytest.mark.parametrize("wrong", [(), ("w", "t"), ("q", "t"), ("q", "w")])
def test_order_twos_standard_error_matches_its_spread(wrong):
    reported = np.sqrt(np.mean([result.std_error**2 for result in results(*wrong)]))
    assert reported / errors(results(*wrong), 2).std(ddof=1) == pytest.approx(1, abs=0.18)


def test_the_papers_standard_error_agrees_when_the_nuisances_are_exact():
    # The paper's leaves out the sampling of start states, so they are fixed here.
    found = [infer(tabular_sample(CIRCLE, 200, 50, s, fixed_starts=True), EXACT) for s in range(20)]
    ratios = [result.paper_std_error / result.std_error for result in found]
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


def test_auto_leaves_out_order_one_only_where_it_is_biased():
    misspecified = replace(EXACT, q=WRONG["q"], w=WRONG["w"])
    logs = [tabular_sample(CIRCLE, 200, 50, seed) for seed in range(20)]
    assert np.mean([infer(log, EXACT).diagnostics["lowest_order"] == 1 for log in logs]) >= 0.9
    chosen = [infer(log, misspecified) for log in logs]
    assert min(result.diagnostics["lowest_order"] for result in chosen) == 2
    assert np.mean([result.lower <= TRUTH <= result.upper for result in chosen]) >= 0.85


def test_a_weak_tau_widens_the_interval_by_what_is_left():
    weak = replace(EXACT, q=WRONG["q"], w=WRONG["w"], t=0.15 * EXACT.t)
    found = [infer(tabular_sample(CIRCLE, 400, 50, seed), weak) for seed in range(10)]
    assert np.abs(errors(found, 2)).min() > 4 * max(
        result.by_order[2].std_error for result in found
    )
    assert sum(result.lower <= TRUTH <= result.upper for result in found) >= 9


def test_a_tau_that_overshoots_is_not_ok():
    overshooting = replace(EXACT, q=WRONG["q"], w=WRONG["w"], t=3 * EXACT.t)
    result = infer(tabular_sample(CIRCLE, 400, 50, 0), overshooting)
    assert "poor_tau" in [finding.code for finding in result.findings]


def test_a_chain_that_does_not_contract_is_stopped_and_unreliable():
    backwards = replace(EXACT, q=EXACT.q + 5, w=EXACT.w / 2, t=-0.3 * EXACT.t)
    result = infer(tabular_sample(CIRCLE, 400, 50, 0), backwards)
    assert (result.order, result.verdict) == (2, "unreliable")
    assert result.findings[0].code == "chain_diverges"


@pytest.mark.parametrize("episodes", [1, 3, 6])
@pytest.mark.slow
def test_a_few_long_trajectories_give_an_interval_that_covers(episodes):
    logs = [
        tabular_sample(CIRCLE, episodes, 3000 // episodes, s, fixed_starts=True) for s in range(150)
    ]
    found = [infer(log, EXACT, folds=4) for log in logs]
    assert 0.9 <= np.mean([result.lower <= TRUTH <= result.upper for result in found]) <= 0.99
    assert found[0].diagnostics["degrees_of_freedom"] < 30


def test_sums_do_not_depend_on_how_the_rows_are_parted():
    log, nuisances = tabular_sample(CIRCLE, 60, 20, 0), replace(EXACT, **WRONG)
    whole, parted = infer(log, nuisances), infer(log, nuisances, parts=7)
    assert parted.diagnostics == pytest.approx(whole.diagnostics)
    assert (parted.lower, parted.upper) == pytest.approx((whole.lower, whole.upper))


def test_tau_misfit_is_zero_for_an_exact_tau_and_one_for_none():
    log = tabular_sample(CIRCLE, 2000, 50, 0)
    assert infer(log, EXACT).diagnostics["tau_misfit"] == pytest.approx(0, abs=0.02)
    assert infer(log, replace(EXACT, t=0 * EXACT.t)).diagnostics["tau_misfit"] == pytest.approx(1)
