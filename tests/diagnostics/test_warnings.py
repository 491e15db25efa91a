"""Each warning from an estimate: a case that raises it, and a like one that does not.

Every case is a whole log, far from the threshold. Learners are given, so that tuning the default
ones changes nothing here, except where the warning is about a default learner.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import launches
import numpy as np
import pandas as pd
import pytest
from business_logs import adaptive, customers, drifting, tank, two_loggers, visits
from estimator.test_looks import GATE, SCHEDULE, job_problem
from exact import infer, tabular_sample
from experiment_logs import (
    clinics,
    gym_test,
    joined_to_devices,
    lessons,
    ovens,
    rides,
    rollout,
    signups,
)
from large_logs import as_large
from sample_logs import codes, quick

from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import load_job
from d2ope.nuisance import Towers
from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import Circle

CIRCLE = Circle()
EXACT = TabularNuisances.exact(CIRCLE, np.full((3, 2), 1 / 6))
WRONG_Q = EXACT.q + np.array([[2.0, -1.0], [0.5, 3.0], [-2.0, 1.0]])
WRONG_W = 20 * np.array([[0.4, 1.2], [1.6, 0.6], [1.4, 0.8]])
# All the weight is on actions that the target never takes.
OFF_TARGET_W = 60.0 * (CIRCLE.target_table == 0)


def circle(episodes=200, steps=50, order="auto", **tables):
    """The toy circle with exact Q, ω and τ, but for the tables given. Nothing is fitted."""
    sample = tabular_sample(CIRCLE, episodes, steps, seed=0)
    return infer(sample, replace(EXACT, **tables), order=order)


def mended_by(share_of_tau):
    """Q and ω are both wrong. The log is long, so that each order's change is clear of noise."""
    return circle(2000, q=WRONG_Q, w=WRONG_W, t=share_of_tau * EXACT.t)


@dataclass(frozen=True)
class Plain:
    """Q is a constant, τ is 0 and ω is π / b, which is exact if actions do not move the state."""

    q: float = 0.0
    discount: float = 0.0

    def fit(self, sample, seed):
        return replace(self, discount=sample.discount.mean())

    def values(self, sample):
        return np.full(sample.policy.shape, self.q)

    def weights(self, sample):
        propensity = 0.5 if sample.propensity is None else sample.propensity
        return sample.target_probability / propensity / (1 - self.discount)

    def towers(self, sample):
        rows = np.zeros((len(sample), 1))
        return Towers(rows, rows, np.zeros((len(sample.states), 1)))


def run(log, policy="uniform", state="x", gamma=0.5, **options):
    learners = {"q": Plain(), "omega": Plain(), "tau": Plain()}
    return quick(log, policy, state, gamma, **learners | options)


def always_filling(drain):
    return run(tank(2, 40, drain), "constant:1", ["level", "weather"], 0.95)


def coin_log(episodes=100, steps=20, chance=lambda log: 0.5):
    """x is 0, 1 or 2, afresh at each step. `chance` gives the probability of action 1."""
    rng, rows = np.random.default_rng(0), episodes * steps
    episode, step = np.divmod(np.arange(rows), steps)
    log = pd.DataFrame({"episode_id": episode, "step": step, "x": rng.integers(3, size=rows)})
    of_one = chance(log)
    log["action"] = (rng.random(rows) < of_one).astype(int)
    log["propensity"] = np.where(log.action, of_one, 1 - of_one)
    log["reward"] = log.x + log.action + rng.normal(size=rows)
    return log


LOG = coin_log()
STARTS = pd.DataFrame({"x": [0, 1, 2]})


@cache
def sound():
    """It also asks for Q at points and for importance sampling, which have notes of their own."""
    return run(LOG, q_at=STARTS, also="pdis_bernstein")


def exploring_where_x_is_2(chance):
    return run(coin_log(chance=lambda log: np.where(log.x == 2, chance, 0.5)))


def with_one_propensity(propensity):
    return run(LOG.assign(propensity=np.where(LOG.index == 3, propensity, LOG.propensity)))


def with_clicks(count):
    clicked = np.random.default_rng(0).permutation(len(LOG)) < count
    return run(LOG.assign(reward=clicked.astype(float)))


def with_revenue(spread):
    rng = np.random.default_rng(0)
    return run(LOG.assign(reward=(rng.random(len(LOG)) < 0.2) * rng.lognormal(0, spread, len(LOG))))


def trial_with_dropouts(count):
    """Their last row has a reward and no next state, so it may or may not have been the end."""
    log = coin_log(episodes=400, steps=3)
    log["terminated"] = (log.step == 2) & (log.episode_id >= count)
    return run(log, state=["x", "step"], gamma=1, omega=None, q=None)


def with_endings(count):
    """Reward 1 until the end, with so little discount that the value turns on the endings."""
    last = np.random.default_rng(0).integers(19, size=100)[LOG.episode_id]
    last = np.where(LOG.episode_id < count, last, 99)
    log = LOG.assign(reward=1.0, terminated=LOG.step == last)[LOG.step <= last]
    return run(log, gamma=0.9999)


def unseen(rows, log=LOG, **options):
    return run(log.assign(reward=log.reward.mask(rows)), missing_rewards="at_random", **options)


def unseen_endings(chance):
    """A fifth of the other rewards are missing."""
    log = visits(300, leaving=0.2)
    return unseen(
        np.random.default_rng(9).random(len(log)) < np.where(log.terminated, chance, 0.2), log
    )


def paid_for_x(steps_ago):
    return run(LOG.assign(reward=LOG.reward + 5 * LOG.x.shift(steps_ago, fill_value=0)))


def logged_by_arm(state):
    log = coin_log(chance=lambda log: np.where(log.episode_id % 2, 0.95, 0.05))
    return run(log.assign(arm=log.episode_id % 2), state=state)


def logged_by_a_jagged_rule(drop):
    """The target knows the logging rule, which flips too often along x for a model to learn."""
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    of_one = np.where(np.sin(5000 * x) > 0, 0.9, 0.1)
    action = (rng.random(len(x)) < of_one).astype(int)
    log = pd.DataFrame({"x": x, "action": action, "pi_0": 1 - of_one, "pi_1": of_one})
    log["propensity"] = np.where(action, of_one, 1 - of_one)
    log["reward"] = action + rng.normal(size=len(x))
    return run(log.drop(columns=drop), "columns:pi_*", gamma=0, omega=None)


class MeanReward(Plain):
    """The exact Q of `logged`, where the state says nothing."""

    def fit(self, sample, seed):
        return Plain(q=sample.reward.mean() / (1 - sample.gamma))


def logged_with_a_promotion(is_on):
    """The logging policy takes the better action by a calendar that the state does not show."""
    log = coin_log(chance=lambda log: np.where(is_on(log), 0.95, 0.05))
    return run(log.assign(reward=log.reward + 5 * log.action), "logged", q=MeanReward())


class Erratic(Plain):
    """Q is whatever the seed makes it."""

    def fit(self, sample, seed):
        return Plain(q=np.random.default_rng(seed).normal(0, 10))


class Halved(Plain):
    """Weights that leave half of any error in Q uncorrected."""

    def weights(self, sample):
        return super().weights(sample) / 2


class ByStep(Plain):
    """The exact ω of a uniform policy, where the state is the step and episodes last 20."""

    def weights(self, sample):
        return 20 * sample.gamma**sample.step


def with_a_rising_reward(noise):
    """A steep Q, measured with little noise, takes the default learner more rounds than it has."""
    reward = LOG.step + np.random.default_rng(0).normal(0, noise, len(LOG))
    log = LOG.assign(reward=reward, terminated=LOG.step == 19)
    return run(log, state="step", gamma=0.9, q=None, omega=ByStep())


def stores(confounding):
    rng = np.random.default_rng(0)
    quality, store = rng.normal(size=500), rng.integers(500, size=2000)
    action = rng.logistic(size=2000) < confounding * quality[store]
    log = pd.DataFrame({"x": store.astype(str), "action": 1 * action, "reward": quality[store]})
    return run(log.assign(x="s" + log.x), gamma=0)


def sampled(**options):
    with pytest.MonkeyPatch.context() as patch:
        as_large(patch, on_disk=False, fit_rows=len(LOG) // 2)
        return run(LOG, **options)


def dosed(policy):
    doses = LOG.assign(action=np.random.default_rng(0).random(len(LOG)), propensity=1.0)
    return quick(doses, policy, "x", 0, bandwidth=0.1)


def scheduled(tables):
    with TemporaryDirectory() as folder:
        return job_problem(Path(folder), SCHEDULE + tables)


def shipped_on(since):
    with TemporaryDirectory() as folder:
        file = launches.job_file(Path(folder), launches.TASK.log(20, 0), since)
        return Attempt(load_job(file)).problem()


# code: (a case in which it fires, a like case in which it does not)
PAIRS = {
    "spans_launch": (lambda: shipped_on("2025-01-11"), lambda: shipped_on("2025-03-01")),
    "valued_with_noise": (lambda: dosed("constant:0.5"), lambda: dosed("logged")),
    "outside_action_range": (lambda: dosed("sql:0.6 * x"), lambda: dosed("sql:0.5 * x")),
    "repeated_looks": (lambda: scheduled(GATE), lambda: scheduled("")),
    "extras_for_one_look": (lambda: run(LOG, also="mis", planned_transitions=5000), sound),
    "unsupported_actions": (lambda: exploring_where_x_is_2(0), lambda: exploring_where_x_is_2(0.3)),
    "small_effective_sample": (lambda: circle(10, steps=4), lambda: circle(200, steps=4)),
    "heavy_weight": (lambda: with_one_propensity(1e-4), lambda: with_one_propensity(0.1)),
    "weight_mass": (lambda: run(LOG.assign(propensity=LOG.propensity / 2)), sound),
    "chain_diverges": (lambda: mended_by(4), lambda: mended_by(1)),
    "slow_debiasing": (lambda: mended_by(0.1), lambda: mended_by(1)),
    "poor_tau": (lambda: circle(order=2, t=4 * EXACT.t), lambda: circle(order=2)),
    "imbalance": (lambda: circle(order=1, w=OFF_TARGET_W), lambda: circle(order=1)),
    "fqe_unsettled": (
        lambda: with_a_rising_reward(noise=0.001),
        lambda: with_a_rising_reward(noise=10),
    ),
    "folds_disagree": (
        lambda: run(LOG, q=Erratic(), omega=Halved()),
        lambda: run(LOG, omega=Halved()),
    ),
    "equal_rewards": (lambda: with_clicks(0), lambda: with_clicks(1)),
    "rare_rewards": (lambda: with_clicks(3), lambda: with_clicks(100)),
    "rare_terminations": (lambda: with_endings(3), lambda: with_endings(60)),
    "few_starts": (lambda: circle(4, steps=500), lambda: circle(40, steps=50)),
    "far_starts": (lambda: run(LOG, reference=STARTS + 10), lambda: run(LOG, reference=STARTS)),
    "leaves_the_log": (lambda: always_filling(drain=0.1), lambda: always_filling(drain=0.8)),
    "not_markov": (lambda: paid_for_x(steps_ago=1), lambda: paid_for_x(steps_ago=0)),
    "hidden_propensity_inputs": (lambda: logged_by_arm(["x"]), lambda: logged_by_arm(["x", "arm"])),
    "heavy_tailed_rewards": (lambda: with_revenue(spread=2.5), lambda: with_revenue(spread=0.3)),
    "unknown_endings": (lambda: trial_with_dropouts(40), lambda: trial_with_dropouts(1)),
    "thin_categories": (lambda: stores(1.2), lambda: stores(0)),
    "poor_propensities": (
        lambda: logged_by_a_jagged_rule(drop=["propensity"]),
        lambda: logged_by_a_jagged_rule(drop=[]),
    ),
    "few_units": (
        lambda: run(LOG.assign(unit=LOG.episode_id % 3)),
        lambda: run(LOG.assign(unit=LOG.episode_id % 50)),
    ),
    "returns_disagree": (
        lambda: logged_with_a_promotion(lambda log: log.step < 4),
        lambda: logged_with_a_promotion(lambda log: (log.step + log.episode_id) % 20 < 4),
    ),
    "outside_reward_range": (
        lambda: circle(order=1, q=0 * EXACT.q, w=4 * EXACT.w),
        lambda: circle(order=1, q=0 * EXACT.q),
    ),
    "rewards_seldom_seen": (lambda: unseen(LOG.x == 2), lambda: unseen(LOG.index % 3 == 0)),
    "rewards_missing_at_endings": (lambda: unseen_endings(0.9), lambda: unseen_endings(0.2)),
    "left_out_rows_differ": (
        lambda: run(visits(delay=0.5).drop(columns="propensity"), step="day"),
        lambda: run(LOG.sample(frac=0.8, random_state=0)),
    ),
    "state_fixes_reward": (
        lambda: run(LOG.assign(reward=LOG.x), gamma=0),
        lambda: run(LOG, gamma=0),
    ),
    "propensities_contradicted": (
        lambda: run(adaptive(2), gamma=0),
        lambda: run(adaptive(0), gamma=0),
    ),
    "mixed_logging_policies": (
        lambda: run(two_loggers(0.3), gamma=0),
        lambda: run(two_loggers(1), gamma=0),
    ),
    "unnamed_clusters": (
        lambda: run(customers(), gamma=0),
        lambda: run(customers(loyalty=0), gamma=0),
    ),
    "drift": (
        lambda: run(drifting(), gamma=0, time="at"),
        lambda: run(drifting(0), gamma=0, time="at"),
    ),
    "copied_rows": (
        lambda: run(joined_to_devices(signups()), gamma=0),
        lambda: run(signups(), gamma=0),
    ),
    "rows_depend_on_action": (
        lambda: run(rides(), gamma=0, episode="rider"),
        lambda: run(rides(more=0), gamma=0, episode="rider"),
    ),
    "outcome_on_every_row": (lambda: run(lessons()), lambda: run(lessons(repeated=False))),
    "next_state_after_reset": (lambda: run(ovens()), lambda: run(ovens(resets=False))),
    "too_few_groups": (
        lambda: run(clinics(3), gamma=0, unit="clinic"),
        lambda: run(clinics(6), gamma=0, unit="clinic"),
    ),
    "effect_changes_with_steps": (
        lambda: run(gym_test(novelty=2), "constant:1"),
        lambda: run(gym_test(), "constant:1"),
    ),
    "switches_arms": (lambda: run(gym_test()), lambda: run(gym_test(), "constant:1")),
    "unused_cause": (
        lambda: run(rollout().drop(columns="propensity"), gamma=0),
        lambda: run(rollout((0.5, 0.5)).drop(columns="propensity"), gamma=0),
    ),
    "sample_ratio_mismatch": (
        lambda: run(LOG[(LOG.action == 0) | (LOG.reward > LOG.x + 0.5)], gamma=0),
        lambda: run(LOG[LOG.x > 0], gamma=0),
    ),
    "estimator_left_out": (lambda: unseen(LOG.index == 3, also="mis"), sound),
    "extras_from_a_sample": (lambda: sampled(also="mis"), sampled),
    "no_finite_sample_bound": (
        lambda: unseen(LOG.index == 3, reward_range=(-9, 9)),
        lambda: run(LOG, reward_range=(-9, 9)),
    ),
    "q_is_smoothed": (lambda: run(LOG.assign(x=LOG.x + LOG.index / len(LOG)), q_at=STARTS), sound),
    "q_without_action": (lambda: run(LOG, "logged", q_at=STARTS), sound),
    "estimated_propensities": (
        lambda: run(LOG.drop(columns="propensity"), also="pdis_bernstein"),
        sound,
    ),
    "importance_ignores_reference": (
        lambda: run(LOG, reference=STARTS, also="pdis_bernstein"),
        sound,
    ),
}


@pytest.mark.parametrize("case", [sound, circle])
def test_the_logs_that_the_cases_start_from_are_sound(case):
    assert not case().findings


@pytest.mark.parametrize("code", PAIRS)
def test_it_fires(code):
    fires, _ = PAIRS[code]
    assert code in codes(fires())


@pytest.mark.parametrize("code", PAIRS)
def test_it_stays_quiet(code):
    _, quiet = PAIRS[code]
    assert code not in codes(quiet())


def test_a_reward_that_the_action_fixes_raises_nothing_from_rounding():
    log = LOG.drop(columns="propensity").assign(reward=8.0 + 2 * LOG.action)
    result = quick(log, "constant:0", "x", 0)
    assert (result.estimate, result.findings) == (pytest.approx(8), ())
