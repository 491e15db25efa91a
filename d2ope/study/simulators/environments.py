"""Any Gymnasium environment as a simulator. Both policies are ε-greedy in one controller."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d2ope.errors import InputError
from d2ope.study.simulators import controllers
from d2ope.study.simulators.tabular import Tables
from d2ope.util.arrays import Floats

# Below this discount a rollout ends by chance instead, which is unbiased and much quicker.
ROULETTE = 0.02


class Gymnasium:
    """The environment's own time limit is lifted, since the state does not show it.

    Args:
        env: A name that Gymnasium knows, or `module:name` for one that a module registers.
        steps: Where the log cuts an episode short.
        controller: `python:module:function`, from an observation to an action's number. By default
            the optimal policy where the environment lists its transitions, a simple rule for
            MountainCar, Pendulum and LunarLander, and a fixed random rule otherwise.
        action_steps: Turns one continuous action into this many, evenly spaced.
        rollouts: For the true value, where it cannot be solved exactly.
        options: Keywords for `gymnasium.make`.
    """

    def __init__(
        self,
        env: str,
        gamma: float = 0.99,
        steps: int = 400,
        target_epsilon: float = 0.1,
        logging_epsilon: float = 0.4,
        controller: str | None = None,
        action_steps: int | None = None,
        rollouts: int = 5000,
        base: Path | None = None,
        **options: Any,
    ) -> None:
        if not (0 <= gamma < 1 and 0 <= target_epsilon <= 1 and 0 <= logging_epsilon <= 1):
            raise InputError(f"For {env}, each epsilon must be from 0 to 1, and `gamma` below 1.")
        self.gamma, self.steps, self.rollouts = gamma, steps, rollouts
        self.target_epsilon, self.logging_epsilon = target_epsilon, logging_epsilon
        self._env = _make(env, options)
        self._actions = _actions_of(self._env, action_steps)
        self._control = self._controller(controller, base or Path.cwd())
        self.state = list(self._shown([self._env.reset(seed=0)[0]]))

    def log(self, episodes: int, seed: int) -> pd.DataFrame:
        """With the target's probabilities as `pi_*` columns."""
        rng, rows, observations, advised = np.random.default_rng(seed), [], [], []
        for episode in range(episodes):
            observation = self._env.reset(seed=int(rng.integers(2**31)))[0]
            for step in range(self.steps):
                observations.append(observation)
                advised.append(self._control(observation))
                action = self._explore(advised[-1], self.logging_epsilon, rng)
                observation, reward, terminated, truncated, _ = self._env.step(
                    self._actions[action]
                )
                rows.append((episode, step, action, float(reward), bool(terminated)))
                if terminated or truncated:
                    break
        log = pd.DataFrame(rows, columns=["episode_id", "step", "action", "reward", "terminated"])
        logging = self._epsilon_greedy(advised, self.logging_epsilon)
        log["propensity"] = logging[np.arange(len(log)), log["action"]]
        target = pd.DataFrame(self._epsilon_greedy(advised, self.target_epsilon)).add_prefix("pi_")
        return pd.concat([log, self._shown(observations), target], axis=1)

    def target(self, states: pd.DataFrame) -> Floats:
        rows = states[self.state].to_numpy()
        return self._epsilon_greedy(
            [self._control(self._observation(row)) for row in rows], self.target_epsilon
        )

    def reference(self) -> pd.DataFrame | None:
        return None

    def true_value(self) -> float:
        return self._value(self.target_epsilon)

    def logging_value(self) -> float:
        return self._value(self.logging_epsilon)

    def _value(self, epsilon: float) -> float:
        if self._tables is None:
            rng = np.random.default_rng(1)
            return float(np.mean([self._return(epsilon, rng) for _ in range(self.rollouts)]))
        states = range(len(self._tables.start))
        policy = self._epsilon_greedy([self._control(state) for state in states], epsilon)
        return float(self._tables.start @ (policy * self._tables.q(policy)).sum(axis=1))

    def _return(self, epsilon: float, rng: np.random.Generator) -> float:
        observation, total, weight = self._env.reset(seed=int(rng.integers(2**31)))[0], 0.0, 1.0
        while True:
            action = self._explore(self._control(observation), epsilon, rng)
            observation, reward, terminated, *_ = self._env.step(self._actions[action])
            total, weight = total + weight * float(reward), weight * self.gamma
            if terminated or (weight < ROULETTE and rng.random() * ROULETTE >= weight):
                return total
            weight = max(weight, ROULETTE)

    def _explore(self, advised: int, epsilon: float, rng: np.random.Generator) -> int:
        return int(rng.integers(len(self._actions))) if rng.random() < epsilon else advised

    def _epsilon_greedy(self, advised: list[int], epsilon: float) -> Floats:
        count = len(self._actions)
        probabilities: Floats = (1 - epsilon) * np.eye(count)[advised] + epsilon / count
        return probabilities

    @cached_property
    def _tables(self) -> Tables | None:
        """From the transitions that Gymnasium's toy-text environments list."""
        inner = self._env.unwrapped
        if not (hasattr(inner, "P") and hasattr(inner, "initial_state_distrib")):
            return None
        count = len(inner.P)
        moves, earned = np.zeros((2, count, len(self._actions), count + 1))
        for state, action in np.ndindex(moves.shape[:2]):
            for chance, following, reward, terminated in inner.P[state][action]:
                cell = state, action, count if terminated else following
                moves[cell] += chance
                earned[cell] += chance * reward
        rewards = np.divide(earned, moves, out=np.zeros_like(moves), where=moves > 0)
        uniform = np.full(moves.shape[:2], 1 / len(self._actions))
        numbers = np.arange(count, dtype=float)[:, None]
        return Tables(moves, rewards, inner.initial_state_distrib, numbers, uniform, self.gamma)

    def _controller(self, spec: str | None, base: Path) -> controllers.Controller:
        from d2ope.policies.imported import load

        if spec is not None:
            own = load(spec.removeprefix("python:"), base)
            return lambda observation: int(own(observation))
        if self._tables is not None:
            best = self._tables.optimal_actions()
            return lambda observation: int(best[observation])
        name = self._env.spec.name
        if name == "MountainCar":
            return controllers.mountain_car
        if name == "Pendulum":
            return controllers.pendulum(np.ravel(self._actions))
        if name == "LunarLander":
            return controllers.lunar_lander(self._env)
        return controllers.random_linear(np.size(self._env.reset(seed=0)[0]), len(self._actions))

    def _shown(self, observations: list[Any]) -> pd.DataFrame:
        """Numbers. A discrete observation is a label, unless the environment can decode it."""
        if not hasattr(self._env.observation_space, "n"):
            return pd.DataFrame(
                np.array(observations, dtype=float).reshape(len(observations), -1)
            ).add_prefix("x")
        if decode := getattr(self._env.unwrapped, "decode", None):
            return pd.DataFrame([list(decode(state)) for state in observations]).add_prefix("x")
        return pd.DataFrame({"x0": [f"s{state}" for state in observations]})

    def _observation(self, row: np.ndarray) -> Any:
        if not hasattr(self._env.observation_space, "n"):
            return row.reshape(self._env.observation_space.shape or -1)
        encode = getattr(self._env.unwrapped, "encode", None)
        return encode(*row.astype(int)) if encode else int(row[0][1:])


def _make(name: str, options: dict[str, Any]) -> Any:
    try:
        import gymnasium
    except ImportError:
        raise InputError("Gymnasium's environments need an extra: pip install gymnasium.") from None
    try:
        environment = gymnasium.make(
            name, max_episode_steps=-1, disable_env_checker=True, **options
        )
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {error}") from None
    if isinstance(environment.observation_space, gymnasium.spaces.Dict):
        return gymnasium.wrappers.FlattenObservation(environment)
    return environment


def _actions_of(environment: Any, steps: int | None) -> list[Any]:
    space = environment.action_space
    if hasattr(space, "n") and space.shape == ():
        return list(range(space.start, space.start + space.n))
    if steps is None or steps < 2 or space.shape != (1,):
        raise InputError(
            f"The actions of {environment.spec.id} are {space}, and a study needs discrete ones. "
            "For a single continuous action, set `action_steps` to 2 or more."
        )
    return list(np.linspace(space.low, space.high, steps, dtype=space.dtype))
