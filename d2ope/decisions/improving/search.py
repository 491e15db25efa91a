"""Policy iteration over shallow trees: score every action, fit a tree, value it, and repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from d2ope.core.sql_columns import SqlColumn
from d2ope.core.transitions import States, Transitions
from d2ope.decisions.improving.bands import Bands, codes_of
from d2ope.decisions.improving.cuts import AS_LOGGED, Leaf, Tree, actions_of
from d2ope.decisions.improving.outlook import Foresight, Outlook
from d2ope.decisions.improving.rule import Rule
from d2ope.decisions.improving.screening import telling_bands
from d2ope.decisions.improving.support import lacks_support
from d2ope.decisions.improving.tree import LEAST_EXAMPLES, Evidence, best_tree
from d2ope.nuisance.propensities.behaviour import LoggingPolicyLearner
from d2ope.nuisance.regression import BoostedRegression, Inputs
from d2ope.util.arrays import Flags, Floats, Ints, discounted_cumsum, sum_by

ROUNDS = 3
# Memory grows with the rows times the actions, so only the most promising are tried.
MOST_ACTIONS = 16


def find_rule(
    log: Transitions, cluster: Ints, columns: Sequence[SqlColumn], depth: int, seed: int
) -> Rule:
    """The rule that most raises the reward. `cluster` is that of each row."""
    # With logged propensities the model would be too rough to say where an action is rare.
    logging = LoggingPolicyLearner().fit(replace(log, propensity=None), seed)
    chances = logging.refined(log.states[log.state])
    log = _with_propensities(log, chances)
    foresight = Foresight.fit(log, logging, seed)
    actions = np.full(len(log.states), AS_LOGGED)
    outlook = foresight.under(actions)
    choices = _Choices.of(log, cluster, columns, chances, outlook)
    tree: Tree = Leaf()
    # Where no decision moves the states, or each is kept to the end, the first outlook is final.
    rounds = ROUNDS if log.gamma and log.is_drawn is None else 1
    for round_ in range(rounds if len(choices.actions) else 0):
        if round_:
            outlook = outlook.towards(foresight.under(actions))
        found = best_tree(choices.evidence(outlook), depth)
        before, actions = actions, choices.at_states(found)
        if (actions == AS_LOGGED).all():
            break
        tree = found
        if (actions == before).all():
            break
    return choices.rule(tree)


def _with_propensities(log: Transitions, chances: Floats) -> Transitions:
    if log.propensity is not None:
        return log
    taken = chances[np.arange(len(log)), log.action].clip(1e-6)
    if log.known_propensity is not None:
        taken = np.where(np.isnan(log.known_propensity), taken, log.known_propensity)
    return replace(log, propensity=taken, known_propensity=None)


def surprises(log: Transitions, rows: Ints, cluster: Ints, value: Floats) -> Floats:
    """r + γ V(s') at those rows, less what their states alone foretell.

    An arm that is kept also answers for the rest of its episode.
    """
    delta = log.td_error(value[log.state], value)
    if log.is_drawn is not None:
        delta = discounted_cumsum(delta, log.discount * log.continues)
    inputs, weights = Inputs.of(log.states[log.state[rows]]), log.row_weights[rows]
    half = np.unique(cluster[rows], return_inverse=True)[1] % 2 == 0
    return BoostedRegression().residuals(inputs, delta[rows], weights, half)


def gains(log: Transitions, rows: Ints, surprise: Floats, actions: Ints) -> Floats:
    """Γ(a) - Γ(as logged) = (1{A = a} / b - 1) · surprise, with a column for each of `actions`.

    Its mean in a state is the action's advantage. An error in b scales that, and keeps its sign.
    """
    assert log.propensity is not None
    ratio = np.minimum(1 / log.propensity[rows], np.sqrt(log.counts.sum()) * len(log.actions))
    is_taken = log.action[rows, None] == actions
    return np.asarray((is_taken * ratio[:, None] - 1) * surprise[:, None])


@dataclass(frozen=True)
class _Choices:
    """What a rule may ask, and what it may answer.

    Attributes:
        rows: Those at which an action was drawn.
        codes: This and `offered` are for each stored state, and `unsupported` for each of `rows`.
    """

    log: Transitions
    rows: Ints
    cluster: Ints
    columns: Sequence[SqlColumn]
    bands: Sequence[Bands]
    codes: Ints
    actions: Ints
    offered: Flags
    unsupported: Flags

    @classmethod
    def of(
        cls,
        log: Transitions,
        cluster: Ints,
        columns: Sequence[SqlColumn],
        chances: Floats,
        outlook: Outlook,
    ) -> _Choices:
        rows = np.flatnonzero(log.draw_weights)
        surprise = log.row_weights[rows] * surprises(log, rows, cluster, outlook.value)
        actions = _promising_actions(log, rows, surprise)
        bands = telling_bands(log, rows, columns, gains(log, rows, surprise, actions))
        codes, offered = codes_of(bands, log.states), _offered(log.states, actions)
        unsupported = np.zeros((len(rows), len(actions)), dtype=bool)
        for place, action in enumerate(actions):
            is_open = offered[log.state[rows], place]
            own = rows[is_open]
            seen = log.action[own] == action, log.counts[own], chances[own, action]
            unsupported[is_open, place] = lacks_support(bands, codes[log.state[own]], *seen)
        return cls(log, rows, cluster, columns, bands, codes, actions, offered, unsupported)

    def evidence(self, outlook: Outlook) -> Evidence:
        log, rows, states = self.log, self.rows, self.log.state[self.rows]
        weight = (log.row_weights * outlook.visits)[rows]
        surprise = weight * surprises(log, rows, self.cluster, outlook.value)
        counts = self.offered[states] & ~self.unsupported
        return Evidence(
            bands=self.bands,
            codes=self.codes[states],
            gain=gains(log, rows, surprise, self.actions) * counts,
            unsupported=self.unsupported,
            examples=(log.action[rows, None] == self.actions) * log.counts[rows, None],
            weight=weight,
            cluster=self.cluster[rows],
        )

    def at_states(self, tree: Tree) -> Ints:
        states = np.arange(len(self.codes))
        place = actions_of(tree, self.codes, states)
        acts = (place != AS_LOGGED) & self.offered[states, place]
        return np.where(acts, self.actions[place], AS_LOGGED)

    def rule(self, tree: Tree) -> Rule:
        log, flags = self.log, _offer_flags(self.log.states, self.columns)
        return Rule.of(
            tree,
            self.bands,
            self.codes[log.state],
            log.row_weights[:, None] * self.offered[log.state] / log.row_weights.sum(),
            [(log.actions[action], flags.get(action)) for action in self.actions.tolist()],
        )


def _offered(states: States, actions: Ints) -> Flags:
    offered = np.ones((len(states), len(actions)), dtype=bool)
    for place, column in enumerate(states.columns):
        if column.offers is not None:
            offered[:, actions == column.offers] = states.values[:, [place]] == 1
    return offered


def _offer_flags(states: States, columns: Sequence[SqlColumn]) -> dict[int | None, str]:
    """The condition under which each action is on offer, unless it always is."""
    return {states.columns[one.place].offers: one.expression for one in columns}


def _promising_actions(log: Transitions, rows: Ints, surprise: Floats) -> Ints:
    """The actions that do most clearly well on the whole, among those with examples enough."""
    action, count = log.action[rows], len(log.actions)
    sums, squares = (sum_by(action, surprise**power, count) for power in (1, 2))
    ranked = np.argsort(-sums / np.sqrt(squares.clip(1e-300)), kind="stable")
    is_common = sum_by(action, log.counts[rows], count) >= LEAST_EXAMPLES
    return ranked[is_common[ranked]][:MOST_ACTIONS]
