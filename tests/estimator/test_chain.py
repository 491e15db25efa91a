"""The chain against the paper's operator, composed literally."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from d2ope.core.transitions import Sample, StateColumn, States
from d2ope.estimator.chain import estimates_by_order, scores_by_order, tau_misfit
from d2ope.estimator.sums import Models, sum_terms, terms
from d2ope.nuisance import Towers

STATES, ACTIONS = 4, 3


class Tables:
    """Arbitrary nuisances. τ has full rank: t[s, a, s0, a0]."""

    def __init__(self, rng):
        self.q = rng.normal(size=(STATES, ACTIONS))
        self.w = rng.exponential(size=(STATES, ACTIONS))
        self.t = rng.normal(size=(STATES, ACTIONS, STATES, ACTIONS))

    def values(self, sample):
        return self.q

    def weights(self, sample):
        return self.w[sample.state, sample.action]

    def towers(self, sample):
        flags = np.eye(STATES * ACTIONS).reshape(STATES, ACTIONS, -1)
        at = sample.state, sample.action
        v_mean = (sample.policy[:, :, None] * flags).sum(axis=1)
        return Towers(self.t[at].reshape(len(sample), -1), flags[at], v_mean)


def tiny_log(rng, rows):
    """The target is stochastic, and every third row terminates."""
    return Sample(
        states=States(np.arange(STATES, dtype=np.float32)[:, None], (StateColumn("x"),)),
        state=rng.integers(STATES, size=rows),
        next_state=rng.integers(STATES, size=rows),
        action=rng.integers(ACTIONS, size=rows),
        reward=rng.normal(size=rows),
        discount=np.where(np.arange(rows) % 3 == 0, 0.0, 0.9),
        propensity=None,
        episode=np.arange(rows),
        step=np.zeros(rows, dtype=int),
        episode_unit=np.arange(rows),
        start=np.array([0, 1, 1, 3]),
        start_episode=None,
        actions=tuple(range(ACTIONS)),
        gamma=0.9,
        policy=rng.dirichlet(np.ones(ACTIONS), STATES),
    )


def td_error(log, q, row):
    ahead = log.policy[log.next_state[row]] @ q[log.next_state[row]]
    return log.reward[row] + log.discount[row] * ahead - q[log.state[row], log.action[row]]


def estimating_function(log, tables, row, debiasing_rows):
    """The paper's ψ at `row`, after the operator of each of `debiasing_rows` in turn."""
    q = tables.q
    for j in debiasing_rows:
        q = q + tables.t[log.state[j], log.action[j]] * td_error(log, q, j)
    start_value = (log.policy * q).sum(axis=1)[log.start].mean()
    return start_value + tables.w[log.state[row], log.action[row]] * td_error(log, q, row)


def block_sums(log, tables, block):
    found = terms(log, Models(tables, tables, tables))
    return sum_terms(found, block, np.zeros_like(log.start), block.max() + 1).with_fixed_starts()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_chain_equals_the_operator_over_all_ordered_tuples_of_distinct_rows(order):
    rng = np.random.default_rng(0)
    log, tables, block = tiny_log(rng, 7), Tables(rng), np.arange(7)
    chain = estimates_by_order(block_sums(log, tables, block), 4)[order - 1]
    tuples = permutations(range(7), order)
    literal = np.mean([estimating_function(log, tables, row, rest) for row, *rest in tuples])
    assert chain == pytest.approx(literal, abs=1e-10)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.lists(st.integers(1, 3), min_size=3, max_size=4))
def test_unequal_blocks_weigh_every_tuple_of_rows_alike(seed, sizes):
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    log, tables = tiny_log(rng, len(block)), Tables(rng)
    chain = estimates_by_order(block_sums(log, tables, block), 3)
    for order in (2, 3):
        added = [
            estimating_function(log, tables, row, rest)
            - estimating_function(log, tables, row, rest[1:])
            for row, *rest in permutations(range(len(log)), order)
            if len(set(block[[row, *rest]])) == order
        ]
        assert chain[order - 1] - chain[order - 2] == pytest.approx(np.mean(added), abs=1e-10)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_a_score_is_the_slope_of_the_estimate_in_that_rows_weight(order):
    rng = np.random.default_rng(1)
    log, tables = tiny_log(rng, 9), Tables(rng)
    found = terms(log, Models(tables, tables, tables))

    def plug_in(share):
        share = share / share.sum()
        theta = np.zeros(STATES * ACTIONS)
        for _ in range(order - 1):
            theta = theta + (share * (found.delta - found.g @ theta)) @ found.u
        return found.start_v.mean(axis=0) @ theta + share @ (
            found.w * (found.delta - found.g @ theta)
        )

    slopes = [(plug_in(1 + 1e-6 * e) - plug_in(1 - 1e-6 * e)) / 2e-6 for e in np.eye(9)]
    scores = sum(scores_by_order(block_sums(log, tables, np.arange(9)), 5))
    assert scores[order - 1] == pytest.approx(slopes, abs=1e-6)


def test_misfit_is_the_mean_trace_over_pairs_of_distinct_rows():
    rng = np.random.default_rng(2)
    log, tables = tiny_log(rng, 6), Tables(rng)
    found, width = terms(log, Models(tables, tables, tables)), STATES * ACTIONS
    m = [np.eye(width) - np.outer(u, g) for u, g in zip(found.u, found.g, strict=True)]
    naive = np.mean([np.trace(a.T @ b) for a, b in permutations(m, 2)]) / width
    assert tau_misfit(block_sums(log, tables, np.arange(6))) == pytest.approx(naive)


def test_a_weight_of_two_counts_as_the_row_or_the_start_twice():
    rng = np.random.default_rng(3)
    log, tables, block = tiny_log(rng, 8), Tables(rng), np.arange(8) % 4
    rows, starts = np.array([*range(8), 2, 5]), np.array([0, 1, 2, 3, 3])
    found = terms(log, Models(tables, tables, tables))
    weighted = found._replace(weight=np.bincount(rows), start_weight=np.bincount(starts))
    twice = found._make(
        part[starts if name.startswith("start") else rows] for name, part in found._asdict().items()
    )
    one, other = (
        sum_terms(weighted, block, np.arange(4), 4),
        sum_terms(twice, block[rows], starts, 4),
    )
    assert estimates_by_order(one, 4) == pytest.approx(estimates_by_order(other, 4), abs=1e-10)
    assert sum(scores_by_order(one, 4)) == pytest.approx(sum(scores_by_order(other, 4)), abs=1e-10)
