"""What a coverage study runs: cells, each a simulator, a size, settings and a run of seeds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from d2ope.core.settings import Settings
from d2ope.errors import InputError
from d2ope.util.toml_files import read_toml
from d2ope.util.validation import suggestion, validated

if TYPE_CHECKING:
    from d2ope.study.simulators import Simulator

Option = bool | int | float | str
# The simulator that draws a new task for each seed.
DRAWN = "drawn"


class Cell(BaseModel):
    """One `[cells.NAME]` table of a plan: one task at one size, on many seeds."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    simulator: str = Field(description="A built-in name, gymnasium:ID or python:module:factory.")
    options: dict[str, Option] = Field({}, description="Keywords for the simulator.")
    episodes: int | None = Field(None, ge=1, description="Episodes in each log.")
    runs: int = Field(200, ge=2, description="Logs, one for each seed.")
    first_seed: int = Field(4000, ge=0, description="Seeds count up from here.")
    state: list[str] | None = Field(None, description="In place of the simulator's state columns.")
    propensities: bool = Field(True, description="Whether the estimator is shown them.")
    lift: bool = Field(False, description="Whether to measure lifts too.")
    scale: int = Field(1, ge=1, description="For drawn tasks: so many times their own rows.")
    log: dict[str, Any] = Field({}, description="Keys as in a job's [log], such as `weight`.")
    idle_columns: bool = Field(False, description="Whether to add ids, dates, flags and text.")
    estimator: Settings = Field(Settings(), description="As in a job file. Each run sets the seed.")

    @model_validator(mode="after")
    def _fits_its_simulator(self) -> Cell:
        if self.simulator != DRAWN and self.episodes is None:
            raise ValueError("`episodes` is required")
        if self.simulator == DRAWN and (self.episodes or self.options or self.state):
            raise ValueError("a drawn task takes no `episodes`, `options` or `state`")
        if self.simulator != DRAWN and self.scale > 1:
            raise ValueError("`scale` is for drawn tasks. Raise `episodes` instead")
        return self

    @property
    def seeds(self) -> range:
        return range(self.first_seed, self.first_seed + self.runs)

    def definition(self) -> dict[str, Any]:
        """All that a run depends on besides its seed."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"runs", "first_seed"})


class Plan(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    cells: dict[str, Cell] = Field(min_length=1)

    @model_validator(mode="after")
    def _names_fit_files(self) -> Plan:
        for name in self.cells:
            if not name or name[0] == "." or not all(c.isalnum() or c in "-_." for c in name):
                raise ValueError(f"the cell {name!r} names a file: use letters, digits, - and _")
        return self


def load_plan(path: Path) -> Plan:
    return validated(Plan, read_toml(path, "plan"), str(path))


def make_simulator(name: str, options: Mapping[str, Option], base: Path) -> Simulator:
    from d2ope.policies.imported import load
    from d2ope.study import misspecified, simulators
    from d2ope.study.simulators.continuous import Dosing, Pricing
    from d2ope.study.simulators.environments import Gymnasium
    from d2ope.study.simulators.renewals import Renewals
    from d2ope.study.simulators.short_test import ShortTest

    built_in: dict[str, Any] = {
        "cartpole": simulators.CartPole,
        "circle": simulators.Circle,
        "diabetes": simulators.Diabetes,
        "sepsis": simulators.Sepsis,
        "shifting": simulators.Shifting,
        "renewals": Renewals,
        "short-test": ShortTest,
        "dosing": Dosing,
        "pricing": Pricing,
        "circle-noisy": misspecified.NoisyCircle,
        "diabetes-constant-omega": misspecified.DiabetesWithConstantOmega,
    }
    factory: Callable[..., Any]
    environment: Callable[..., Any] = Gymnasium
    if name.startswith("python:"):
        factory = load(name.removeprefix("python:"), base)
    elif name.startswith("gymnasium:"):
        factory = partial(environment, name.removeprefix("gymnasium:"), base=base)
    elif name in built_in:
        factory = built_in[name]
    else:
        hint = suggestion(name, [*built_in, DRAWN, "gymnasium:ID"], "simulators")
        raise InputError(f"Unknown simulator {name!r}. {hint}")
    try:
        simulator: Simulator = factory(**options)
    except TypeError as error:
        raise InputError(f"The simulator {name!r} does not take {dict(options)}: {error}") from None
    for needed in ("gamma", "state", "log", "target", "reference", "true_value"):
        if not hasattr(simulator, needed):
            raise InputError(
                f"The simulator {name!r} has no `{needed}`. See d2ope.study.simulators.Simulator."
            )
    return simulator
