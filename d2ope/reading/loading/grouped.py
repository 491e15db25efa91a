"""A grouped export, made to stand in for its raw rows.

Each row's decisions are dealt at random into a few clusters, and what one cluster gets of one row
stays one weighted row. The clusters are then independent samples of the raw log, which folds can
hold out. However large the counts, each row of the export gives at most one row to a cluster.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.partition import EpisodeKeys, Partition
from d2ope.core.transitions import Transitions
from d2ope.util.contingency import joint_codes
from d2ope.util.keys import mixed

# A short export gets more clusters, so that the models have rows enough to learn from.
CLUSTERS, ROWS_WANTED = (20, 400), 20_000
MANY_AVERAGES, UNIQUE_SHARE = 20, 0.8


def cluster_count(rows: int) -> int:
    return int(np.clip(ROWS_WANTED // max(rows, 1), *CLUSTERS))


def dealt_out(partition: Partition, clusters: int, seed: int) -> Partition:
    """Deal the decisions into clusters. Each new row is an episode, and each cluster a unit."""
    log = partition.log
    keys = partition.episodes.key[log.episode]
    rng = np.random.default_rng([seed % 2**63, *keys[:1]])
    dealt = rng.multinomial(log.counts.astype(np.int64), np.full(clusters, 1 / clusters)).T
    cluster, row = np.nonzero(dealt)
    count, own = dealt[cluster, row].astype(float), np.arange(len(row))
    weight, are_fixed = (log.row_weights / log.counts)[row] * count, log.start_episode is None
    # Each gets its own copy of its state. A model could tell shared ones apart by their rounding.
    others = np.append(partition.points, log.start if are_fixed else own[:0])
    stored = np.append(log.state[row], others)
    copied, later = partition.with_states(stored), np.arange(len(row), len(stored))
    log = replace(
        copied.log.with_only(row, np.arange(len(log.start)) if are_fixed else row),
        state=own,
        next_state=own,
        start=later[len(partition.points) :] if are_fixed else own,
        episode=own,
        episode_unit=joint_codes(cluster),
        weight=weight,
        count=count,
    )
    if not are_fixed:
        log = replace(log, start_episode=own, start_weight=weight, start_count=count)
    return replace(
        copied,
        log=log,
        outcomes={name: rewards[row] for name, rewards in partition.outcomes.items()},
        points=later[: len(partition.points)],
        episodes=EpisodeKeys(mixed(keys[row], cluster), cluster, np.ones_like(own)),
    )


def warn_of_averages(log: Transitions, name: str, notes: Notes) -> None:
    """Real rewards differ among like decisions, and the same ones turn up again elsewhere."""
    rows = np.flatnonzero((log.counts > 1) & ~np.isnan(log.reward))
    if log.counts[rows].sum() < log.counts.sum() / 2:
        return
    kind = joint_codes(*np.nan_to_num(log.states.values[log.state], nan=np.inf).T, log.action)
    reward = joint_codes(np.nan_to_num(log.reward, nan=np.inf))
    never_differ = reward.any() and joint_codes(kind, reward).max() == kind.max()
    seen = np.bincount(reward)
    unusual = rows[reward[rows] != seen.argmax()]
    are_unique = (
        len(unusual) >= MANY_AVERAGES and np.mean(seen[reward[unusual]] == 1) > UNIQUE_SHARE
    )
    if never_differ or are_unique:
        notes.warn(
            "counts_of_averages",
            f"{name!r} looks like an average or a sum for each row. But `count` takes all of a "
            "row's decisions to have earned just that, so the interval is far too narrow. Group by "
            f"{name!r} too. Or give each row's average, and name the counts as `weight`.",
            "unreliable",
        )
