"""Which of the log's decisions a candidate would change."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from d2ope.core.labels import Label, in_order
from d2ope.core.problem import Problem
from d2ope.core.results import Change
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, Transitions
from d2ope.util.arrays import Floats

# For each candidate. With many actions, the smallest changes are left out.
MOST_CHANGES = 2000
CELLS_AT_ONCE = 2_000_000
ROUNDING = 1e-12


def changed_decisions(problem: Problem, baseline: str) -> tuple[Change, ...]:
    """Each candidate's largest first. A large log's are counted on its sample."""
    log, base = problem.log, problem.samples[baseline]
    found = []
    for name, sample in problem.samples.items():
        if name == baseline:
            continue
        labels, shares = _labels(log, base, sample), _flows(log, base, sample).ravel()
        found += [
            Change(name, labels[at // len(labels)], labels[at % len(labels)], float(shares[at]))
            for at in np.argsort(-shares, kind="stable")[:MOST_CHANGES].tolist()
            if shares[at] > ROUNDING
        ]
    return tuple(found)


def paired_choices(
    log: Transitions, before: Sample, after: Sample
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Each policy's chance of every label that either has, for some rows at a time."""
    labels = _labels(log, before, after)
    size = CELLS_AT_ONCE // len(labels)
    for first in range(0, len(log), size):
        rows = slice(first, first + size)
        yield rows, _choices(before, log, rows, labels), _choices(after, log, rows, labels)


def _labels(log: Transitions, *samples: Sample) -> tuple[Label, ...]:
    return log.actions + in_order(label for one in samples for label in _extra_actions(one, log))


def _flows(log: Transitions, before: Sample, after: Sample) -> Floats:
    """[from, to]. Where both draw their actions, they agree as often as they can."""
    flows = np.zeros((len(_labels(log, before, after)),) * 2)
    shares = log.row_weights / log.row_weights.sum()
    for rows, old, new in paired_choices(log, before, after):
        lost, gained = (old - new).clip(min=0), (new - old).clip(min=0)
        flows += (lost.T * shares[rows] / gained.sum(axis=1).clip(min=ROUNDING)) @ gained
    return flows


def _choices(sample: Sample, log: Transitions, rows: slice, labels: tuple[Label, ...]) -> Floats:
    """The chance of each label at each row. What is left as logged is the action that was taken."""
    state, chances = log.state[rows], np.zeros((len(log.state[rows]), len(labels)))
    if not sample.is_logged:
        extra = [labels.index(one, len(log.actions)) for one in _extra_actions(sample, log)]
        own = [*range(len(log.actions)), *extra]
        chances[:, own] = target_distribution(sample, state)[:, : len(own)]
    unchanged = np.flatnonzero(~chances.any(axis=1))
    chances[unchanged, log.action[rows][unchanged]] = 1
    return chances


def _extra_actions(sample: Sample, log: Transitions) -> tuple[Label, ...]:
    return sample.actions[len(log.actions) : len(sample.actions) - (sample.acts is not None)]
