"""The figures in `Result.diagnostics` and `ope.diagnostics`. w is a row's importance weight.

- `unsupported_share`: The share of decisions whose action the log takes under 1/25 as often in
  similar states, with under 30 examples. With a `reference`, states that it cannot lead to are left
  out.
- `outside_range_share`, `far_start_share`: The share of actions outside the logged range, and of
  reference states far from the log.
- `share_beyond_log`: The discounted share of the policy's visits that lie beyond the log's states.
- `effective_rows`, `effective_events`: (Σw)² / Σw², and the same for w times the reward's distance
  from its median.
- `largest_weight_share`: The heaviest row's share of the weight.
- `weight_mass`, `weight_mass_error`: The held-out mean of w (1 - γ), which should be 1, and its
  standard error.
- `imbalance_left`: The gap between the weighted log and the policy's visits, in standard deviations
  a step.
- `bias_left`, `chain_contracts`: How far higher orders would still move the estimate, and whether
  they converge.
- `lowest_order`, `fit_noise`: The lowest order in the estimate, and the part of the standard error
  that comes from refitting the models. `kernel_bias_left` is always 0.
- `tau_misfit`: τ's held-out error: 0 is exact, and 1 is no better than no τ.
- `fqe_unsettled`, `fold_agreement`: The last round's move in the value, and the p-value of the
  folds' agreement.
- `reward_tail_shape`: The Pareto shape of the largest rewards. At 0.5 they have no finite variance.
- `markov_gain`: The share of the error in predicting what follows that the previous row removes.
- `propensity_unexplained`: The spread of log propensities for one action in one state. It needs
  states that repeat exactly.
- `propensity_misfit`, `propensity_lean`: How much better the logged actions are predicted once the
  policy's probabilities are known, and how much of its preferences that prediction takes on.
- `returns_gap`, `returns_agreement`: What the log's episodes earned less the estimate for `logged`,
  and its p-value.
- `rewards_seldom_seen`, `rows_of_unknown_ending`: The share of decisions whose reward has under a
  3% chance of being seen, and the dropouts that may have gone on.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from d2ope.core.totals import LogSummary
from d2ope.core.transitions import Sample
from d2ope.estimator import chain
from d2ope.estimator.folds import Split
from d2ope.estimator.interval import Debiased
from d2ope.estimator.row_sums import (
    RowSums,
    effective_events,
    effective_rows,
    effective_where_it_acts,
    mean_weight,
    weight_in_heaviest,
)
from d2ope.estimator.sums import Sums
from d2ope.nuisance.fit_diagnostics import FitDiagnostics


def weight_figures(
    row_sums: Sequence[RowSums], sums: Sequence[Sums], repeats: int
) -> dict[str, float]:
    w, rows = sum(t.w for t in row_sums), sum(t.rows for t in row_sums)
    mass, sizes = (
        np.concatenate([t.mass for t in row_sums]),
        np.concatenate([s.weight for s in sums]),
    )
    bands = np.sum([t.bands for t in row_sums], axis=0)
    seldom_seen = sum(t.seldom_seen for t in row_sums)
    return ({"rewards_seldom_seen": seldom_seen / w} if seldom_seen else {}) | {
        "effective_rows": effective_rows(row_sums, repeats),
        "effective_events": effective_events(row_sums, repeats),
        "largest_weight_share": max(t.heaviest for t in row_sums) * repeats / (w or 1.0),
        "weight_in_top_1_percent": weight_in_heaviest(bands, 0.01),
        "weight_in_top_10_percent": weight_in_heaviest(bands, 0.1),
        "mean_weight": mean_weight(row_sums),
        "td_error_spread": np.sqrt(sum(t.delta_squared for t in row_sums) / rows),
        "weight_mass": mass.sum() / rows,
        "weight_mass_error": np.linalg.norm(mass - sizes * mass.sum() / rows) * repeats**0.5 / rows,
    }


def acting_figures(sample: Sample, row_sums: Sequence[RowSums], repeats: int) -> dict[str, float]:
    if sample.acts is None:
        return {}
    rows, events = effective_where_it_acts(row_sums, repeats)
    return {"effective_rows_where_it_acts": rows, "effective_events_where_it_acts": events}


def chain_figures(sums: Sequence[Sums], found: Debiased, decisions: float) -> dict[str, float]:
    choice = found.blend.choice
    left, noise = np.mean([chain.imbalance_left(fold, choice.order) for fold in sums], axis=0)
    return {
        "order": found.blend.order,
        "lowest_order": choice.order,
        "degrees_of_freedom": found.blend.influence.degrees_of_freedom,
        "tau_correction": abs(found.blend.estimate - found.intervals[0].estimate),
        "fold_agreement": found.fold_agreement,
        "imbalance_over_noise": found.imbalance_over_noise,
        "kernel_bias_left": 0.0,
        "fit_noise": np.sqrt(found.blend.influence.refit_variance),
        "bias_left": choice.bias_left,
        "chain_contracts": choice.contracts,
        "imbalance_left": np.sqrt(max(0.0, left - 3 * noise)) / max(decisions, 1.0),
        "tau_misfit": np.mean([chain.tau_misfit(fold.merged(chain.MAX_BLOCKS)) for fold in sums]),
    }


def log_figures(log: LogSummary, sample: Sample, split: Split) -> dict[str, float]:
    return ({"learned_from": log.learned_from} if log.learned_from < log.transitions else {}) | {
        "transitions": log.transitions,
        "terminations": log.terminations,
        "reward_spread": log.rewards.most - log.rewards.least,
        "starts": log.starts,
        "own_starts_fixed": sample.start_episode is not None and split.start_cluster is None,
        "units_kept_whole": split.units_kept_whole,
        "folds": len(split.folds) // split.repeats,
        "repeats": split.repeats,
    }


def fit_figures(folds: Sequence[FitDiagnostics]) -> dict[str, float]:
    return {
        "fqe_unsettled": float(np.mean([fold.q_unsettled for fold in folds])),
        "propensity_misfit": float(np.mean([fold.propensity_misfit for fold in folds])),
        "propensity_lean": float(np.mean([fold.propensity_lean for fold in folds])),
    }
