"""The one pass over held-out rows. Everything after it works on these sums, which add up.

For row j, with f̄ the mean of f over the target's actions:

    δ = r + γ Q̄(s') - Q(x)        g = v(x) - γ v̄(s')
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from d2ope.core.target import Target, target_mean
from d2ope.core.transitions import Sample
from d2ope.errors import InputError
from d2ope.nuisance import OmegaModel, QModel, TauModel
from d2ope.nuisance.fit_diagnostics import FitDiagnostics, combined
from d2ope.nuisance.moments import Moments, Parts
from d2ope.nuisance.protocols import HasLinearPart, Targetable, reported_by
from d2ope.util.arrays import Floats, Ints, sum_by


@dataclass(frozen=True)
class Models:
    """One fold's nuisances. `targeting` gives what to add to Q at each row and Q̄ at each state.

    Attributes:
        borrows: Whether ω and τ are those of the main reward, with which they are solved.
    """

    q: QModel
    omega: OmegaModel
    tau: TauModel
    targeting: Callable[[Sample], tuple[Floats, Floats]] | None = None
    borrows: bool = False

    @property
    def fit_diagnostics(self) -> FitDiagnostics:
        return combined(reported_by(self.q), reported_by(self.omega))

    @classmethod
    def of(cls, q: QModel, omega: OmegaModel, tau: TauModel) -> Models:
        """The fitted models, whose linear parts are yet to be solved."""
        return cls(q, omega, tau, q.targeting(omega) if isinstance(q, Targetable) else None)

    @classmethod
    def of_each(
        cls,
        q: Mapping[Target, QModel],
        omega: Mapping[Target, OmegaModel],
        tau: Mapping[Target, TauModel],
    ) -> dict[Target, Models]:
        """A segment takes the Q of its whole."""
        models = {}
        for target in omega:
            is_shared = all(fits[target] is fits[target.in_reward] for fits in (omega, tau))
            own = cls.of(q[target.overall], omega[target], tau[target])
            models[target] = replace(own, borrows=is_shared and target.outcome is not None)
        return models

    @property
    def linear_parts(self) -> dict[str, HasLinearPart]:
        own = {"q": self.q, "targeting": self.targeting} if self.borrows else vars(self)
        return {name: one for name, one in own.items() if isinstance(one, HasLinearPart)}

    def borrowing_from(self, of_reward: Models) -> Models:
        return replace(self, omega=of_reward.omega, tau=of_reward.tau) if self.borrows else self

    def moments(self, sample: Sample, parts: Parts) -> dict[str, Moments]:
        return {name: model.moments(sample, parts) for name, model in self.linear_parts.items()}

    def solved(self, moments: Mapping[str, Moments]) -> Models:
        return replace(
            self, **{name: vars(self)[name].solved(own) for name, own in moments.items()}
        )


class Terms(NamedTuple):
    """Q̄ (before and after targeting) and v̄ at each start, and the rest at each row.

    Attributes:
        ahead: γ Q̄(s').
        weight: A row's part in every mean, and `start_weight` a start's.
    """

    start_weight: Floats
    start_fqe: Floats
    start_value: Floats
    start_v: Floats
    weight: Floats
    q: Floats
    ahead: Floats
    delta: Floats
    w: Floats
    u: Floats
    g: Floats


@dataclass(frozen=True)
class Sums:
    """Weighted sums of the named products. The first axis runs over clusters or blocks.

    `weight` and `start_weight` are what a mean divides by. The count of rows is a diagnostic.
    """

    start_weight: Floats
    start_value: Floats
    start_v: Floats
    weight: Floats
    w_delta: Floats
    w_g: Floats
    u_delta: Floats
    u_g: Floats

    def __add__(self, other: Sums) -> Sums:
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def merged(self, count: int) -> Sums:
        """Merge the clusters into at most `count` blocks."""
        parts = [getattr(self, f.name) for f in fields(self)]
        kept = range(min(count, len(self.weight)))
        return Sums(*(np.array([part[i::count].sum(axis=0) for i in kept]) for part in parts))

    def with_fixed_starts(self) -> Sums:
        """Give every cluster the mean over all starts, in proportion to its weight."""
        scale = self.weight / self.start_weight.sum()
        value, v = self.start_value.sum() * scale, np.outer(scale, self.start_v.sum(axis=0))
        return Sums(
            self.weight, value, v, self.weight, self.w_delta, self.w_g, self.u_delta, self.u_g
        )


def terms(sample: Sample, models: Models) -> Terms:
    rows, (states, actions) = len(sample), sample.policy.shape
    q = _checked("Q", models.q.values(sample), (states, actions))
    w = _checked("ω", models.omega.weights(sample), (rows,))
    towers = models.tau.towers(sample)
    width = np.shape(towers.v_mean)[-1]
    u, v = (_checked("τ", tower, (rows, width)) for tower in (towers.u, towers.v))
    v_mean = _checked("τ", towers.v_mean, (states, width))
    plain = target_mean(sample, q)
    at_rows, at_states = models.targeting(sample) if models.targeting else (0.0, 0.0)
    value, taken = plain + at_states, q[sample.state, sample.action] + at_rows
    return Terms(
        start_weight=sample.start_weights,
        start_fqe=plain[sample.start],
        start_value=value[sample.start],
        start_v=v_mean[sample.start],
        weight=sample.row_weights,
        q=taken,
        ahead=sample.discount * value[sample.next_state],
        delta=sample.td_error(taken, value),
        w=w,
        u=u,
        g=v - sample.discount[:, None] * v_mean[sample.next_state],
    )


def sum_terms(terms: Terms, row_cluster: Ints, start_cluster: Ints, clusters: int) -> Sums:
    width, w = terms.u.shape[1], terms.weight * terms.w
    start_v, w_g, u_delta = np.zeros((3, clusters, width))
    u_g = np.zeros((clusters, width, width))
    for cluster, rows in _by_cluster(row_cluster):
        u, g = terms.weight[rows, None] * terms.u[rows], terms.g[rows]
        w_g[cluster], u_delta[cluster], u_g[cluster] = w[rows] @ g, terms.delta[rows] @ u, u.T @ g
    for cluster, starts in _by_cluster(start_cluster):
        start_v[cluster] = terms.start_weight[starts] @ terms.start_v[starts]
    return Sums(
        start_weight=sum_by(start_cluster, terms.start_weight, clusters),
        start_value=sum_by(start_cluster, terms.start_weight * terms.start_value, clusters),
        start_v=start_v,
        weight=sum_by(row_cluster, terms.weight, clusters),
        w_delta=sum_by(row_cluster, w * terms.delta, clusters),
        w_g=w_g,
        u_delta=u_delta,
        u_g=u_g,
    )


def _by_cluster(cluster: Ints) -> Iterator[tuple[int, Ints]]:
    order, counts = np.argsort(cluster.astype(np.int16), kind="stable"), np.bincount(cluster)
    ends = counts.cumsum()
    return ((at, order[ends[at] - counts[at] : ends[at]]) for at in np.flatnonzero(counts).tolist())


def _checked(name: str, output: Floats, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(output, dtype=np.float64)
    if array.shape != shape:
        raise InputError(f"The model of {name} gave shape {array.shape}. It must give {shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"The model of {name} gave NaN or infinity. It must give finite numbers.")
    return array
