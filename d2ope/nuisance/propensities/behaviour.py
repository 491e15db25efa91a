"""A model of the logging policy: the source of missing propensities, and of the overlap check."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, silu

from d2ope.core.transitions import States, Transitions
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.networks import Layer, Schedule, growth, in_chunks, tensor, train
from d2ope.nuisance.propensities.cell_counts import CellCounts, fit_cell_counts
from d2ope.util.arrays import Floats, Ints, subsample_indices


class BehaviourNetwork(nn.Module):
    """Logits that start at each action's overall frequency."""

    def __init__(self, inputs: int, counts: Ints, width: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.hidden = Layer(inputs, width, rng, gain=0.5)
        self.last = Layer(width, len(counts), rng, gain=0)
        self.direct = Layer(inputs, len(counts), rng, gain=0)
        self.prior = tensor(np.log(counts + 0.5))

    def forward(self, inputs: Tensor) -> Tensor:
        logits: Tensor = self.prior + self.direct(inputs) + self.last(silu(self.hidden(inputs)))
        return logits


@dataclass(frozen=True)
class LoggingPolicy:
    """`action_order` lists the log's actions from most to least taken.

    Every network uses that order, so that no fit depends on what the actions are called.
    """

    encoder: Encoder
    network: BehaviourNetwork
    action_order: Ints
    cells: tuple[CellCounts, ...] = ()

    def __call__(self, states: States) -> Floats:
        def logits(rows: slice) -> Tensor:
            return self.network.forward(torch.from_numpy(self.encoder(states[rows])))

        ranked = in_chunks(logits, len(states)).double().softmax(dim=1).numpy()
        return ranked[:, np.argsort(self.action_order)]

    def refined(self, states: States, own: Ints | None = None) -> Floats:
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
        encoder, counts = Encoder.fit(states), np.bincount(log.action, minlength=len(log.actions))
        first_row = np.full(len(counts), len(log))
        np.minimum.at(first_row, log.action, np.arange(len(log)))
        order = np.lexsort((first_row, -counts))
        inputs = torch.from_numpy(encoder(states))
        actions = torch.from_numpy(np.argsort(order)[log.action])
        width = int(self.width * growth(len(log)) ** 0.15)
        network = BehaviourNetwork(inputs.shape[1], counts[order], width, rng)

        def loss(rows: Tensor) -> Tensor:
            return cross_entropy(network(inputs[rows]), actions[rows])

        schedule = Schedule.for_rows(len(log), self.steps, self.learning_rate)
        if log.propensity is not None:
            # The model then only sorts the states for the overlap check, which a rough one can do.
            schedule = Schedule.for_rows(len(log), self.steps // 4, 2 * self.learning_rate)
        train(network, loss, len(log), schedule, rng)
        smooth = LoggingPolicy(encoder, network, order)
        if log.propensity is not None:
            return smooth
        rows = subsample_indices(len(log), self.probabilities_for_counts // len(counts), seed)
        cells = fit_cell_counts(states[rows], log.action[rows], smooth(states[rows]))
        return replace(smooth, cells=tuple(cells))
