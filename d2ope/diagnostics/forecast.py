"""Checks for a test in which each episode keeps one arm, where the long run is a forecast.

The forecast assumes that what follows a state under an arm is the same at every step. So among an
arm's rows, the step must say nothing more than the state does: neither of the reward, nor of the
worth of the next state. Step and outcome are both turned into residuals, so that an error in one of
the two fits alone raises no alarm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import t as t_distribution

from d2ope.core.audit import SampledDecisions
from d2ope.core.labels import Label
from d2ope.core.results import Finding
from d2ope.core.target import chance_of_repeating
from d2ope.core.transitions import Sample, States, Transitions
from d2ope.diagnostics.markov import MAX_INPUTS, nonlinear_features
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.estimator.order import ROUNDING
from d2ope.nuisance.features.encoding import Encoder
from d2ope.util.arrays import Floats, Ints, some_of, variance
from d2ope.util.contingency import joint_codes

# For all arms together. A short test has little power, so this is far laxer than other checks.
BY_CHANCE = 0.06
LEAST_ROWS, MOST_ROWS = 50, 200_000
ROWS_FOR_A_FEATURE = 20
# Where the state holds a clock, there are no like states at other steps.
LEAST_NEW = 0.05
# The shares of decisions that change arm which give `caution`, and `unreliable`.
SWITCHING = (0.01, 0.05)


class _Trend(NamedTuple):
    """`gap` is how far the later half of the steps lies above what the earlier half forecasts."""

    chance: float
    gap: float
    counted: str


class _Aged(NamedTuple):
    """Some of an arm's rows. Those with the same `owner` are not independent."""

    features: Floats
    step: Ints
    weight: Floats
    owner: Ints

    def trend(self, outcome: Floats, gamma: float, counted: str) -> Iterator[_Trend]:
        # Discounted, since the value leans most on the first steps.
        age = self.step.astype(float) if gamma == 1 else -(gamma**self.step)
        weighted, columns = self.features.T * self.weight, np.column_stack([age, outcome])
        gram = weighted @ self.features + self.weight.mean() * _ridge(self.features)
        of_age, left = (columns - self.features @ np.linalg.solve(gram, weighted @ columns)).T
        products = np.bincount(joint_codes(self.owner), self.weight * of_age * left)
        if not np.ptp(age) or variance(of_age, self.weight) < LEAST_NEW * variance(
            age, self.weight
        ):
            return
        if len(products) > 1 and left.std() > ROUNDING * np.abs(outcome).max():
            errors = products.sum() / (products.std(ddof=1) * np.sqrt(len(products)))
            span = age[age > age.mean()].mean() - age[age <= age.mean()].mean()
            gap = span * products.sum() / (self.weight @ of_age**2)
            yield _Trend(float(2 * t_distribution.sf(abs(errors), len(products) - 1)), gap, counted)


def changing_effects(
    log: Transitions, decisions: SampledDecisions, name: str
) -> Iterator[Suspicion]:
    # With a horizon, each step has models of its own.
    if log.is_drawn is None or log.horizon is not None:
        return
    arms = np.flatnonzero(np.bincount(log.action) >= LEAST_ROWS).tolist()
    for arm in arms:
        trends = [*_in_value(log, arm), *_in_reward(decisions, name, arm, log.gamma)]
        if trends and (chief := min(trends)).chance * len(trends) * len(arms) < BY_CHANCE:
            finding = _changes_with_steps(chief, log.actions[arm], name)
            yield Suspicion(finding, 2 * abs(chief.gap), action=arm)


def _in_value(log: Transitions, arm: int) -> Iterator[_Trend]:
    """Any function of the next state gives a valid test. Its value gives the one that matters."""
    rows = some_of(np.flatnonzero(log.action == arm), MOST_ROWS)
    describe = _describer(log.states[log.state[rows]])
    here, following = (describe(log.states[at[rows]]) for at in (log.state, log.next_state))
    weight, reward, ahead = (
        log.row_weights[rows],
        log.reward[rows],
        following * log.discount[rows, None],
    )
    weighted = here.T * weight / weight.mean()
    moments = weighted @ (here - ahead) + 10 * _ridge(here)
    backup = reward + ahead @ np.linalg.lstsq(moments, weighted @ reward)[0]
    aged = _Aged(here, log.step[rows], weight, log.episode_unit[log.episode[rows]])
    return aged.trend(backup, log.gamma, ", counting the states that they lead to,")


def _in_reward(decisions: SampledDecisions, name: str, arm: int, gamma: float) -> Iterator[_Trend]:
    """The reward alone is less noisy, and the last step has one too. Its endings were dropped."""
    reward = decisions.rewards[name]
    rows = np.flatnonzero((decisions.action == arm) & ~decisions.terminated & ~np.isnan(reward))
    if len(rows) >= LEAST_ROWS:
        states = decisions.states[rows]
        of_rows = decisions.step[rows], decisions.weight[rows], decisions.episode[rows]
        yield from _Aged(_describer(states)(states), *of_rows).trend(reward[rows], gamma, "")


def _describer(logged: States) -> Callable[[States], Floats]:
    """What gives a constant, the state, and as many curves of it as these rows can bear."""
    encoder = Encoder.fit(logged).without(logged.arm_columns)

    def describe(states: States) -> Floats:
        inputs = encoder(states)[:, :MAX_INPUTS].astype(float)
        curved = nonlinear_features(inputs, len(encoder.numeric), np.random.default_rng(0))
        most = max(inputs.shape[1], len(logged) // ROWS_FOR_A_FEATURE)
        return np.column_stack([np.ones(len(states)), inputs, curved])[:, : 1 + most]

    return describe


def _ridge(features: Floats) -> Floats:
    return np.diag([0.0, *np.ones(features.shape[1] - 1)])


def _changes_with_steps(trend: _Trend, arm: Label, reward: str) -> Finding:
    size = f"{abs(trend.gap):.2g} {'more' if trend.gap > 0 else 'less'}"
    return Finding(
        "effect_changes_with_steps",
        "caution",
        f"Under action {arm!r}, the later steps earn about {size} in {reward!r}{trend.counted} "
        f"than the earlier steps forecast for like states (p = {trend.chance:.1g}). So something "
        "changes that the state does not show, such as a novelty that wears off, and the long run "
        "may be far from this forecast. Add what changes to `state`, or set `horizon` to value "
        "only the steps that were logged.",
    )


def switching_findings(sample: Sample) -> Iterator[Finding]:
    """The log shows nothing of what follows a change of arm."""
    if sample.is_drawn is None:
        return
    taken = sample.row_weights * sample.target_probability * sample.reachable
    leaves = (sample.discount > 0) * (1 - chance_of_repeating(sample))
    share = float(taken @ leaves / (taken.sum() or 1.0))
    if share >= SWITCHING[0]:
        yield Finding(
            "switches_arms",
            "unreliable" if share >= SWITCHING[1] else "caution",
            f"After {share:.0%} of its decisions the policy changes to another action, and the "
            "log's episodes each keep one. What follows a change is a guess that the interval does "
            "not cover. Have the policy choose by columns that stay fixed through an episode, or "
            "draw the actions afresh at each step.",
        )
