"""What an evaluation gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias

Verdict: TypeAlias = Literal["ok", "caution", "unreliable"]
VERDICTS: tuple[Verdict, ...] = ("ok", "caution", "unreliable")
DEBIASED = "debiased"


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


@dataclass(frozen=True, repr=False)
class Result:
    """The value of one policy: its expected discounted sum of rewards.

    Attributes:
        order: The order of debiasing behind the headline figures.
        paper_std_error: The standard error as Shi et al. define it, for comparison only.
        estimates: The debiased estimate at every order computed, FQE alone, and any baselines.
        findings: The warnings, worst first, each with a stable code and a severity.
        diagnostics: The figures behind the verdict. All are finite.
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

    @property
    def verdict(self) -> Verdict:
        """Whether to believe the interval: "ok", "caution" or "unreliable"."""
        return VERDICTS[max((VERDICTS.index(f.severity) for f in self.findings), default=0)]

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

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        return {**asdict(self), "verdict": self.verdict, "warnings": self.warnings}

    def __repr__(self) -> str:
        headline = (
            f"{self.policy}: {self.estimate:.4g}, {100 * self.level:g}% interval "
            f"[{self.lower:.4g}, {self.upper:.4g}], order {self.order}, verdict {self.verdict}"
        )
        return "\n  - ".join([headline, *self.warnings])
