"""When not to believe the interval. Each rule gives the figure, its meaning and a remedy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from d2ope.core.labels import Label
from d2ope.core.results import Finding, Verdict
from d2ope.core.totals import Spread
from d2ope.core.transitions import Sample
from d2ope.estimator.bound import possible_values
from d2ope.estimator.order import ROUNDING
from d2ope.estimator.std_error import FEW_EVENTS

Figures = Mapping[str, float]
# A message that names the tool gets its full command in the report.
PLAN = "`d2ope plan`"
HOW_TO_LOG = f"{PLAN} says how to log so that the next log can tell."
MORE_OVERLAP = (
    f"Log more, with more exploration, or evaluate a policy closer to the logged one. {HOW_TO_LOG}"
)


def judge(
    figures: Figures,
    estimate: float,
    error: float,
    sample: Sample,
    rewards: Spread,
) -> list[Finding]:
    return [
        *_weights(figures),
        *_debiasing(figures, estimate, error, sample),
        *_events(figures, sample),
        *_tails(figures, rewards),
        *_missing_rewards(figures),
        *_unknown_endings(figures, estimate, error),
        *_starts(figures),
        *_assumptions(figures),
        *_returns(figures, error, sample),
        *_range(estimate, error, sample, rewards),
    ]


def overlap_findings(unsupported: Mapping[Label, float], where: str = "") -> Iterator[Finding]:
    """`where` is a condition on the state that marks those decisions, if one does."""
    share = sum(unsupported.values())
    if share >= 0.01:
        named = ", ".join(
            f"{label!r} ({part:.1%})" for label, part in list(unsupported.items())[:5]
        )
        states = f"They lie chiefly where {where}" if where else "No one state column marks them"
        yield Finding(
            "unsupported_actions",
            _graded(share >= 0.05),
            f"In {share:.1%} of its decisions the policy takes an action that the log seldom or "
            f"never takes in similar states (a positivity violation). By action, those are "
            f"{named}. {states}. What they earn is a guess that the interval does not cover. Try "
            "those actions in such states, or have the policy do there what the log did. A state "
            "column that was recorded after the action has the same effect: take any out of "
            f"`state`. {HOW_TO_LOG}",
        )


def _graded(severe: bool) -> Verdict:
    return "unreliable" if severe else "caution"


def _weights(figures: Figures) -> Iterator[Finding]:
    effective, largest = figures["effective_rows"], figures["largest_weight_share"]
    if effective < 100:
        yield Finding(
            "small_effective_sample",
            _graded(effective < 30),
            f"The effective sample is {effective:.0f} of {figures['transitions']:,.0f} rows, too "
            f"few for the standard error to be trusted. {MORE_OVERLAP}",
        )
    if largest > 0.05 and largest * figures["transitions"] > 10:
        yield Finding(
            "heavy_weight",
            _graded(largest > 0.25),
            f"One row carries {largest:.0%} of the weight, so the answer turns on its reward. "
            f"Check the smallest propensities. {MORE_OVERLAP}",
        )
    mass = figures["weight_mass"]
    excess = abs(mass - 1) - 2 * figures["weight_mass_error"]
    if excess > 0.15:
        yield Finding(
            "weight_mass",
            _graded(excess > 0.5),
            f"On held-out rows the weights add up to {mass:.2f}, where they should give 1. They "
            f"miss part of where the policy goes, or the propensities are wrong. {MORE_OVERLAP}",
        )


def _debiasing(
    figures: Figures, estimate: float, error: float, sample: Sample
) -> Iterator[Finding]:
    if not figures["chain_contracts"]:
        yield Finding(
            "chain_diverges",
            "unreliable",
            f"The corrections for bias do not converge (their model's misfit is "
            f"{figures['tau_misfit']:.2g}, where 0 is exact), so they were stopped early and bias "
            f"may remain. {MORE_OVERLAP}",
        )
    elif figures["bias_left"] > 2 * error + 1e-6 * abs(estimate):
        yield Finding(
            "slow_debiasing",
            "caution",
            f"Higher orders would still move the estimate by about {figures['bias_left']:.3g}, "
            f"against a standard error of {error:.3g}. The interval was widened by that much, "
            f"which is itself a rough figure. {MORE_OVERLAP}",
        )
    # τ cannot fit the states that a closed segment never reaches, and need not.
    leans_on_tau = not sample.is_closed or figures["tau_correction"] > error
    if figures["lowest_order"] > 1 and figures["tau_misfit"] > 1.5 and leans_on_tau:
        yield Finding(
            "poor_tau",
            "caution",
            f"The estimate leans on a correction for bias whose model, τ, fits poorly. Its misfit "
            f"is {figures['tau_misfit']:.2g}, where 0 is exact and 1 is no better than no model. "
            f"The correction may have overshot. {MORE_OVERLAP}",
        )
    if figures["imbalance_left"] > 0.5:
        yield Finding(
            "imbalance",
            _graded(figures["imbalance_left"] > 1),
            f"After debiasing, the weighted log still differs from where the policy goes by "
            f"{figures['imbalance_left']:.1f} standard deviations a step, so errors in the "
            f"model of rewards pass into the estimate. {MORE_OVERLAP}",
        )
    if figures["fqe_unsettled"] > error > 0:
        yield Finding(
            "fqe_unsettled",
            "caution",
            f"Fitted-Q evaluation had not settled: its last round moved the value by "
            f"{figures['fqe_unsettled']:.3g}, more than the standard error. The answer leans on "
            "the weights alone. Try a lower gamma or a shorter horizon.",
        )
    if figures["fold_agreement"] < 0.001 and error > ROUNDING * abs(estimate):
        yield Finding(
            "folds_disagree",
            "caution",
            f"The folds disagree more than chance allows (p = {figures['fold_agreement']:.1g}), "
            "so the fitted models are unstable. Try more repeats, or compare a few seeds.",
        )


def _events(figures: Figures, sample: Sample) -> Iterator[Finding]:
    events, ends = figures["effective_events"], figures["terminations"]
    if not figures["reward_spread"] and not ends:
        yield Finding(
            "equal_rewards",
            "ok",
            f"Every reward is {sample.logged_rewards[0]:g}, so every policy has this value. If "
            "other rewards are possible but rare, the log is too short to show them.",
        )
    if events < FEW_EVENTS and figures["effective_rows"] >= 30 and figures["reward_spread"]:
        yield Finding(
            "rare_rewards",
            "caution",
            f"After weighting, the value rests on about {events:.0f} rewards that differ from "
            "the usual one. With so few the interval is rough, and tends to miss on their side. "
            "Log more, or use a reward that is seen more often.",
        )
    # Terminations matter where they end a good part of what discounting would leave.
    if ends < 10 and ends / figures["transitions"] > 0.5 * (1 - sample.usual_discount):
        yield Finding(
            "rare_terminations",
            _graded(ends < 5),
            f"How long episodes last is judged from only {ends:.0f} that ended, and the value "
            "depends on it. Log more episodes to their end, or lower gamma.",
        )


def _tails(figures: Figures, rewards: Spread) -> Iterator[Finding]:
    shape = figures.get("reward_tail_shape", 0.0)
    # The tail is harmless where the noise comes from elsewhere, such as from endings.
    if shape > 0.4 and rewards.deviation > 0.3 * figures["td_error_spread"]:
        yield Finding(
            "heavy_tailed_rewards",
            "caution",
            f"The rewards have a heavy tail (Pareto shape about {shape:.1f}, where 0.5 means no "
            "finite variance). Much of the value may lie in rewards too rare for the log to hold, "
            "so the interval tends to miss on their side. Cap the rewards at a size that is seen "
            "often, or take their logarithm, and value that instead.",
        )


def _missing_rewards(figures: Figures) -> Iterator[Finding]:
    share = figures.get("rewards_seldom_seen", 0.0)
    if share >= 0.025:
        yield Finding(
            "rewards_seldom_seen",
            _graded(share >= 0.1),
            f"{share:.0%} of the policy's decisions are of a kind whose reward is almost never "
            "seen. What they earn is a guess that the interval does not cover. Follow up a random "
            "sample of those that are missing.",
        )


def _unknown_endings(figures: Figures, estimate: float, error: float) -> Iterator[Finding]:
    lost = figures.get("rows_of_unknown_ending", 0.0)
    at_stake = lost / figures["transitions"] * figures["mean_weight"] * abs(estimate)
    if at_stake > error + 1e-6 * abs(estimate):
        yield Finding(
            "unknown_endings",
            "caution",
            f"{lost:,.0f} episodes were cut short at a step where most others ended, and are "
            f"taken to be like those. If they went on instead, the value could differ by about "
            f"{at_stake:.3g}, which is more than the standard error. Mark them as terminated, "
            "leave their reward blank if it is missing, or log their next state.",
        )


def _starts(figures: Figures) -> Iterator[Finding]:
    if figures["own_starts_fixed"]:
        yield Finding(
            "few_starts",
            "ok",
            f"The {figures['starts']:,.0f} start states are too few to sample from, so they are "
            "treated as fixed: the value is for those starts, not for a new episode. Give a "
            "reference to value others.",
        )
    far = figures.get("far_start_share", 0.0)
    if far >= 0.05:
        yield Finding(
            "far_starts",
            _graded(far >= 0.25),
            f"{far:.0%} of the reference states lie far from every state in the log, so their "
            "value is extrapolated. Check their units, or use a reference like the log.",
        )


def _assumptions(figures: Figures) -> Iterator[Finding]:
    gain = figures.get("markov_gain", 0.0)
    if gain >= 0.04:
        yield Finding(
            "not_markov",
            "caution",
            f"The previous row cuts the error in predicting the reward or the next state by "
            f"{gain:.0%}, so the state leaves out something that matters (it is not Markov), and "
            "the estimate may be biased. Add what is missing to the state, or set `history` to add "
            "earlier rows.",
        )
    unexplained = figures.get("propensity_unexplained", 0.0)
    if unexplained >= 0.5:
        yield Finding(
            "hidden_propensity_inputs",
            "caution",
            f"Logged propensities vary by a factor of {2.718**unexplained:.1f} for one action in "
            "similar states, so the logging policy acted on something outside the state. That is "
            "harmless only if it has no bearing on what follows. Add it to the state.",
        )
    misfit, lean = figures.get("propensity_misfit", 0.0), figures.get("propensity_lean", 0.0)
    if misfit >= 0.02 and lean >= 0.35:
        yield Finding(
            "poor_propensities",
            "caution",
            f"The log has no propensities, and the estimated ones miss something: the logged "
            f"actions can be predicted much better once this policy's probabilities are known "
            f"(by {misfit:.2f} a row in log loss). So the policy looks like a "
            "variant of the one that made the log, and the model cannot tell just how they "
            "differ. The estimate may be pulled towards the logged value. Log the propensities, "
            "or use `logged` if this policy made the log.",
        )
    if not figures["units_kept_whole"]:
        yield Finding(
            "few_units",
            "ok",
            "There are too few units to hold some out, so the log was split by episode and time. "
            "The interval is for these units, not for new ones.",
        )


def _returns(figures: Figures, error: float, sample: Sample) -> Iterator[Finding]:
    gap, agreement = figures.get("returns_gap", 0.0), figures.get("returns_agreement", 1.0)
    if agreement < 0.005 and abs(gap) > error:
        # With a reference, the episodes began elsewhere, so errors in Q could also explain a gap.
        is_clear = agreement < 0.0001 and abs(gap) > 2 * error and sample.start_episode is not None
        yield Finding(
            "returns_disagree",
            _graded(is_clear),
            f"The log's own episodes earned about {abs(gap):.3g} {'more' if gap > 0 else 'less'} "
            f"than this estimate implies (p = {agreement:.1g}). So the logging policy probably "
            "acted on something outside the state, such as the arm of a test, the step or its own "
            "last action. Add that to the state, or set history.",
        )


def _range(estimate: float, error: float, sample: Sample, rewards: Spread) -> Iterator[Finding]:
    """The value lies between the least and the most that the logged rewards could add up to."""
    least, most = possible_values(sample, rewards.least, rewards.most)
    beyond = max(least - estimate, estimate - most)
    if beyond > error + 1e-6 * abs(estimate):
        yield Finding(
            "outside_reward_range",
            _graded(beyond > 2 * error),
            f"The estimate {estimate:.4g} lies outside what the logged rewards allow "
            f"({least:.4g} to {most:.4g}), so the weights are off. {MORE_OVERLAP}",
        )
