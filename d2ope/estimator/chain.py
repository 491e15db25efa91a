"""Deep debiasing (Shi et al., 2021, section 3.2) as a chain of small matrices.

With d = u δ, M = I - u gᵀ and h = E_G v̄ - w g, the paper's operator for one row maps
Q + vᵀθ to Q + vᵀ(d + Mθ). So each order adds to the last the mean of hᵀ M … M d, with every
factor taken from a different block.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from d2ope.estimator.sums import Sums
from d2ope.util.arrays import Flags, Floats

MAX_BLOCKS = 10


def estimates_by_order(blocks: Sums, orders: int) -> Floats:
    """η(1) to η(`orders`). There must be at least that many blocks."""
    first = plug_in(blocks) + blocks.w_delta.sum() / blocks.weight.sum()
    estimates: Floats = first + np.cumsum([0.0, *u_statistics(blocks, orders - 1)])
    return estimates


def plug_in(sums: Sums) -> float:
    """E_G Q̄, the estimate from Q alone."""
    return float(sums.start_value.sum() / sums.start_weight.sum())


def u_statistics(blocks: Sums, count: int) -> list[float]:
    """η(m + 1) - η(m) for m = 1 to `count`: the mean of hᵀ M … M d, with m - 1 factors M.

    Each is a complete U-statistic over ordered tuples of m + 1 distinct blocks, and a tuple counts
    by the product of its blocks' weights.
    """
    member, tails, sizes = _tails(blocks, count)
    corrections = []
    for length in range(1, count + 1):
        chosen = member.sum(axis=1) == length
        outside = ~member[chosen].T
        tail, size = outside @ tails[chosen], outside @ sizes[chosen]
        at_starts = np.sum(blocks.start_v * tail) / (blocks.start_weight @ size)
        corrections.append(float(at_starts - np.sum(blocks.w_g * tail) / (blocks.weight @ size)))
    return corrections


def debiasing_operator(blocks: Sums, block: int, thetas: Floats) -> Floats:
    """Mθ = θ - u gᵀθ, summed over the block's rows, for each row θ of `thetas`.

    The paper's operator takes Q + vᵀθ to Q + vᵀ(d + Mθ). This is its linear part. The constant
    part, d = u δ, is the last factor of every chain.
    """
    moved: Floats = blocks.weight[block] * thetas - thetas @ blocks.u_g[block].T
    return moved


def _tails(blocks: Sums, longest: int) -> tuple[Flags, Floats, Floats]:
    """For each subset of the blocks: its members, the sum of M … M d over its orderings, and the
    sum of the products of weights that go with them.
    """
    number, width = blocks.u_delta.shape
    subsets = np.arange(1 << number)
    member = (subsets[:, None] >> np.arange(number) & 1).astype(bool)
    tails, sizes = np.zeros((len(subsets), width)), np.zeros(len(subsets))
    tails[1 << np.arange(number)], sizes[1 << np.arange(number)] = blocks.u_delta, blocks.weight
    for length in range(1, longest):
        is_as_long = member.sum(axis=1) == length
        for block in range(number):
            others = subsets[is_as_long & ~member[:, block]]
            longer = others | 1 << block
            tails[longer] += debiasing_operator(blocks, block, tails[others])
            sizes[longer] += blocks.weight[block] * sizes[others]
    return member, tails, sizes


def q_corrections(clusters: Sums, orders: int) -> tuple[Floats, Floats]:
    """θ such that Q + vᵀθ is the debiased Q of each order, and each cluster's part in its error.

    The shapes are (`orders`, width) and (`orders`, clusters, width). Order 1 leaves Q as it is.
    """
    member, tails, sizes = _tails(clusters.merged(MAX_BLOCKS), orders - 1)
    m = _mean_m(clusters)
    thetas, scores = np.zeros((orders, len(m))), np.zeros((orders, *clusters.u_delta.shape))
    smooth = np.zeros(len(m))
    for length in range(1, orders):
        chosen = member.sum(axis=1) == length
        thetas[length] = thetas[length - 1] + tails[chosen].sum(axis=0) / sizes[chosen].sum()
        own = influence_on_mean(clusters.u_delta - clusters.u_g @ smooth, clusters.weight)
        scores[length] = own + scores[length - 1] @ m.T
        smooth = clusters.u_delta.sum(axis=0) / clusters.weight.sum() + m @ smooth
    return thetas, scores


def _mean_m(sums: Sums) -> Floats:
    m: Floats = np.eye(sums.u_g.shape[1]) - sums.u_g.sum(axis=0) / sums.weight.sum()
    return m


def chain_powers(sums: Sums, count: int) -> tuple[Floats, Floats]:
    """hᵀMᵃ and Mᵃd at the fold's means, for a from 0 to `count` - 1."""
    rows, m = sums.weight.sum(), _mean_m(sums)
    left, right = np.zeros((2, count, len(m)))
    h = sums.start_v.sum(axis=0) / sums.start_weight.sum() - sums.w_g.sum(axis=0) / rows
    d = sums.u_delta.sum(axis=0) / rows
    for power in range(count):
        left[power], right[power] = h, d
        h, d = h @ m, m @ d
    return left, right


def scores_by_order(clusters: Sums, orders: int) -> tuple[Floats, Floats]:
    """Each cluster's part in the error of η, through its starts and through its rows.

    Both have shape (`orders`, clusters). With θ = Σ Mᵃd and κ = Σ hᵀMᵃ over a ≤ m - 2, a row's
    score at order m is

        ψ = w (δ - gᵀθ) + (uᵀκ) δ - Σ over a + c ≤ m - 3 of (hᵀMᵃu)(gᵀMᶜd)

    and a start's is Q̄ + v̄ᵀθ. The paper keeps only the first term of ψ.
    """
    left, right = chain_powers(clusters, orders)
    crossed = left @ clusters.u_g @ right.T
    depth = np.add.outer(np.arange(orders), np.arange(orders))
    starts, rows = [], []
    for order in range(1, orders + 1):
        theta, kappa = right[: order - 1].sum(axis=0), left[: order - 1].sum(axis=0)
        psi = clusters.w_delta - clusters.w_g @ theta + clusters.u_delta @ kappa
        psi = psi - crossed[:, depth <= order - 3].sum(axis=1)
        rows.append(influence_on_mean(psi, clusters.weight))
        starts.append(
            influence_on_mean(
                clusters.start_value + clusters.start_v @ theta, clusters.start_weight
            )
        )
    return np.array(starts), np.array(rows)


def tau_misfit(blocks: Sums) -> float:
    """τ's minimax loss ‖M‖² for each unit of width, from pairs of distinct blocks.

    It is 0 for an exact τ and 1 for τ = 0. The norm of the mean would be mostly noise.
    """
    width = blocks.u_g.shape[1]
    m = blocks.weight[:, None, None] * np.eye(width) - blocks.u_g
    pairs = blocks.weight.sum() ** 2 - np.sum(blocks.weight**2)
    return float((np.sum(m.sum(axis=0) ** 2) - np.sum(m**2)) / pairs / width)


def imbalance_over_noise(folds: Sequence[Sums]) -> float:
    """How much of h is real: about 1 where w balances v, and more where it does not.

    Each direction counts by the noise that it would let into the estimate.
    """
    seen = expected = 0.0
    for sums in folds:
        h = chain_powers(sums, 1)[0][0]
        h_noise = influence_on_mean(sums.start_v, sums.start_weight) - influence_on_mean(
            sums.w_g, sums.weight
        )
        d_noise = influence_on_mean(sums.u_delta, sums.weight)
        seen += np.sum((d_noise @ h) ** 2)
        expected += np.sum((d_noise @ h_noise.T) ** 2) * len(sums.weight) / (len(sums.weight) - 1)
    return float(seen / expected) if expected > 0 else 0.0


def imbalance_left(clusters: Sums, order: int) -> tuple[float, float]:
    """‖hᵀM^(order - 1)‖², and how much of that the noise in h would explain."""
    noise = influence_on_mean(clusters.start_v, clusters.start_weight) - influence_on_mean(
        clusters.w_g, clusters.weight
    )
    noise = noise @ np.linalg.matrix_power(_mean_m(clusters), order - 1)
    left = chain_powers(clusters, order)[0][-1]
    return float(left @ left), float(np.sum(noise**2) * len(noise) / (len(noise) - 1))


def influence_on_mean(totals: Floats, weights: Floats) -> Floats:
    """Each cluster's part in the error of a mean: (its total - its weight * mean) / Σ weight."""
    mean = totals.sum(axis=0) / weights.sum()
    centred: Floats = (totals - np.multiply.outer(weights, mean)) / weights.sum()
    return centred
