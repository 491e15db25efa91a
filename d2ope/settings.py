"""The estimator's settings, shared by Python, the commands and job files."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

MAX_ORDER = 8
Baseline = Literal[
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
    also: tuple[Baseline, ...] = Field((), description="Baseline estimators to run as well.")

    @field_validator("also")
    @classmethod
    def _each_once(cls, names: tuple[Baseline, ...]) -> tuple[Baseline, ...]:
        return tuple(dict.fromkeys(names))
