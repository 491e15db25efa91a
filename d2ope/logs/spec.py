"""What a log's columns mean."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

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


class LogSpec(BaseModel):
    """The role of each column. A role left as None takes its default name, if the log has it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    state: tuple[str, ...] = Field(min_length=1, description="The state columns: names or globs.")
    episode: str | None = Field(default=None, description="The column that names the episode.")
    step: str | None = Field(default=None, description="The order within an episode.")
    action: str | None = Field(default=None, description="The action that was taken.")
    reward: str | None = Field(default=None, description="What followed the action.")
    terminated: str | None = Field(default=None, description="True where the episode ended.")
    truncated: str | None = Field(default=None, description="True where only logging stopped.")
    propensity: str | None = Field(default=None, description="The logged action's probability.")
    unit: str | None = Field(default=None, description="Whose episode it is.")
    actions: tuple[bool | int | float | str, ...] | None = Field(
        default=None, min_length=1, description="Every action, if the log lacks some."
    )
    history: int = Field(default=0, ge=0, description="How many earlier rows join the state.")
    horizon: int | None = Field(default=None, ge=1, description="Value only this many steps.")
    segments: tuple[str, ...] = Field(
        default=(), description="State columns that group the starts, such as plan or age:30,60."
    )

    @field_validator("state", "segments", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else _plain_values(value)

    @field_validator("actions", mode="before")
    @classmethod
    def _arrays_are_lists(cls, value: Any) -> Any:
        return _plain_values(value)


def _plain_values(value: Any) -> Any:
    """Arrays, series and NumPy scalars as Python's own types, so that 1 does not turn into 1.0."""
    if hasattr(value, "to_list") or hasattr(value, "tolist") or isinstance(value, list | tuple):
        return [item.item() if hasattr(item, "item") else item for item in value]
    return value
