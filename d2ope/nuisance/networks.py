"""Seeded torch layers, and training that goes on only while a held-out loss improves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from d2ope.core.transitions import Transitions
from d2ope.util.arrays import Floats, Ints, some_of, subsample_indices

CHUNK = 4096
HELD_OUT_ROWS = 10_000


def growth(rows: int) -> float:
    """Each model's capacity is a power of this: a fixed bias would outgrow a shrinking interval."""
    return max(1.0, rows / 3000)


def tensor(values: Floats | Ints) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def take(table: Tensor, rows: Ints | Tensor) -> Tensor:
    """table[rows], five times as fast."""
    return table.index_select(0, rows if isinstance(rows, Tensor) else torch.tensor(rows))


def start_mean(sample: Transitions, of_states: Tensor) -> Tensor:
    """E_G of features that are given at each state."""
    weights = sample.start_weights
    return tensor(weights / weights.sum()) @ of_states[sample.start]


def in_chunks(compute: Callable[[slice], Tensor], count: int) -> Tensor:
    """Stack `compute` over slices of the rows, so that its working arrays stay small."""
    first = compute(slice(CHUNK))
    if count <= CHUNK:
        return first
    stacked = first.new_empty((count, *first.shape[1:]))
    stacked[:CHUNK] = first
    for at in range(CHUNK, count, CHUNK):
        stacked[at : at + CHUNK] = compute(slice(at, at + CHUNK))
    return stacked


class Layer(nn.Module):
    """A linear layer that draws from its own generator: torch's global one is shared by threads."""

    def __init__(
        self, inputs: int, outputs: int, rng: np.random.Generator, gain: float = 1
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(
            tensor(rng.normal(0, gain / max(inputs, 1) ** 0.5, (inputs, outputs)))
        )
        self.bias = nn.Parameter(tensor(rng.normal(0, gain / 2, outputs)))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.bias, inputs, self.weight)


class Adam:
    """Adam on one flat vector of weights.

    torch.optim takes seconds to import, and a third of each step for networks this small.
    """

    def __init__(self, network: nn.Module) -> None:
        self._parameters = list(network.parameters())
        self.weights = nn.utils.parameters_to_vector(self._parameters).detach()
        nn.utils.vector_to_parameters(self.weights, self._parameters)
        self._mean, self._square = torch.zeros((2, len(self.weights)))
        self._steps = 0

    def step(self, loss: Tensor, rate: float) -> None:
        slopes = torch.autograd.grad(loss, self._parameters)
        self.descend(torch.cat([slope.flatten() for slope in slopes]), rate)

    def descend(self, slope: Tensor, rate: float) -> None:
        self._steps += 1
        self._mean.lerp_(slope, 0.1)
        self._square.lerp_(slope.square(), 0.001)
        size = rate * (1 - 0.999**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        self.weights.addcdiv_(self._mean, self._square.sqrt().add_(1e-10), value=-size)

    def finish(self) -> None:
        """Freeze the network, with weights of its own."""
        for parameter in self._parameters:
            parameter.data = parameter.data.clone()
            parameter.requires_grad_(False)


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train. The held-out loss is read every `check` steps.

    Attributes:
        least_gain: The share of that loss which must have gone, for training to count as improving.
    """

    batch: int
    steps: int
    rate: float
    patience: int
    check: int = 20
    least_gain: float = 0.0

    @classmethod
    def for_rows(cls, rows: int, steps: int, rate: float) -> Schedule:
        more = growth(rows)
        scale = more**0.35
        return cls(
            int(256 * scale), int(steps * scale), rate, int(3 * scale), min(20, int(12 * scale))
        )


def inner_split(rows: int) -> tuple[Ints, Ints]:
    """Rows to train on, and a fifth to check on, in runs: neighbours share their futures."""
    run = np.arange(rows) // max(1, min(100, rows // 50))
    runs = int(run[-1]) + 1
    checked = np.isin(run, subsample_indices(runs, max(1, runs // 5)))
    return np.flatnonzero(~checked), some_of(np.flatnonzero(checked), HELD_OUT_ROWS)


def train(
    network: nn.Module,
    loss: Callable[[Tensor], Tensor],
    rows: int,
    schedule: Schedule,
    rng: np.random.Generator,
    held_out_loss: Callable[[Tensor], Tensor] | None = None,
) -> None:
    """Minimise `loss(row indices)` with Adam, and keep the weights that did best held out."""
    fitted, held_out = (torch.from_numpy(part) for part in inner_split(rows))
    optimiser = Adam(network)
    best, best_weights, waited = math.inf, optimiser.weights.clone(), 0
    for step in range(schedule.steps + 1):
        if step % schedule.check == 0 or step == schedule.steps:
            with torch.no_grad():
                current = float((held_out_loss or loss)(held_out))
            waited = 0 if current < best * (1 - schedule.least_gain) else waited + 1
            if current < best:
                best, best_weights = current, optimiser.weights.clone()
            if waited >= schedule.patience or step == schedule.steps:
                break
        batch = fitted[torch.from_numpy(rng.integers(len(fitted), size=schedule.batch))]
        optimiser.step(loss(batch), schedule.rate * (1 - step / schedule.steps))
    optimiser.weights.copy_(best_weights)
    optimiser.finish()
