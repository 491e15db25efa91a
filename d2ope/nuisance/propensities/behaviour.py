"""A model of the logging policy: the source of missing propensities, and of the overlap check."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, silu

from d2ope.core.action_range import ActionRange
from d2ope.core.transitions import States, Transitions
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.features.relevance import idle_columns
from d2ope.nuisance.networks import Layer, Schedule, growth, in_chunks, tensor, train
from d2ope.nuisance.propensities.cell_counts import CellCounts, Taken, fit_cell_counts
from d2ope.nuisance.propensities.densities import DensityNetwork
from d2ope.util.arrays import Floats, Ints, subsample_indices, sum_by

# Taken from the logit of an action that is not on offer.
UNAVAILABLE = 30.0


class BehaviourNetwork(nn.Module):
    """Logits that start at each action's overall frequency."""

    def __init__(self, inputs: int, counts: Floats, width: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.hidden = Layer(inputs, width, rng, gain=0.5)
        self.last = Layer(width, len(counts), rng, gain=0)
        self.direct = Layer(inputs, len(counts), rng, gain=0)
        self.prior = tensor(np.log(counts + 0.5))

    def forward(self, inputs: Tensor) -> Tensor:
        logits: Tensor = self.prior + self.direct(inputs) + self.last(silu(self.hidden(inputs)))
        return logits


@dataclass(frozen=True, eq=False)
class LoggingPolicy:
    """`action_order` lists the log's actions from most to least taken.

    Every network uses that order, so that no fit depends on what the actions are called. The bins
    of an `action_range` keep their own order.
    """

    encoder: Encoder
    network: BehaviourNetwork | DensityNetwork
    action_order: Ints
    action_range: ActionRange | None = None
    cells: tuple[CellCounts, ...] = ()

    def __call__(self, states: States) -> Floats:
        def logits(rows: slice) -> Tensor:
            return self.network.forward(torch.from_numpy(self.encoder(states[rows])))

        ranked = (
            (in_chunks(logits, len(states)) + _masks(states, self.action_order))
            .double()
            .softmax(dim=1)
            .numpy()
        )
        return ranked[:, np.argsort(self.action_order)]

    def refined(self, states: States, own: Taken | None = None) -> Floats:
        """The network's probabilities, mended by the counts. `own` is as for `CellCounts`."""
        probabilities = self(states)
        for counts in self.cells:
            probabilities = counts(states, probabilities, own)
        return probabilities


@dataclass(frozen=True)
class LoggingPolicyLearner:
    """A classifier of the logged action. The width and the steps grow with the log."""

    width: int = 48
    steps: int = 200
    learning_rate: float = 0.012
    probabilities_for_counts: int = 1_000_000

    def fit(self, log: Transitions, seed: int) -> LoggingPolicy:
        rng, states = np.random.default_rng(seed), log.states[log.state]
        idle = idle_columns(log) if log.propensity is None else frozenset[int]()
        # An arm that is kept predicts itself, which says nothing of how it was drawn.
        idle |= states.arm_columns
        encoder, weights = Encoder.fit(states).without(idle), log.relative_weights
        counts = sum_by(log.action, weights, len(log.actions))
        first_row = np.full(len(counts), len(log))
        np.minimum.at(first_row, log.action, np.arange(len(log)))
        is_continuous = log.action_range is not None
        order = np.arange(len(counts)) if is_continuous else np.lexsort((first_row, -counts))
        inputs = torch.from_numpy(encoder(states))
        actions = torch.from_numpy(np.argsort(order)[log.action])
        width = int(self.width * growth(len(log)) ** 0.15)
        network = (
            DensityNetwork(log, inputs.numpy(), width, rng)
            if is_continuous
            else BehaviourNetwork(inputs.shape[1], counts[order], width, rng)
        )

        masks, shares = _masks(states, order), tensor(weights)

        def loss(rows: Tensor) -> Tensor:
            logits = network(inputs[rows]) + masks[rows]
            return cross_entropy(logits, actions[rows], reduction="none") @ shares[rows] / len(rows)

        schedule = Schedule.for_rows(len(log), self.steps, self.learning_rate)
        if log.propensity is not None:
            # The model then only sorts the states for the overlap check, which a rough one can do.
            schedule = Schedule.for_rows(len(log), self.steps // 4, 2 * self.learning_rate)
        train(network, loss, len(log), schedule, rng)
        smooth = LoggingPolicy(encoder, network, order, log.action_range)
        if log.propensity is not None:
            return smooth
        rows = subsample_indices(len(log), self.probabilities_for_counts // len(counts), seed)
        cells = fit_cell_counts(states[rows], Taken.of(log, rows), smooth(states[rows]), idle)
        return replace(smooth, cells=tuple(cells))


def _masks(states: States, order: Ints) -> Tensor:
    """What to add to the logits, so that only the actions on offer are taken."""
    offers = {one.offers: at for at, one in enumerate(states.columns) if one.offers is not None}
    if not offers or len(order) == 1:
        return torch.zeros(len(states), 1)
    masks = np.zeros((len(states), len(order)), dtype=np.float32)
    for rank, action in enumerate(order.tolist()):
        if action in offers:
            masks[:, rank] = -UNAVAILABLE * (states.values[:, offers[action]] == 0)
    return torch.from_numpy(masks)
