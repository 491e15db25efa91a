"""The one pass over held-out rows. Everything after it works on these sums, which add up.

For row j, with f̄ the mean of f over the target's actions:

    δ = r + γ Q̄(s') - Q(x)        g = v(x) - γ v̄(s')
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from d2ope.core.transitions import Sample
from d2ope.errors import InputError
from d2ope.nuisance import OmegaModel, QModel, TauModel
from d2ope.util.arrays import Floats, Ints, sum_by


class Extent(NamedTuple):
    """The rewards' stated range, and how far the models range over their training rows."""

    reward: tuple[float, float]
    q: tuple[float, float]
    ahead: tuple[float, float]
    start: tuple[float, float]
    heaviest: float


class Traits(NamedTuple):
    """What the conclusion needs to know of how a fold's models were fitted.

    Attributes:
        shared_features: How many features Q and the weights were both fitted on.
        extent: Given where a finite-sample bound is wanted.
    """

    q_unsettled: float = 0.0
    shared_features: int = 0
    propensity_misfit: float = 0.0
    extent: Extent | None = None


@dataclass(frozen=True)
class Models:
    """One fold's nuisances. `targeting` gives what to add to Q at each row and Q̄ at each state."""

    q: QModel
    omega: OmegaModel
    tau: TauModel
    targeting: Callable[[Sample], tuple[Floats, Floats]] | None = None
    traits: Traits = field(default_factory=Traits)


class Terms(NamedTuple):
    """Q̄ (before and after targeting) and v̄ at each start, and the rest at each row.

    Attributes:
        ahead: γ Q̄(s').
    """

    start_fqe: Floats
    start_value: Floats
    start_v: Floats
    q: Floats
    ahead: Floats
    delta: Floats
    w: Floats
    u: Floats
    g: Floats


@dataclass(frozen=True)
class Sums:
    """Sums of the named products. The first axis runs over groups or blocks."""

    starts: Floats
    start_value: Floats
    start_v: Floats
    rows: Floats
    w_delta: Floats
    w_g: Floats
    u_delta: Floats
    u_g: Floats

    def __add__(self, other: Sums) -> Sums:
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def merged(self, count: int) -> Sums:
        """Deal the groups into at most `count` larger ones."""
        parts = [getattr(self, f.name) for f in fields(self)]
        kept = range(min(count, len(self.rows)))
        return Sums(*(np.array([part[i::count].sum(axis=0) for i in kept]) for part in parts))

    def with_fixed_starts(self) -> Sums:
        """Give every group the mean over all starts, in proportion to its rows."""
        scale = self.rows / self.starts.sum()
        value, v = self.start_value.sum() * scale, np.outer(scale, self.start_v.sum(axis=0))
        return Sums(self.rows, value, v, self.rows, self.w_delta, self.w_g, self.u_delta, self.u_g)


def terms(sample: Sample, models: Models) -> Terms:
    rows, (states, actions) = len(sample), sample.policy.shape
    q = _checked("Q", models.q.values(sample), (states, actions))
    w = _checked("ω", models.omega.weights(sample), (rows,))
    towers = models.tau.towers(sample)
    width = np.shape(towers.v_mean)[-1]
    u, v = (_checked("τ", tower, (rows, width)) for tower in (towers.u, towers.v))
    v_mean = _checked("τ", towers.v_mean, (states, width))
    plain = (sample.policy * q).sum(axis=1)
    at_rows, at_states = models.targeting(sample) if models.targeting else (0.0, 0.0)
    value, taken = plain + at_states, q[sample.state, sample.action] + at_rows
    return Terms(
        start_fqe=plain[sample.start],
        start_value=value[sample.start],
        start_v=v_mean[sample.start],
        q=taken,
        ahead=sample.discount * value[sample.next_state],
        delta=sample.td_error(taken, value),
        w=w,
        u=u,
        g=v - sample.discount[:, None] * v_mean[sample.next_state],
    )


def sum_terms(terms: Terms, row_group: Ints, start_group: Ints, groups: int) -> Sums:
    width = terms.u.shape[1]
    start_v, w_g, u_delta = np.zeros((3, groups, width))
    u_g = np.zeros((groups, width, width))
    for group in np.unique(row_group):
        rows = np.flatnonzero(row_group == group)
        u, g = terms.u[rows], terms.g[rows]
        w_g[group], u_delta[group], u_g[group] = terms.w[rows] @ g, terms.delta[rows] @ u, u.T @ g
    for group in np.unique(start_group):
        start_v[group] = terms.start_v[start_group == group].sum(axis=0)
    return Sums(
        starts=np.bincount(start_group, minlength=groups).astype(float),
        start_value=sum_by(start_group, terms.start_value, groups),
        start_v=start_v,
        rows=np.bincount(row_group, minlength=groups).astype(float),
        w_delta=sum_by(row_group, terms.w * terms.delta, groups),
        w_g=w_g,
        u_delta=u_delta,
        u_g=u_g,
    )


def _checked(name: str, output: Floats, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(output, dtype=np.float64)
    if array.shape != shape:
        raise InputError(f"The model of {name} gave shape {array.shape}. It must give {shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"The model of {name} gave NaN or infinity. It must give finite numbers.")
    return array
