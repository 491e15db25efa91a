"""What a log's columns mean."""

from __future__ import annotations

from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationInfo,
    field_validator,
    model_validator,
)

from d2ope.core.schedules import parse_duration
from d2ope.util.validation import Names, as_list, no_boolean

DEFAULT_COLUMNS = {
    "episode": "episode_id",
    "step": "step",
    "action": "action",
    "reward": "reward",
    "terminated": "terminated",
    "truncated": "truncated",
    "propensity": "propensity",
    "unit": "unit",
}
# The last three have no default column.
ROLES = (*DEFAULT_COLUMNS, "weight", "count", "time")
Positive = Annotated[FiniteFloat, Field(gt=0), BeforeValidator(no_boolean)]
NotNegative = Annotated[FiniteFloat, Field(ge=0), BeforeValidator(no_boolean)]


class LogSpec(BaseModel):
    """The role of each column. A role left as None takes its default name, if the log has it.

    In place of a column's name, a role may be `sql:EXPRESSION`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    state: Names = Field(min_length=1, description="The state columns: names or globs.")
    episode: str | None = Field(default=None, description="The column that names the episode.")
    step: str | None = Field(default=None, description="The order within an episode.")
    action: str | Annotated[Names, Field(min_length=1)] | None = Field(
        default=None, description="The action that was taken, or its parts."
    )
    reward: str | None = Field(default=None, description="What followed the action.")
    terminated: str | None = Field(default=None, description="True where the episode ended.")
    truncated: str | None = Field(default=None, description="True where only logging stopped.")
    propensity: str | Positive | None = Field(
        default=None, description="The logged action's probability: a column, or one number."
    )
    unit: str | None = Field(default=None, description="Whose episode it is.")
    actions: tuple[bool | int | float | str, ...] | None = Field(
        default=None, min_length=1, description="Every action, if the log lacks some."
    )
    history: int = Field(default=0, ge=0, description="How many earlier rows join the state.")
    horizon: int | None = Field(default=None, ge=1, description="Value only this many steps.")
    segments: Names = Field(
        default=(), description="State columns that group the starts, such as plan or age:30,60."
    )
    available: str | None = Field(
        default=None, description="The actions on offer: flags such as can_*, or a column of lists."
    )
    weight: str | None = Field(default=None, description="One over the chance of being kept.")
    count: str | None = Field(default=None, description="How many decisions the row stands for.")
    missing_rewards: Literal["error", "zero", "at_random"] = Field(
        default="error", description="What a blank reward means."
    )
    gaps: Literal["cut", "keep"] | None = Field(
        default=None, description="Whether decisions are missing where a wait is long."
    )
    discount_per: Positive | str | None = Field(
        default=None, description="`gamma` applies for each such span of `step`."
    )
    time: str | None = Field(default=None, description="When each decision was made.")
    lag: NotNegative | str | None = Field(
        default=None, description="How long a reward takes to be complete."
    )
    outcomes: Names = Field(default=(), description="More columns to value like the reward.")
    row_by_row: Names = Field(
        default=(), description="Policies that may be asked about a large log in pieces."
    )
    bandwidth: Literal["auto"] | Positive | None = Field(
        default=None, description='For an action that is a number: the noise in it, or "auto".'
    )

    @field_validator("actions", mode="before")
    @classmethod
    def _arrays_are_lists(cls, value: Any) -> Any:
        return value if isinstance(value, str) else as_list(value)

    @field_validator("reward", mode="before")
    @classmethod
    def _is_one_column(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            raise ValueError("name one column here, and the others in `outcomes`")
        return value

    @field_validator("discount_per", "lag", mode="before")
    @classmethod
    def _is_a_span(cls, value: Any, about: ValidationInfo) -> Any:
        if isinstance(value, timedelta):
            value = f"{value.total_seconds():f}s"
        if isinstance(value, str):
            try:
                value = float(value)
            except ValueError:
                if not parse_duration(value) and about.field_name != "lag":
                    raise ValueError("it should be longer than 0") from None
        return value

    @model_validator(mode="after")
    def _waits_have_one_meaning(self) -> Self:
        if self.discount_per is not None and self.gaps == "cut":
            raise ValueError(
                "`discount_per` takes every wait as it stands, so leave out `gaps`. Mark the rows "
                "after which decisions are missing as `truncated`"
            )
        return self

    @model_validator(mode="after")
    def _a_number_has_no_labels(self) -> Self:
        has_parts = isinstance(self.action, tuple) and len(self.action) > 1
        if self.bandwidth is not None and (self.actions or self.available or has_parts):
            raise ValueError(
                "with `bandwidth` the action is one number, so leave out `actions` and "
                "`available`, and name one column as `action`"
            )
        return self

    @model_validator(mode="after")
    def _counted_rows_have_no_order(self) -> Self:
        if self.count is not None and self.history:
            raise ValueError("a row with a `count` has no earlier rows, so leave out `history`")
        return self

    @property
    def keeps_gaps(self) -> bool:
        return self.gaps == "keep" or self.discount_per is not None

    @property
    def sources(self) -> list[str]:
        """All the columns and expressions that are named for a role or an outcome."""
        named = [getattr(self, role) for role in ROLES] + [self.outcomes]
        return [name for one in named if isinstance(one, str | tuple) for name in as_list(one)]
