"""The estimator's settings, shared by Python, the commands and job files."""

from __future__ import annotations

from collections.abc import Collection
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator

from d2ope.errors import InputError
from d2ope.util.validation import no_boolean, suggestion

MAX_ORDER = 8
BaselineEstimator = Literal[
    "fqe",
    "drl",
    "mis",
    "pdis_bootstrap",
    "pdis_bernstein",
    "snpdis_bootstrap",
    "snpdis_bernstein",
    "coindice",
    "pair_network",
]


class Settings(BaseModel):
    """Everything besides the log and the policy that the numbers depend on."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    level: float = Field(0.95, gt=0, lt=1, description="The confidence level.")
    order: Literal["auto"] | Annotated[int, Field(ge=1, le=MAX_ORDER)] = Field(
        "auto", description=f'The order of debiasing: "auto", or 1 to {MAX_ORDER}.'
    )
    seed: int = Field(0, ge=0, description="Fixes the folds and every fit.")
    folds: Literal["auto"] | Annotated[int, Field(ge=2, le=20)] = Field(
        "auto", description='The folds of cross-fitting: "auto", or 2 to 20.'
    )
    repeats: Literal["auto"] | Annotated[int, Field(ge=1, le=20)] = Field(
        "auto", description='Splits into folds, whose results are averaged: "auto", or 1 to 20.'
    )
    also: tuple[BaselineEstimator, ...] = Field(
        (), description="Baseline estimators to run as well."
    )
    reward_range: tuple[FiniteFloat, FiniteFloat] | None = Field(
        None, description="The least and the most that a reward can be, for a finite-sample bound."
    )

    @field_validator("reward_range")
    @classmethod
    def _is_in_order(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and not -1e100 <= ends[0] < ends[1] <= 1e100:
            raise ValueError("give the least reward and then the most, each under 1e100 in size")
        return ends

    @field_validator("also")
    @classmethod
    def _each_once(cls, names: tuple[BaselineEstimator, ...]) -> tuple[BaselineEstimator, ...]:
        return tuple(dict.fromkeys(names))


class Comparing(BaseModel):
    """How policies are set against each other. It changes no policy's own result."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    baseline: str | None = Field(
        default=None, description="By default the `logged` policy, or else the first."
    )
    margin: FiniteFloat = Field(
        default=0.0, ge=0, description="A loss this small, in the value's units, is no worse."
    )

    _margin_is_a_number = field_validator("margin", mode="before")(no_boolean)

    def check(self, policies: Collection[str]) -> None:
        if len(policies) < 2 and (self.baseline is not None or self.margin):
            raise InputError(
                "`baseline` and `margin` are for a comparison, which needs a second policy. "
                "Add one with the spec `logged` to compare with the policy that made the log."
            )
        if self.baseline is not None and self.baseline not in policies:
            hint = suggestion(self.baseline, policies, "policies")
            raise InputError(f"`baseline` names {self.baseline!r}, which is no policy. {hint}")
