"""A network that predicts what follows each action in the log."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from d2ope.core.transitions import Transitions
from d2ope.nuisance.networks import Layer, Schedule, growth, take, tensor, train
from d2ope.util.arrays import Floats, Ints, discounted_cumsum


class OutcomeNetwork(nn.Module):
    """Predicts short returns and terminations. Its hidden layers learn what value depends on.

    Each action has an effect of its own, unless it is made up from its row of `action_features`.
    `seen` has the places of the inputs that it uses.
    """

    def __init__(
        self,
        seen: Ints,
        actions: int,
        targets: int,
        width: int,
        effect_scale: float,
        rng: np.random.Generator,
        action_features: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.effect_scale, self.actions, self.action_features = (
            effect_scale,
            actions,
            action_features,
        )
        self.seen, inputs = torch.tensor(seen), len(seen)
        effects = actions if action_features is None else action_features.shape[1]
        self.first = Layer(inputs, 2 * width, rng, gain=0.5)
        self.second = Layer(2 * width, width, rng)
        self.shared = Layer(width, targets, rng, gain=0)
        self.direct = Layer(inputs, targets, rng, gain=0)
        self.slopes = nn.Parameter(torch.zeros(effects, targets, width))
        self.offsets = nn.Parameter(torch.zeros(effects, targets))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The last hidden layer, and the part of the prediction that all actions share."""
        inputs = inputs.index_select(1, self.seen)
        hidden = silu(self.second(silu(self.first(inputs))))
        return hidden, self.shared(hidden) + self.direct(inputs)

    def effect_of(self, hidden: Tensor, actions: Tensor) -> Tensor:
        """What one action for each row adds to the prediction."""
        if self.action_features is not None:
            return self._mixed(hidden, self.action_features[actions])
        sloped = (self.slopes.index_select(0, actions) * hidden[:, None]).sum(dim=2)
        return self.effect_scale * (sloped + self.offsets.index_select(0, actions))

    def effect(self, hidden: Tensor, mix: Tensor) -> Tensor:
        """What the actions add to the prediction, weighted by each row of `mix`."""
        features = self.action_features
        return self._mixed(hidden, mix if features is None else mix @ features)

    def by_action(self) -> tuple[Floats, Floats]:
        """Each action's effect, as slopes on the hidden layer and as offsets."""
        slopes, offsets = self.effect_scale * self.slopes, self.effect_scale * self.offsets
        if (features := self.action_features) is not None:
            slopes, offsets = torch.tensordot(features, slopes, 1), features @ offsets
        return slopes.numpy(), offsets.numpy()

    def _mixed(self, hidden: Tensor, mix: Tensor) -> Tensor:
        actions, targets, width = self.slopes.shape
        # The same sum either way. Each keeps the smaller of the two arrays.
        if actions <= width:
            each = (hidden @ self.slopes.view(-1, width).T).view(-1, actions, targets)
            sloped = (mix[:, :, None] * each).sum(dim=1)
        else:
            slopes = (mix @ self.slopes.view(actions, -1)).view(-1, targets, width)
            sloped = (hidden[:, None] * slopes).sum(dim=2)
        return self.effect_scale * (sloped + mix @ self.offsets)


@dataclass(frozen=True)
class OutcomeLearner:
    """The width and the steps grow with the log.

    Attributes:
        lookaheads: Extra discounts, for returns that look about 1, 3 and 10 steps ahead.
        effect_scale: Action effects learn more slowly than what the actions share, which shrinks
            the rare ones.
    """

    width: int = 24
    steps: int = 180
    learning_rate: float = 0.016
    lookaheads: tuple[float, ...] = (0.0, 0.6, 0.9)
    effect_scale: float = 0.3

    def fit(
        self,
        log: Transitions,
        inputs: Tensor,
        seen: Ints,
        actions: Tensor,
        rng: np.random.Generator,
    ) -> OutcomeNetwork:
        targets, count = tensor(_short_returns(log, self.lookaheads)), len(log.actions)
        width = int(self.width * growth(len(log)) ** 0.15)
        features = None if log.action_range is None else tensor(log.action_range.features)
        network = OutcomeNetwork(
            seen, count, targets.shape[1], width, self.effect_scale, rng, features
        )

        shares = tensor(log.relative_weights)

        def loss(rows: Tensor) -> Tensor:
            hidden, shared = network.forward(take(inputs, rows))
            predicted = shared + network.effect_of(hidden, actions[rows])
            return (predicted - targets[rows]).square().mean(dim=1) @ shares[rows] / len(rows)

        schedule = Schedule.for_rows(len(log), self.steps, self.learning_rate)
        if log.has_exact_weights:
            # The network then only helps the trees to cut the variance, which a rough one can do.
            schedule = Schedule.for_rows(len(log), self.steps // 3, 2 * self.learning_rate)
        train(network, loss, len(log), schedule, rng)
        return network


def _short_returns(log: Transitions, lookaheads: tuple[float, ...]) -> Floats:
    signals = [s for s in (log.reward, (log.discount == 0).astype(float)) if np.ptp(s) > 0]
    discounts = log.discount * log.continues
    returns = [
        discounted_cumsum(_upright(signal, log.weight), lookahead * discounts)
        for signal in signals
        for lookahead in (lookaheads if discounts.any() else lookaheads[:1])
    ]
    return np.column_stack(
        [(y - np.average(y, weights=log.weight)) / y.std() for y in returns] or [np.zeros(len(log))]
    )


def _upright(signal: Floats, weights: Floats | None) -> Floats:
    """Centred, with its long tail upwards, so that a reward and its negative get one basis."""
    centred: Floats = signal - np.average(signal, weights=weights)
    return -centred if np.sum((centred / np.abs(centred).max()) ** 3) < -1e-6 else centred
