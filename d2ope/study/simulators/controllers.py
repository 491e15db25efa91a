"""Simple rules for Gymnasium's environments. Each maps an observation to an action's number."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from d2ope.util.arrays import Floats

Controller = Callable[[Any], int]


def mountain_car(observation: Floats) -> int:
    """Push with the velocity, and right at rest."""
    return 2 if observation[1] >= 0 else 0


def pendulum(torques: Floats) -> Controller:
    """Pump energy in, then hold upright."""

    def control(observation: Floats) -> int:
        cosine, sine, spin = map(float, observation)
        if cosine > 0.85:
            wanted = -10 * math.atan2(sine, cosine) - 2 * spin
        else:
            lacking = 15 * (1 - cosine) - spin**2 / 2
            wanted = math.copysign(2, spin * lacking)
        return int(np.abs(torques - wanted).argmin())

    return control


def lunar_lander(environment: Any) -> Controller:
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return lambda observation: int(heuristic(environment, observation))  # type: ignore[no-untyped-call]


def random_linear(inputs: int, actions: int) -> Controller:
    """For an environment with no rule of its own. It is the same rule every time."""
    weights = np.random.default_rng(0).normal(size=(inputs + 1, actions))
    return lambda observation: int((np.append(observation, 1) @ weights).argmax())
