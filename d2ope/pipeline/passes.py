"""The two passes over the whole log. A task reads each of its partitions once, for all targets.

The first gives the sums over training rows that the linear fits need. The second is the map step of
debiasing, over held-out rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from d2ope.core.audit import Audit
from d2ope.core.target import Target
from d2ope.core.whole import Address
from d2ope.estimator.folds import Fold
from d2ope.estimator.refits import MOST_REVALUED, OtherModels
from d2ope.estimator.sums import Models
from d2ope.nuisance.moments import PARTS, Moments, Parts
from d2ope.pipeline.held_out import Fits, sum_chunk
from d2ope.pipeline.shared_rows import SharedRows, View
from d2ope.pipeline.threads import single_threaded

# By the fold's number, and then by target.
SumsByFold: TypeAlias = dict[int, dict[Target, Any]]


class Watching(NamedTuple):
    """What the checks ask of the held-out pass. `usual_rewards` has each outcome's median."""

    audit: Audit
    usual_rewards: Mapping[str | None, float]


@single_threaded()
def sum_moments(
    addresses: list[Address],
    view: View,
    folds: Sequence[Fold],
    fitted: list[list[Mapping[Target, Any]]],
) -> SumsByFold:
    """`fitted` has each fold's Q, ω and τ."""
    models = [Models.of_each(*own) for own in fitted]

    def of_fold(rows: SharedRows, models: Mapping[Target, Models]) -> dict[Target, Any]:
        # A row's part follows from its cluster, so that the partitions make no difference.
        of_starts = rows.split.start_cluster
        if of_starts is None:
            of_starts = np.zeros_like(rows.partition.log.start)
        return moments_of(rows, Parts(rows.split.row_cluster % PARTS, of_starts % PARTS), models)

    return total(
        {fold.number: of_fold(rows.not_held_out(fold), own)}
        for rows in _read(addresses, view)
        for fold, own in zip(folds, models, strict=True)
    )


def moments_of(
    training: SharedRows, parts: Parts, models: Mapping[Target, Models]
) -> dict[Target, dict[str, Moments]]:
    def of_each_chunk() -> Iterator[dict[Target, dict[str, Moments]]]:
        for rows, starts, chunk in training.chunks():
            for target, sample in chunk.each(wanted):
                of_starts = parts.of_starts[starts][chunk.starts[target.segment]]
                own = Parts(parts.of_rows[rows], of_starts * (target.segment not in chunk.fixed))
                yield {target: models[target].moments(sample, own)}

    wanted = [target for target, own in models.items() if own.linear_parts]
    return total(of_each_chunk()) if wanted else {}


@single_threaded()
def sum_blocks(
    addresses: list[Address],
    view: View,
    folds: Sequence[Fold],
    fitted: list[Mapping[Target, Fits]],
    of_next_fold: list[Mapping[Target, Fits] | None],
    watching: Watching,
) -> SumsByFold:
    """The held-out sums. With a single split, the next fold's models value some rows too."""
    share = min(1.0, MOST_REVALUED / view.totals.transitions)

    def of_each_chunk() -> Iterator[SumsByFold]:
        for rows in map(_with_episode_keys, _read(addresses, view)):
            for fold, own, other in zip(folds, fitted, of_next_fold, strict=True):
                for *_, chunk in rows.held_out(fold).chunks():
                    for target, sample in chunk.each(own):
                        fits, usual = own[target], watching.usual_rewards[target.outcome]
                        if other and not sample.has_exact_weights:
                            fits = fits._replace(other=OtherModels(other[target].models, share))
                        split = chunk.split_for(target)
                        found = sum_chunk(sample, split, fold, fits, watching.audit, usual)
                        yield {fold.number: {target: found}}

    return total(of_each_chunk())


def _read(addresses: Sequence[Address], view: View) -> Iterator[SharedRows]:
    return (view.of(address.read()) for address in addresses)


def _with_episode_keys(rows: SharedRows) -> SharedRows:
    """The audit knows episodes by their keys, since each partition numbers its own."""
    log, keys = rows.partition.log, rows.partition.episodes.key
    of_starts = None if log.start_episode is None else keys[log.start_episode]
    log = replace(log, episode=keys[log.episode], start_episode=of_starts)
    return replace(rows, partition=replace(rows.partition, log=log))


@single_threaded()
def add_up(parts: list[SumsByFold]) -> SumsByFold:
    return total(parts)


def total(parts: Iterable[dict[Any, Any]]) -> dict[Any, Any]:
    """The sum of dictionaries, to any depth, whose last values can be added."""

    def added(first: Any, second: Any) -> Any:
        if not isinstance(first, dict):
            return first + second
        return first | {
            key: added(first[key], own) if key in first else own for key, own in second.items()
        }

    return reduce(added, parts, {})
