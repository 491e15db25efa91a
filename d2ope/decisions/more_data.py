"""How a lift's interval would narrow on a larger log, and how much larger one would decide."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.optimize import brentq

from d2ope.core.settings import Settings
from d2ope.estimator.folds import folds_and_repeats
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import Blend

# The normal quantile for a chance of 80% that the larger log would decide.
POWER = 0.8416
MOST_DATA = 100.0


class Narrowing(NamedTuple):
    """A lift, its critical value, and the log that they came from."""

    lift: Blend
    critical: float
    settings: Settings
    transitions: float

    def std_error(self, times: float) -> float:
        """The fits' noise falls no faster than the rest, since the models grow with the log.

        A larger log is split fewer times, which averages less of that noise away.
        """
        now, then = (
            folds_and_repeats(size * self.transitions, self.settings)[1] for size in (1, times)
        )
        unaveraged = float(self.lift.influence.refit_variance) * (1 / then - 1 / now)
        return math.sqrt((self.lift.std_error**2 + unaveraged) / times)

    def half_width(self, times: float) -> float:
        """Nothing says that more rows would remove a bias that debiasing left, so it stays."""
        freedom = self.lift.influence.degrees_of_freedom
        now, then = (
            critical_value_for(self.settings, size * self.transitions, size * freedom)
            for size in (1, times)
        )
        return self.critical * then / now * self.std_error(times) + self.lift.choice.bias_left


def lift_to_plan_for(estimate: float, std_error: float) -> float:
    """A round size to start from: the lift as estimated, unless that is lost in its noise."""
    return float(f"{max(abs(estimate), std_error) or 1.0:.2g}")


def data_factor(gain: float, margin: float, narrowing: Narrowing) -> float | None:
    """How many times an undecided log would decide, were the gain as estimated."""

    def shortfall(times: float) -> float:
        needed = narrowing.half_width(times) + POWER * narrowing.std_error(times)
        return needed - max(gain + margin, -gain)

    if shortfall(MOST_DATA) > 0:
        return None
    return float(brentq(shortfall, 1.0, MOST_DATA)) if shortfall(1.0) > 0 else 1.0
