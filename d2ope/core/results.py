"""What an evaluation gives back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

from d2ope.core.labels import Label
from d2ope.core.profile import Profile

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

T = TypeVar("T")
Verdict: TypeAlias = Literal["ok", "caution", "unreliable"]
VERDICTS: tuple[Verdict, ...] = ("ok", "caution", "unreliable")
Decision: TypeAlias = Literal["better", "worse", "no_worse", "cannot_tell", "no_decision"]
Part: TypeAlias = Literal[
    "results",
    "comparisons",
    "segments",
    "segment_comparisons",
    "q_values",
    "estimates",
    "warnings",
    "diagnostics",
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
        relative: The lift over |baseline|. None where the baseline could be 0.
        verdict: The worst of the two sides' and the lift's own.
        data_factor: For "cannot_tell", how many times the log would decide, if at most 100.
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


class _Shown:
    """Frames, a report and a notebook's view."""

    def _evaluation(self) -> Evaluation:
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that version 0.1.0 pickled has no outcomes."""
        vars(self).update({"outcomes": {}} | state)

    def to_pandas(self, part: Part = "results") -> pd.DataFrame:
        """One of "results", "comparisons", "segments", "segment_comparisons", "q_values",
        "estimates", "warnings" and "diagnostics".
        """
        from d2ope.report.frames import table

        frame: pd.DataFrame = table(self._evaluation(), part).to_pandas()
        return frame

    def to_polars(self, part: Part = "results") -> pl.DataFrame:
        """As `to_pandas`."""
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
    """

    results: tuple[Result, ...]
    comparisons: tuple[Comparison, ...] = ()
    segment_comparisons: tuple[Comparison, ...] = ()
    outcomes: Mapping[str, Evaluation] = field(default_factory=dict)

    # Without this, Python would iterate by asking for the policies 0, 1, 2 and so on.
    __iter__ = None

    def __getitem__(self, policy: str) -> Result:
        return _named(policy, {result.policy: result for result in self.results}, "policy")

    def __contains__(self, policy: object) -> bool:
        return any(result.policy == policy for result in self.results)

    def lift(self, policy: str) -> Comparison:
        """That policy's lift over the baseline. Raises `KeyError` for the baseline itself."""
        return _named(policy, {one.policy: one for one in self.comparisons}, "candidate")

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        lifts = {"comparisons": self.comparisons, "segment_comparisons": self.segment_comparisons}
        return {
            "results": [result.to_dict() for result in self.results],
            **{name: [asdict(one) for one in found] for name, found in lifts.items()},
            "outcomes": {name: found.to_dict() for name, found in self.outcomes.items()},
        }

    def _evaluation(self) -> Evaluation:
        return self

    def __repr__(self) -> str:
        lifts = [one for found in (self, *self.outcomes.values()) for one in found.comparisons]
        return "\n".join([*map(repr, self.results), *(one.message for one in lifts)])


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
