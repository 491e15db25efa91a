"""Arms that were drawn for whole groups, such as stores. The groups are then the sample."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.stats import f as f_distribution

from d2ope.core.audit import Excerpt
from d2ope.core.results import Finding, Verdict
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample
from d2ope.diagnostics.clusters import LEAST_RATIO
from d2ope.diagnostics.relations import LikeRows
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.estimator.folds import Split
from d2ope.util.arrays import Floats, Ints
from d2ope.util.contingency import is_fixed_within, joint_codes
from d2ope.util.text import quoted

BY_CHANCE = 0.01
LEAST_SHARE = 0.01
# From this many times the variance, the interval is under half as wide as it should be.
SEVERE_RATIO = 4.0


def unnamed_groups(excerpt: Excerpt, name: str) -> Iterator[Suspicion]:
    """An unused column within whose values the action is fixed, and the rewards go together."""
    log, reward, found = excerpt.log, excerpt.rewards[name], []
    for column in (one for one in excerpt.spare if one.could_group or one.is_time):
        rows = np.flatnonzero((column.codes >= 0) & ~np.isnan(reward))
        group, action = column.codes[rows], log.action[rows]
        if is_fixed_within(group, action) and _has_several_in_two_arms(group, action):
            like = LikeRows.of(log, rows, given_action=True)
            ratio = _variance_ratio(like.linear_residuals(reward[rows]), like, group)
            found.append((ratio, column.name, len(np.unique(group))))
    if found and max(found)[0] >= LEAST_RATIO:
        ratio, chief, groups = max(found)
        message = (
            f"Rows with the same {chief!r} share one action, and their rewards go together. If "
            f"the action was chosen for each {chief!r} as a whole, those {groups:,} groups are the "
            f"sample, and the true standard error is about {ratio**0.5:.1f} times the one given: "
            f"set `unit` to {quoted(chief)}. If it came after the action, take it out of the log."
        )
        severity: Verdict = "unreliable" if ratio >= SEVERE_RATIO else "caution"
        finding = Finding("unnamed_clusters", severity, message)
        yield Suspicion(finding, explains=("unnamed_clusters", "sample_ratio_mismatch"))


def few_groups_findings(sample: Sample, split: Split) -> Iterator[Finding]:
    """One group cannot show how groups differ. Too few to hold any out count many times each."""
    if not len(sample := sample.where_it_acts()):
        return
    unit = sample.episode_unit[sample.episode]
    units, cause = np.count_nonzero(np.bincount(unit)), None
    if split.by_arm:
        groups = np.bincount(sample.action[np.unique(unit, return_index=True)[1]])
        shares = target_distribution(sample, sample.state).mean(axis=0)[: len(groups)]
        if len(alone := np.flatnonzero((groups == 1) & (shares >= LEAST_SHARE))):
            cause = f"only one of them has action {sample.actions[alone[0]]!r}"
    elif 1.5 * units <= split.clusters and is_fixed_within(unit, sample.action):
        cause = "they are too few to hold any out"
    if cause:
        yield Finding(
            "too_few_groups",
            "unreliable",
            f"The action is fixed within each of {units} groups, so they are the sample, and "
            f"{cause}. The interval is then too narrow. Give each action to at least two groups, "
            "or draw the actions within each group.",
        )


def _has_several_in_two_arms(group: Ints, action: Ints) -> bool:
    """What only one action brings about, such as opening an email, has one value in the rest."""
    of_groups = action[np.unique(group, return_index=True)[1]]
    return bool(np.sum(np.bincount(of_groups) > 1) > 1)


def _variance_ratio(residuals: Floats, like: LikeRows, group: Ints) -> float:
    """The F statistic of the groups against the units within them. 1 unless it is clear."""
    arms, squares, freedom = len(np.unique(like.action)), [], []
    for codes in (joint_codes(group), joint_codes(group, like.owner)):
        totals, sizes = np.bincount(codes, like.weight * residuals), np.bincount(codes, like.weight)
        squares.append(float(np.sum(totals**2 / sizes)))
        freedom.append(len(sizes))
    between, within = freedom[0] - arms, freedom[1] - freedom[0]
    if min(between, within) < 1 or squares[1] <= squares[0] * (1 + 1e-9):
        return 1.0
    ratio = squares[0] / between / ((squares[1] - squares[0]) / within)
    return ratio if f_distribution.sf(ratio, between, within) < BY_CHANCE else 1.0
