"""The estimator's settings, shared by Python, the commands and job files."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    TypeAdapter,
    field_validator,
)

from d2ope.core.labels import BaselineEstimator
from d2ope.errors import InputError
from d2ope.util.text import plain
from d2ope.util.validation import Names, no_boolean, suggestion

MAX_ORDER = 8
Margin = Annotated[FiniteFloat, Field(ge=0), BeforeValidator(no_boolean)]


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
    planned_transitions: (
        Annotated[int, Field(ge=1, le=10**15), BeforeValidator(no_boolean)] | None
    ) = Field(None, description="Intervals hold at every look, and are tightest near this size.")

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
    margin: Margin | dict[str, Margin] = Field(
        default=0.0, description="A loss this small is no worse: the reward's, or one by column."
    )
    minimize: Names = Field(default=(), description="The reward or outcomes where less is better.")
    yardstick: bool = Field(
        default=False, description="Give the strongest state column's strength, for scale."
    )
    explain: Names = Field(
        default=(), description="State columns whose groups each get a lift, such as usage:5,10."
    )

    @field_validator("margin", mode="wrap")
    @classmethod
    def _is_a_number_or_a_table(cls, value: Any, _: object) -> Any:
        """Only the form that was given is checked, so that an error speaks of that alone."""
        form = dict[str, Margin] if isinstance(value, Mapping) else Margin
        return TypeAdapter(form).validate_python(value)

    def margins(self, columns: Sequence[str]) -> list[float]:
        """The margin of the reward, which comes first, and of each outcome."""
        given = self.margin if isinstance(self.margin, dict) else {columns[0]: self.margin}
        found = {outcome_named(name, columns, "margin"): size for name, size in given.items()}
        return [found.get(column, 0.0) for column in columns]

    def check(self, policies: Collection[str]) -> None:
        if len(policies) < 2 and (self.baseline is not None or self.margin):
            raise InputError(
                "`baseline` and `margin` are for a comparison, which needs a second policy. "
                "Add one with the spec `logged` to compare with the policy that made the log."
            )
        for option in ("yardstick", "explain"):
            if len(policies) < 2 and getattr(self, option):
                raise InputError(
                    f"`{option}` is for a comparison, which needs a second policy. Add one with "
                    "the spec `logged` to compare with the policy that made the log."
                )
        if self.baseline is not None and self.baseline not in policies:
            hint = suggestion(self.baseline, policies, "policies")
            raise InputError(f"`baseline` names {self.baseline!r}, which is no policy. {hint}")


def outcome_named(name: str, columns: Sequence[str], option: str) -> str:
    """Which of the reward and outcome columns an option means."""
    alike = [name] if name in columns else [c for c in columns if plain(c) == plain(name)]
    if len(alike) != 1:
        raise InputError(
            f"`{option}` names {name!r}, which is neither the reward nor one of `outcomes`. "
            + suggestion(name, columns, "reward and outcome columns")
        )
    return alike[0]
