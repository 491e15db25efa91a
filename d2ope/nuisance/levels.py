"""An effect on Q for every level of a category.

Networks see only the common levels, and trees shrink the rest. If the logging policy acted on the
category, what is shrunk away passes for an effect of the action. So where Q's errors clearly differ
by level, each level gets an unshrunk effect, fitted jointly with one for each action.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import f as f_distribution

from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, States
from d2ope.nuisance.features.encoding import category_columns, level_codes
from d2ope.util.arrays import Floats, Ints, sum_by


@dataclass(frozen=True)
class LevelEffects:
    columns: list[int]
    of_level: Floats
    of_action: Floats

    def __call__(self, states: States) -> Floats:
        """What to add to Q, with a column for each action."""
        added: Floats = (_flags(states, self.columns) @ self.of_level)[:, None] + self.of_action
        return added


@dataclass(frozen=True)
class LevelEffectsLearner:
    """Attributes:
    significance: Of the F-test that lets a column in. Effects that are not needed add noise.
    ridge: In rows. It only keeps the system solvable.
    """

    significance: float = 1e-4
    ridge: float = 0.02
    max_levels: int = 6000

    def fit(self, sample: Sample, delta: Floats) -> LevelEffects | None:
        """Least-squares temporal differences: Σ f (δ - (f - γ f̄(s'))ᵀθ) = 0, for the flags f."""
        columns = self._columns(sample, delta)
        if not columns:
            return None
        of_state, actions = _flags(sample.states, columns), len(sample.actions)
        here = sparse.hstack(
            [of_state[sample.state], sparse.eye_array(actions, format="csr")[sample.action]]
        )
        ahead = sparse.hstack(
            [
                of_state[sample.next_state],
                sparse.csr_array(target_distribution(sample, sample.next_state)),
            ]
        )
        tests = (sparse.diags_array(sample.relative_weights) @ here).T
        system = tests @ (here - sparse.diags_array(sample.discount) @ ahead)
        ridge = self.ridge * max(float(np.mean(1 - sample.discount)), 0.05)
        theta = spsolve((system + ridge * sparse.eye_array(here.shape[1])).tocsc(), tests @ delta)
        return LevelEffects(columns, theta[:-actions], theta[-actions:])

    def _columns(self, sample: Sample, delta: Floats) -> list[int]:
        """The columns whose levels matter, clearest first, while there is room for them."""
        states = sample.states[sample.state]
        chances = {
            at: _chance_of_level_means(level_codes(states, at), delta)
            for at in category_columns(states)
        }
        clear = sorted(
            (at for at in chances if chances[at] < self.significance), key=chances.__getitem__
        )
        sizes = np.cumsum([len(states.columns[at].levels) for at in clear])
        return clear[: np.searchsorted(sizes, self.max_levels, side="right")]


def _flags(states: States, columns: list[int]) -> sparse.csr_array:
    blocks = [
        sparse.eye_array(len(states.columns[at].levels) + 1, format="csr")[level_codes(states, at)]
        for at in columns
    ]
    return sparse.csr_array(sparse.hstack(blocks))


def _chance_of_level_means(codes: Ints, delta: Floats) -> float:
    """The p-value of a one-way analysis of variance."""
    _, codes, counts = np.unique(codes, return_inverse=True, return_counts=True)
    means = sum_by(codes, delta, len(counts)) / counts
    between, within = counts @ (means - delta.mean()) ** 2, np.sum((delta - means[codes]) ** 2)
    freedoms = len(counts) - 1, len(delta) - len(counts)
    if min(freedoms) < 1 or between == 0:
        return 1.0
    return float(
        f_distribution.sf(
            between * freedoms[1] / max(within * freedoms[0], 1e-12 * between), *freedoms
        )
    )
