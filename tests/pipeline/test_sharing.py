"""Work that is shared between policies, segments and outcomes changes none of their numbers."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from business_logs import offers, visits
from large_logs import as_large

import d2ope
from d2ope.core.settings import Settings
from d2ope.core.whole import Address
from d2ope.nuisance.features.basis import BasisLearner
from d2ope.nuisance.fqe import FittedQEvaluation
from d2ope.nuisance.omega import MinimaxOmega
from d2ope.nuisance.propensities.behaviour import LoggingPolicyLearner
from d2ope.nuisance.tau import MinimaxTau
from d2ope.pipeline import graph
from d2ope.pipeline.runner import ThreadRunner
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

QUICK = {"folds": 2, "repeats": 1}
OTHERS = {"off": "constant:0", "now": "logged", "coin": "uniform", "new": "sql:if(x > 2, 7, 1)"}
RULE = {"rule": "sql:if(x > 0, 1, 0)"}
LOGS = {0: offers(1500), 0.8: visits(150)}


def counted(monkeypatch, owner, method):
    calls, original = [], getattr(owner, method)

    def counting(self, *arguments):
        calls.append(self)
        return original(self, *arguments)

    monkeypatch.setattr(owner, method, counting)
    return calls


@pytest.mark.parametrize("gamma", LOGS)
@pytest.mark.parametrize("kind", ["plain", "no propensities", "large"])
@pytest.mark.slow
def test_a_policy_has_the_same_numbers_alone_and_after_others(monkeypatch, gamma, kind):
    log = LOGS[gamma].drop(columns=["propensity"] * (kind == "no propensities"))
    if kind == "large":
        as_large(monkeypatch, on_disk=False, fit_rows=800)
    alone, among = (
        d2ope.compare(log, policies, "x", gamma, segments="x:0", **QUICK)["rule"]
        for policies in (RULE | {"now": "logged"}, OTHERS | RULE)
    )
    assert (alone.estimates, alone.segments) == (among.estimates, among.segments)
    assert (alone.diagnostics, alone.findings) == (among.diagnostics, among.findings)


def stages_run(log, policies, gamma, **spec):
    calls = Counter()

    class Counting(ThreadRunner):
        def submit(self, stage, *arguments):
            calls[stage.__name__] += 1
            return super().submit(stage, *arguments)

    problem = load_problem(log, LogSpec(state=["x"], **spec), policies, gamma)
    with ThreadPoolExecutor(1) as pool:
        graph.estimate(problem, Settings(**QUICK), Counting(pool))
    return calls, problem


def test_tasks_and_fits_do_not_multiply(monkeypatch):
    one, _ = stages_run(LOGS[0], RULE, 0)
    fits = [
        counted(monkeypatch, learner, "fit")
        for learner in (LoggingPolicyLearner, BasisLearner, FittedQEvaluation)
    ]
    policies = RULE | {"off": "constant:0", "coin": "uniform"}
    many, _ = stages_run(LOGS[0].assign(cost=1.0), policies, 0, segments="x:0", outcomes="cost")
    assert many == one
    # Two folds, and two outcomes. For single decisions all the policies have one Q.
    assert list(map(len, fits)) == [2, 4, 4]


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.slow
def test_an_outcome_borrows_the_reward_s_weights_and_is_still_right(monkeypatch, is_large):
    if is_large:
        as_large(monkeypatch, on_disk=False, fit_rows=2000)
    log = visits(400).assign(cost=lambda log: 3 * log.action + log.x**2)
    asked = {"policies": {"on": "constant:1"}, "state": "x", "gamma": 0.8, **QUICK}
    alone, as_reward = d2ope.compare(log, **asked), d2ope.compare(log, reward="cost", **asked)
    fits = [counted(monkeypatch, one, "fit") for one in (BasisLearner, MinimaxOmega, MinimaxTau)]

    found = d2ope.compare(log, outcomes="cost", **asked)["on"]

    assert list(map(len, fits)) == [2, 2, 2]
    cost, expected = found.outcomes["cost"], as_reward["on"]
    assert cost.estimate == pytest.approx(expected.estimate, abs=expected.std_error)
    assert cost.std_error == pytest.approx(expected.std_error, rel=0.3)
    assert found.estimate == pytest.approx(alone["on"].estimate, abs=0.1 * found.std_error)


def test_an_outcome_that_depends_on_other_columns_has_its_own_weights():
    rng, log = np.random.default_rng(0), visits(300)
    log = log.assign(z=rng.normal(size=len(log))).assign(cost=lambda log: log.z + log.action)
    asked = {"policies": {"on": "constant:1"}, "state": ["x", "z"], "gamma": 0.8, **QUICK}
    found = d2ope.compare(log, outcomes="cost", **asked)["on"].outcomes["cost"]
    assert found.estimates == d2ope.compare(log, reward="cost", **asked)["on"].estimates


@pytest.mark.slow
def test_each_pass_reads_each_partition_once(monkeypatch):
    as_large(monkeypatch, on_disk=False, fit_rows=800)
    problem = load_problem(visits(600), LogSpec(state=["x"], segments="x:0"), OTHERS, 0.8)
    reads = counted(monkeypatch, Address, "read")
    graph.estimate_in_threads(problem, Settings(**QUICK))
    assert len(problem.whole.partitions) > graph.MOST_WAITING
    assert Counter(map(id, reads)) == dict.fromkeys(map(id, problem.whole.partitions), 2)


def test_a_user_s_q_is_fitted_for_each_policy_even_for_single_decisions():
    seen = []

    class Watching:
        def fit(self, sample, seed):
            seen.append(float(sample.policy[:, 1].mean()))
            return self

        def values(self, sample):
            return np.zeros(sample.policy.shape)

    policies = {"off": "constant:0", "on": "constant:1"}
    d2ope.compare(LOGS[0], policies, "x", 0, q=Watching(), **QUICK)
    assert sorted(seen) == [0, 0, 1, 1]
