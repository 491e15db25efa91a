"""What an evaluation gives back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

from d2ope.core.follow_up import FollowUp
from d2ope.core.labels import Label
from d2ope.core.profile import Profile

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

T = TypeVar("T")
Verdict: TypeAlias = Literal["ok", "caution", "unreliable"]
VERDICTS: tuple[Verdict, ...] = ("ok", "caution", "unreliable")
Decision: TypeAlias = Literal["better", "worse", "no_worse", "cannot_tell", "no_decision"]
Frame: TypeAlias = Literal[
    "results",
    "comparisons",
    "segments",
    "segment_comparisons",
    "q_values",
    "estimates",
    "warnings",
    "diagnostics",
    "ranking",
    "changes",
    "parts",
    "pairs",
    "follow_up",
]
DEBIASED = "debiased"
FINITE_SAMPLE = "finite_sample"
NO_PROFILE = Profile()


def worst(*verdicts: Verdict) -> Verdict:
    return max(verdicts, key=VERDICTS.index, default="ok")


@dataclass(frozen=True)
class Finding:
    """One thing worth knowing: the figure seen, what it means and what to do.

    `severity` is the best verdict that a result with this finding can have, so "ok" is a note.
    """

    code: str
    severity: Verdict
    message: str


@dataclass(frozen=True)
class Estimate:
    """One estimator's answer. Only the debiased one has an order, and FQE has no interval."""

    estimator: str
    estimate: float
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    order: int | None = None


@dataclass(frozen=True)
class SegmentValue:
    """A policy's value for one group of starts. The intervals of all its segments hold at once.

    Attributes:
        findings: The warnings that the policy's overall result does not have.
    """

    segment: str
    starts: int
    estimate: float
    std_error: float
    lower: float
    upper: float
    order: int
    verdict: Verdict
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class QValue:
    """What taking `action` at a row of `q_at`, counted from 0, and then following the policy earns.

    The `logged` policy has no action: its figure is the value of the state.
    """

    row: int
    action: Label | None
    estimate: float
    std_error: float
    lower: float
    upper: float
    verdict: Verdict


@dataclass(frozen=True)
class Comparison:
    """The lift of a policy over the baseline. The intervals of all candidates hold at once.

    Attributes:
        segment: None for the lift over all starts.
        estimate: The lift, in the value's units. It is the gap between the two values, unless a
            bias on one side or in the difference calls for a higher `order` of debiasing.
        relative: The lift over |baseline|, with Fieller's interval. None where the baseline could
            be 0.
        verdict: The worst of the two sides' and the lift's own.
        data_factor: For "cannot_tell", how many times this log would decide four times in five,
            were the lift as estimated. None beyond 100.
        message: The decision in words.
        robustness: How strong a hidden confounder would have to be to undo the decision, from 0 to
            1. It is 0 where nothing was decided, and None with logged propensities.
        yardstick: If asked for, the strength of `yardstick_column`, the strongest of the state.
    """

    policy: str
    baseline: str
    segment: str | None
    estimate: float
    std_error: float
    lower: float
    upper: float
    level: float
    order: int
    relative: float | None
    relative_lower: float | None
    relative_upper: float | None
    margin: float
    decision: Decision
    verdict: Verdict
    data_factor: float | None
    message: str
    robustness: float | None = None
    yardstick: float | None = None
    yardstick_column: str | None = None


@dataclass(frozen=True)
class Change:
    """The share of the log's decisions in which the policy takes one action in place of another.

    `from_action` is the baseline's, which for `logged` is the one that was taken.
    """

    policy: str
    from_action: Label
    to_action: Label
    share: float


@dataclass(frozen=True)
class Part:
    """The lift if the policy acted only in one group of states. Its parts all hold at once.

    Attributes:
        share: The share of the log's decisions that were made in the group.
        warning: Why the verdict is not "ok", if it is not.
    """

    policy: str
    group: str
    share: float
    estimate: float
    std_error: float
    lower: float
    upper: float
    verdict: Verdict
    warning: str | None = None


@dataclass(frozen=True)
class PairedLift:
    """The lift of one policy over another. The intervals of all pairs hold at once.

    Attributes:
        warning: What is wrong with the lift, although both values may be sound.
        confounding_scale: A hidden cause of strength C moves the lift by at most this times
            C / √(1 - C). None with logged propensities.
    """

    policy: str
    baseline: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    order: int
    verdict: Verdict
    warning: str | None
    confounding_scale: float | None


class _Shown:
    """Frames, a report and a notebook's view."""

    def _evaluation(self) -> Evaluation:
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that version 0.1.0 pickled has no outcomes."""
        vars(self).update({"outcomes": {}} | state)

    def to_pandas(self, part: Frame = "results") -> pd.DataFrame:
        """One of "results", "comparisons", "ranking", "changes", "parts", "pairs", "segments",
        "segment_comparisons", "q_values", "estimates", "warnings", "diagnostics" and "follow_up".
        """
        from d2ope.report.frames import table

        frame: pd.DataFrame = table(self._evaluation(), part).to_pandas()
        return frame

    def to_polars(self, part: Frame = "results") -> pl.DataFrame:
        """The table that `to_pandas` gives, as a polars frame."""
        import polars as pl

        from d2ope.report.frames import table

        return pl.DataFrame(table(self._evaluation(), part))

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report, as one page that needs no network. It is also written to `path`, if given."""
        from d2ope.report import html

        page = html.page(self._evaluation())
        if path is not None:
            html.write(page, path)
        return page

    def _repr_html_(self) -> str:
        from d2ope.report.html import summary

        return summary(self._evaluation())


@dataclass(frozen=True, repr=False)
class Result(_Shown):
    """The value of one policy: its expected discounted sum of rewards.

    Attributes:
        order: The order of debiasing behind the headline figures.
        paper_std_error: The standard error as Shi et al. define it, for comparison only.
        estimates: The debiased estimate at every order computed, FQE alone, and any baselines.
        findings: The warnings, worst first, each with a stable code and a severity.
        diagnostics: The figures behind the verdict. All are finite.
        settings: What it takes to repeat the run.
        reward: The column that was valued, and `minimize` whether less of it is better.
        outcomes: This policy's result for each of `outcomes`, by column.
        profile: The log's dates, and the figures behind the report's pictures.
    """

    policy: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    level: float
    order: int
    paper_std_error: float
    estimates: tuple[Estimate, ...]
    findings: tuple[Finding, ...]
    diagnostics: Mapping[str, float]
    segments: tuple[SegmentValue, ...] = ()
    q_values: tuple[QValue, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict, compare=False)
    reward: str = "reward"
    minimize: bool = False
    outcomes: Mapping[str, Result] = field(default_factory=dict)
    profile: Profile = NO_PROFILE

    @property
    def verdict(self) -> Verdict:
        """Whether to believe the interval: "ok", "caution" or "unreliable"."""
        return worst(*(finding.severity for finding in self.findings))

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def by_order(self) -> dict[int, Estimate]:
        return {e.order: e for e in self.estimates if e.estimator == DEBIASED and e.order}

    @property
    def fqe(self) -> float:
        """The estimate from fitted-Q evaluation alone, before any debiasing."""
        return next(e.estimate for e in self.estimates if e.estimator == "fqe")

    @property
    def bound(self) -> Estimate | None:
        """Given `reward_range`: a finite-sample bound on sampling error, not on models' bias."""
        return next((e for e in self.estimates if e.estimator == FINITE_SAMPLE), None)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        own = {name: value for name, value in asdict(self).items() if name != "settings"}
        outcomes = {name: result.to_dict() for name, result in self.outcomes.items()}
        return {**own, "outcomes": outcomes, "verdict": self.verdict, "warnings": self.warnings}

    def _evaluation(self) -> Evaluation:
        outcomes = {name: Evaluation((result,)) for name, result in self.outcomes.items()}
        return Evaluation((self,), outcomes=outcomes)

    def __repr__(self) -> str:
        headline = (
            f"{self.policy}: {self.estimate:.4g}, {100 * self.level:g}% interval "
            f"[{self.lower:.4g}, {self.upper:.4g}], order {self.order}, verdict {self.verdict}"
        )
        of_parts = [f"For {s.segment}: {f.message}" for s in self.segments for f in s.findings]
        lines = "\n  - ".join([headline, *self.warnings, *of_parts])
        return "\n".join([lines, *(f"In {name}, {one!r}" for name, one in self.outcomes.items())])


@dataclass(frozen=True, repr=False)
class Evaluation(_Shown):
    """Policies valued on the same folds, in the order given, and their lifts over the baseline.

    `evaluation["new"]` is that policy's `Result`, and `evaluation.lift("new")` its `Comparison`.

    Attributes:
        outcomes: The same for each of `outcomes`, by column.
        recommended: The policy to use. Of the candidates that the evidence supports shipping, it
            is the one whose gain has the highest lower bound. If there is none, the baseline.
        contenders: The policies that could be the best, from the highest estimate down. They
            hold the true best at the confidence level.
        changes: Which of the log's decisions each candidate would change.
        parts: With `explain`, each candidate's lift from each group of states.
        pairs: Each two policies once, for `lift`.
        follow_up: From a job with `[shipped]`, the forecast beside what has happened since.
    """

    results: tuple[Result, ...]
    comparisons: tuple[Comparison, ...] = ()
    segment_comparisons: tuple[Comparison, ...] = ()
    outcomes: Mapping[str, Evaluation] = field(default_factory=dict)
    recommended: str | None = None
    contenders: tuple[str, ...] = ()
    changes: tuple[Change, ...] = ()
    parts: tuple[Part, ...] = ()
    pairs: tuple[PairedLift, ...] = ()
    follow_up: FollowUp | None = None

    # Without this, Python would iterate by asking for the policies 0, 1, 2 and so on.
    __iter__ = None

    def __getitem__(self, policy: str) -> Result:
        return _named(policy, {result.policy: result for result in self.results}, "policy")

    def __contains__(self, policy: object) -> bool:
        return any(result.policy == policy for result in self.results)

    def lift(self, policy: str, baseline: str | None = None) -> Comparison:
        """A policy's lift over the baseline, or over any other policy, with no new fit.

        Over another policy, the interval holds for every pair at once, so the pair may be chosen
        after looking. Raises `KeyError` for a policy's lift over itself.
        """
        if baseline is None or any(one.baseline == baseline for one in self.comparisons):
            return _named(policy, {one.policy: one for one in self.comparisons}, "candidate")
        from d2ope.decisions.pairs import lift_between

        return lift_between(self, policy, baseline)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        lists = ("comparisons", "segment_comparisons", "changes", "parts", "pairs")
        return {
            **({"follow_up": self.follow_up.to_dict()} if self.follow_up else {}),
            "recommended": self.recommended,
            "contenders": list(self.contenders),
            "results": [result.to_dict() for result in self.results],
            **{name: [asdict(one) for one in getattr(self, name)] for name in lists},
            "outcomes": {name: found.to_dict() for name, found in self.outcomes.items()},
        }

    def _evaluation(self) -> Evaluation:
        return self

    def __repr__(self) -> str:
        lifts = [one for found in (self, *self.outcomes.values()) for one in found.comparisons]
        lines = [*map(repr, self.results), *(one.message for one in lifts)]
        if self.comparisons and self.recommended:
            best = ", ".join(self.contenders)
            lines.insert(0, f"Recommended: {self.recommended}. Could be the best: {best}.")
        return "\n".join([self.follow_up.message, *lines] if self.follow_up else lines)


def _named(name: str, known: Mapping[str, T], kind: str) -> T:
    if name not in known:
        raise KeyError(f"There is no {kind} {name!r}. Choose from {list(known)}.")
    return known[name]


def with_outcomes(main: Evaluation, outcomes: Mapping[str, Evaluation]) -> Evaluation:
    """The reward's evaluation, holding those of the outcomes both whole and policy by policy."""
    results = tuple(
        replace(result, outcomes={name: found.results[at] for name, found in outcomes.items()})
        for at, result in enumerate(main.results)
    )
    return replace(main, results=results, outcomes=dict(outcomes))
