from dataclasses import replace

import numpy as np
import pytest
from exact import tabular_sample

import d2ope
from d2ope.baselines import importance, pair_network
from d2ope.baselines.coindice import coindice
from d2ope.estimator.sums import Models
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import CartPole, Circle

CIRCLE = Circle()
EXACT = TabularNuisances.exact(CIRCLE, np.full((3, 2), 1 / 6))


def test_importance_sampling_equals_a_loop_over_episodes():
    task = CartPole(temperature=30)
    log = task.log(12, 0)
    assert log.terminated.sum() == 12
    problem = load_problem(
        log, LogSpec(state=task.state), {"p": lambda s: np.tile([0.4, 0.6], (len(s), 1))}, 0.98
    )
    weights, rewards = np.ones((12, 300)), np.zeros((12, 300))
    for i, rows in log.groupby("episode_id"):
        ratios = np.where(rows.action, 0.6, 0.4) / rows.propensity
        weights[i] = np.cumprod(np.pad(ratios, (0, 300 - len(rows)), constant_values=1))
        rewards[i, : len(rows)] = rows.reward * 0.98**rows.step
    paths = importance.trace_paths(problem.samples["p"], problem.log.propensity)
    for normalised, used in ((False, weights), (True, weights / weights.mean(axis=0))):
        returns = (used * rewards).sum(axis=1)
        bound, resampled = (
            importance.bernstein("", paths, normalised, 0.9),
            importance.bootstrap("", paths, normalised, 0.9, 0),
        )
        half = (
            np.sqrt(2 * returns.var(ddof=1) * np.log(40) / 12)
            + 7 * np.ptp(returns) * np.log(40) / 33
        )
        assert (bound.estimate, resampled.estimate, bound.upper - half) == pytest.approx(
            [returns.mean()] * 3
        )
        assert bound.lower < resampled.lower < resampled.estimate < resampled.upper < bound.upper


def test_importance_sampling_refuses_one_trajectory():
    with pytest.raises(d2ope.InputError, match="at least 2 episodes"):
        importance.trace_paths(tabular_sample(CIRCLE, 1, 50, 0), np.full(50, 0.5))


def test_coindice_covers_where_its_features_are_exact():
    def categorical(sample):
        column = replace(sample.states.columns[0], levels=("a", "b", "c"))
        return replace(sample, states=replace(sample.states, columns=(column,)))

    logs = [
        categorical(tabular_sample(CIRCLE, 30, 50, seed, fixed_starts=True)) for seed in range(100)
    ]
    found = [coindice(log, 0.8) for log in logs]
    assert 0.68 <= np.mean([e.lower <= CIRCLE.true_value() <= e.upper for e in found]) <= 0.9


def test_pairs_with_an_exact_tau_remove_the_bias_of_order_one():
    class ExactPairs:
        encoder = staticmethod(lambda states: states.values)

        def __call__(self, origins, visited):
            def cell(points):
                return points[..., 0].long().numpy(), points[..., 2].long().numpy()

            return origins.new_tensor(EXACT.t[(*cell(visited), *cell(origins[:, None]))])

    misspecified = replace(EXACT, q=EXACT.q + 5, w=EXACT.w / 2)
    log = tabular_sample(CIRCLE, 90, 50, 0)
    estimates, _ = pair_network.debias_fold(
        log, log.episode % 3, Models(misspecified, misspecified, misspecified), ExactPairs(), 0
    )
    assert estimates == pytest.approx(CIRCLE.true_value(), abs=0.8)  # Order 1 is 2.5 too high.


def test_every_baseline_joins_the_result_and_estimated_propensities_are_declared():
    names = [
        "drl",
        "mis",
        "pdis_bootstrap",
        "pdis_bernstein",
        "snpdis_bootstrap",
        "snpdis_bernstein",
        "coindice",
        "pair_network",
    ]
    log = CIRCLE.log(30, 0).drop(columns="propensity")
    result = d2ope.evaluate(log, CIRCLE.target, "x0", 0.95, also=names, folds=2, repeats=1)
    found = {e.estimator: e for e in result.estimates}
    assert set(found) == {"debiased", "fqe", *names}
    assert found["drl"].estimate == result.by_order[1].estimate
    for name in ("mis", "pair_network"):
        assert found[name].estimate == pytest.approx(
            CIRCLE.true_value(), abs=3 * found[name].std_error
        )
    assert [finding.code for finding in result.findings] == ["estimated_propensities"]
