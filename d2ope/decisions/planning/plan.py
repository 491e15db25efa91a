"""From the present log's rows to a plan for the next."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np

from d2ope.core.plan import Coin, Plan, Way, WayName
from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.settings import Settings
from d2ope.decisions.lifts import Pair, compare, lift_of
from d2ope.decisions.more_data import Narrowing
from d2ope.decisions.planning import ab_test, coin, next_log, sizes
from d2ope.decisions.planning.differences import Differences, as_logged
from d2ope.decisions.planning.goal import Goal
from d2ope.decisions.planning.pace import Pace
from d2ope.decisions.planning.rows import Rows
from d2ope.decisions.planning.visits import next_visits
from d2ope.diagnostics.reach import marking_condition
from d2ope.diagnostics.verdict import PLAN
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import Blend
from d2ope.util.arrays import Floats

# With fewer effective rows of a policy's own choices, their noise is pooled with the others'.
LEAST_TRIED = 20
# Likewise if this share of the changed decisions has no support.
MOST_UNSUPPORTED = 0.1
# The next log has propensities of its own, and draws its actions one by one.
MENDED_BY_A_COIN = {
    *("propensities_all_one", "poor_propensities", "hidden_propensity_inputs", "tiny_propensity"),
    *("unused_cause", "too_few_groups", "switches_arms", "outside_action_range"),
}


@dataclass(frozen=True)
class Planner:
    """`lag` is the wait for a reward to be complete."""

    problem: Problem
    pair: Pair
    rows: Rows
    differences: Differences
    goal: Goal
    settings: Settings
    lag: timedelta

    def plan(self) -> Plan:
        candidate, baseline = self.pair.candidate.result, self.pair.baseline.result
        names, flipped, split = (candidate.policy, baseline.policy), self._coin(), self._ab_test()
        ways = [one for one in (flipped, self._as_now(), split) if one]
        columns = next_log.new_columns(self.problem, coin_is_action=self.differences.coin_is_action)
        return Plan(
            policy=candidate.policy,
            baseline=baseline.policy,
            lift=self.goal.lift,
            chance=self.goal.chance,
            changed=self.changed,
            std_error=flipped.std_error,
            transitions=flipped.transitions,
            days=flipped.days,
            ab_test_transitions=split.transitions,
            cost=self._at_stake(flipped.transitions),
            best=min(ways, key=lambda one: one.transitions).way,
            ways=(*ways, *filter(None, [self._coin_first()])),
            coin=Coin(
                where=self._where(),
                is_action=self.differences.coin_is_action,
                follows_draws=self.differences.are_drawn,
                columns=columns,
            ),
            rough=self.doubt,
            findings=self._lasting_findings(),
            waiting_days=self.pace.waiting() if self.pace else None,
            units=math.ceil(flipped.transitions / self.per_unit) if self.has_units else None,
            next_compare=next_log.next_keywords(
                self.problem, names, columns, self.settings, flipped.transitions
            ),
            reward=candidate.reward,
            minimize=candidate.minimize,
            settings=candidate.settings,
        )

    @cached_property
    def lift(self) -> Blend:
        return lift_of(self.pair, self.settings)

    @cached_property
    def changed(self) -> float:
        return self.rows.mean(self.differences.apart)

    @cached_property
    def visits(self) -> Floats:
        return next_visits(self.rows, self.goal.chance, self.settings.seed)

    @cached_property
    def pace(self) -> Pace | None:
        return Pace.of(self.problem, self.lag)

    @property
    def present(self) -> int:
        return self.problem.summary().transitions

    @property
    def per_unit(self) -> float:
        return self.rows.transitions / self.rows.units

    @property
    def has_units(self) -> bool:
        return self.rows.units < self.rows.episodes

    @cached_property
    def is_refused(self) -> bool:
        """Whether `compare` would give no decision on this log."""
        return compare([self.pair], self.settings, 0.0)[0].verdict == "unreliable"

    @cached_property
    def untried(self) -> str | None:
        """The policy whose own choices this log cannot speak for, if there is one."""
        rows = self.rows
        shared = np.minimum(rows.candidate.ratio, rows.baseline.ratio)
        shared = coin.agreement(rows) if self.differences.coin_is_action else shared
        for side, own in (
            (self.pair.candidate, rows.candidate),
            (self.pair.baseline, rows.baseline),
        ):
            unsupported = side.result.diagnostics["unsupported_share"] / self.changed
            if (
                rows.effective_rows(own.ratio - shared) < LEAST_TRIED
                or unsupported > MOST_UNSUPPORTED
            ):
                return side.result.policy
        return None

    @cached_property
    def doubt(self) -> str | None:
        """Why the two policies' own weights and errors cannot be used, if they cannot."""
        if self.untried:
            return f"this log has seldom or never tried what {self.untried} does where they differ"
        if leaving := self._warned_of("leaves_the_log"):
            return (
                f"{leaving[0]} leads to states that this log does not reach. A coin may not get "
                "there either, while an A/B test would"
            )
        if self.rows.log.is_drawn is not None:
            return "no episode of this log switches between actions, as it would under a coin"
        return "this log cannot value the lift reliably" if self.is_refused else None

    def _coin(self) -> Way:
        agreeing = coin.agreement(self.rows) if self.differences.coin_is_action else None
        return self._flipping("coin", self.differences, agreeing)

    def _coin_first(self) -> Way | None:
        """A coin before the usual action is known, so wherever either policy may depart from it."""
        usual = [as_logged(one.sample) for one in (self.rows.candidate, self.rows.baseline)]
        apart = np.where(usual[0] ^ usual[1], 1.0, self.differences.apart)
        if np.array_equal(apart, self.differences.apart):
            return None
        agreeing = coin.agreement(self.rows) * (usual[0] == usual[1])
        return self._flipping("coin_first", Differences.of_flips(apart, self.goal.chance), agreeing)

    def _flipping(self, name: WayName, differences: Differences, agreeing: Floats | None) -> Way:
        rows, influence, chance = self.rows, self.lift.influence, self.goal.chance
        variance = pooled = coin.pooled_variance(rows, differences)
        if not self.doubt:
            variance = coin.paired_variance(rows, chance, agreeing, self.visits)
            variance *= coin.fit_noise_factor(rows, float(influence.seen_variance) * self.present)
            # With rare rewards, the few rows that matter may hold none.
            variance = max(variance, pooled * influence.floor.applies)
        least = sizes.least_for_a_coin(chance, rows.mean(differences.apart))
        if self.has_units:
            least = max(least, min(rows.units, sizes.LEAST_CLUSTERS) * self.per_unit)
        found = sizes.transitions_to_find(
            self.goal.lift, variance, self.per_unit, self.settings, least
        )
        return self._way(name, variance, found, rows.transitions / rows.episodes)

    def _ab_test(self) -> Way:
        rows, chance = self.rows, self.goal.chance
        is_pooled = self.doubt or self.lift.influence.floor.applies
        arms = (rows.logged, rows.logged) if is_pooled else (rows.candidate, rows.baseline)
        variance, length = ab_test.split_by_episode(rows, chance, arms)
        per_unit = length * rows.episodes / rows.units
        least = per_unit * sizes.LEAST_CLUSTERS / 2 / min(chance, 1 - chance)
        least = max(least, sizes.least_for_a_coin(chance, 1.0))
        found = sizes.transitions_to_find(self.goal.lift, variance, per_unit, self.settings, least)
        return self._way("ab_test", variance, found, length, ab_test.steps_to_see_enough(rows))

    def _as_now(self) -> Way | None:
        """More rows do not mend actions that the log avoids."""
        if self.is_refused or (self.untried and self._warned_of("unsupported_actions")):
            return None
        freedom = self.lift.influence.degrees_of_freedom
        critical = critical_value_for(self.settings, self.present, freedom)
        narrowing = Narrowing(self.lift, critical, self.settings, self.present)
        if (more := sizes.more_as_now(self.goal.lift, narrowing)) is None:
            return None
        episodes = math.ceil(more * self.rows.episodes / self.rows.transitions)
        days = self.pace.days(more) if self.pace else None
        return Way("as_now", self.lift.std_error, more, episodes, days, cost=None)

    def _way(
        self, name: WayName, variance: float, transitions: int, length: float, steps: float = 0.0
    ) -> Way:
        return Way(
            way=name,
            std_error=math.sqrt(variance / self.present),
            transitions=transitions,
            episodes=math.ceil(transitions / length),
            days=self.pace.days(transitions, steps) if self.pace else None,
            cost=self._at_stake(transitions),
        )

    def _at_stake(self, transitions: int) -> float:
        """A lift is spread over the effective horizon. A sampled row stands for more decisions."""
        totals = self.problem.whole.totals
        stands_for = float(totals.weight.total) / totals.decisions if totals.weight.count else 1.0
        a_decision = self.goal.chance * self.goal.lift / self.rows.effective_horizon
        return a_decision * transitions * stands_for

    def _where(self) -> str:
        log = self.rows.log
        marked = log.row_weights * self.differences.apart
        return marking_condition(log.states[log.state], marked, log.row_weights)

    def _lasting_findings(self) -> tuple[Finding, ...]:
        found = (f for side in self.pair[:2] for f in side.result.findings if f.severity != "ok")
        lasting = (f for f in found if PLAN not in f.message and f.code not in MENDED_BY_A_COIN)
        return tuple({f.code: f for f in lasting}.values())

    def _warned_of(self, code: str) -> list[str]:
        sides = self.pair.candidate.result, self.pair.baseline.result
        return [side.policy for side in sides if any(f.code == code for f in side.findings)]
