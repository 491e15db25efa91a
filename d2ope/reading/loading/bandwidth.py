"""How much noise a policy's continuous action gets. Rewards play no part in the choice."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from d2ope.core.action_range import ActionRange, truncated_normal_density
from d2ope.core.partition import Partition
from d2ope.core.totals import Totals
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.util.arrays import Floats

# In standard deviations of the logged action. More noise would leave little of the policy.
CHOICES = np.geomspace(0.05, 0.5, 14)
LEAST_EFFECTIVE_ROWS = 500
# Over many steps the ratios' noise builds up, so there they must keep this share of the rows.
LEAST_SHARE_IN_SEQUENCE = 0.25
# As a share of the range. Past it, rounding swallows the differences that give the probabilities.
MOST_BANDWIDTH = 1000


def with_bandwidth(
    totals: Totals, sample: Partition, given: float | Literal["auto"] | None
) -> Totals:
    """`sample` is the log, or a fair sample of it."""
    log = sample.transitions(totals)
    if given is None or log.action_range is None:
        return totals
    if given != "auto":
        return replace(totals, bandwidth=_checked(given, log.action_range))
    aims = [table.probabilities[log.state, 0] for table in sample.policies.values() if table]
    needed = [
        _smallest_sound(
            log.with_only(rows, rows[:0]), aim[rows], totals.transitions * len(rows) / len(log)
        )
        for aim in aims
        if len(rows := np.flatnonzero(~np.isnan(aim)))
    ]
    return replace(totals, bandwidth=max([log.action_range.resolution, *needed]))


def _checked(bandwidth: float, action_range: ActionRange) -> float:
    step, share = action_range.resolution * action_range.span, bandwidth / action_range.span
    if bandwidth < 0.99 * step:
        raise InputError(
            f"`bandwidth` is {bandwidth:g}, and the logged actions lie about {step:.3g} apart. It "
            'is in the action\'s own unit: make it at least that, or set it to "auto".'
        )
    if share > MOST_BANDWIDTH:
        raise InputError(
            f"`bandwidth` is {bandwidth:g}, and the logged actions span only "
            f'{action_range.span:.3g}. It is in the action\'s own unit: lower it, or use "auto".'
        )
    return share


def _smallest_sound(log: Transitions, aim: Floats, transitions: float) -> float:
    """The first bandwidth that keeps enough effective rows, or else the one that keeps most."""
    assert log.position is not None
    choices = CHOICES * log.position.std()
    enough = max(LEAST_EFFECTIVE_ROWS, transitions**0.75) / transitions
    enough = max(enough, LEAST_SHARE_IN_SEQUENCE if log.gamma else 0.0)
    shares = np.array([_effective_share(log, aim, bandwidth) for bandwidth in choices])
    return float(choices[np.argmax(np.minimum(shares, enough))])


def _effective_share(log: Transitions, aim: Floats, bandwidth: float) -> float:
    """The share of rows that stay effective. With no densities, the log's is taken as flat."""
    assert log.position is not None
    assert log.action_range is not None
    ratio = truncated_normal_density(log.position, aim, bandwidth) * log.row_weights
    ratio *= log.action < log.action_range.bins
    ratio /= 1 if log.propensity is None else log.propensity
    return float(ratio.mean() ** 2 / (np.mean(ratio**2) or 1.0))
