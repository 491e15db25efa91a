"""Logs of tabular tasks as arrays, and the inference on them with no model fitted."""

from functools import reduce
from operator import add

import numpy as np

from d2ope.core.audit import NO_AUDIT
from d2ope.core.settings import Settings
from d2ope.core.transitions import Sample, StateColumn, States
from d2ope.estimator.bound import clipping_bounds
from d2ope.estimator.folds import split_log
from d2ope.estimator.sums import Models, terms
from d2ope.pipeline.estimate import LogChecks, RunContext, estimate_from_sums
from d2ope.pipeline.held_out import Fits, sum_chunk, usual_reward_of


def tabular_sample(task, episodes, steps, seed, fixed_starts=False):
    """Every episode has `steps` transitions, under a task that never terminates."""
    rng, tables = np.random.default_rng(seed), task.tables
    states, actions = [rng.choice(len(tables.start), episodes, p=tables.start)], []
    # Every state's move at every step is drawn at once, which leaves the loop only look-ups.
    for_action, for_move = rng.random((steps, 2, episodes, 1, 1)).swapaxes(0, 1)
    chosen = np.sum(tables.logging.cumsum(axis=1) <= for_action, axis=3)
    moves = tables.moves.cumsum(axis=2)[np.arange(len(tables.start)), chosen]
    reached, each = np.sum(moves <= for_move, axis=3), np.arange(episodes)
    for step in range(steps):
        actions.append(chosen[step, each, states[-1]])
        states.append(reached[step, each, states[-1]])
    state, action, following = (np.array(x).T.ravel() for x in (states[:-1], actions, states[1:]))
    return Sample(
        states=States(tables.features.astype(np.float32), (StateColumn("x0"),)),
        state=state,
        next_state=following,
        action=action,
        reward=tables.rewards[state, action, following],
        discount=np.full(len(state), task.gamma),
        propensity=None,
        episode=np.repeat(np.arange(episodes), steps),
        step=np.tile(np.arange(steps), episodes),
        episode_unit=np.arange(episodes),
        start=np.arange(len(tables.start)) if fixed_starts else states[0],
        start_episode=None if fixed_starts else np.arange(episodes),
        actions=tuple(range(tables.logging.shape[1])),
        gamma=task.gamma,
        policy=task.target_table,
    )


def infer(sample, nuisances, parts=1, **settings):
    return valued(sample, nuisances, parts, **settings).result


def valued(sample, nuisances, parts=1, name="target", **settings):
    """The pipeline's map and reduce steps, with the same given nuisances in every fold."""
    settings = Settings(**{"folds": 2, "repeats": 1, **settings})
    split, models = split_log(sample, settings), Models(nuisances, nuisances, nuisances)
    bounds = None
    if settings.reward_range:
        bounds = clipping_bounds(terms(sample, models), settings.reward_range, can_end=False)

    def uniform(states):
        return np.full((len(states), len(sample.actions)), 1 / len(sample.actions))

    fits, usual = Fits(models, uniform, bounds), usual_reward_of(sample)

    def in_parts(fold):
        pieces = (np.array_split(members, parts) for members in split.held_out(sample, fold))
        chunks = (
            sum_chunk(sample.subset(*some), split.subset(*some), fold, fits, NO_AUDIT, usual)
            for some in zip(*pieces, strict=True)
        )
        return reduce(add, chunks)

    held_out = list(map(in_parts, split.folds))
    return estimate_from_sums(sample, split, RunContext(name, settings), LogChecks(), held_out)
