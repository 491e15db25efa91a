"""Job files: what to evaluate, on which log, and where the results go."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from datetime import MAXYEAR, MINYEAR, UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)

from d2ope.alerts import Rules
from d2ope.core.schedules import EARLY, Duration, Schedule, Window, WindowTable
from d2ope.core.settings import Comparing, Settings
from d2ope.errors import InputError
from d2ope.policies.composed import AnyPolicy, Candidate, candidates, is_among, only_where, vary
from d2ope.policies.specs import naming
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables.source import Source
from d2ope.util.toml_files import BACKSLASH_HINT, read_toml
from d2ope.util.urls import Url, place_of, without_password
from d2ope.util.validation import no_boolean, suggestion, validated

MAX_WORKERS = 256
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def _name(text: str) -> str:
    if not text.strip() or _CONTROL.search(text):
        raise ValueError("a name needs some text, on one line")
    return text


Name = Annotated[str, AfterValidator(_name)]


class LogTable(Source, LogSpec):
    """The `[log]` table: where the rows are, and what their columns mean."""

    @property
    def source(self) -> Source:
        return Source(**{key: getattr(self, key) for key in Source.model_fields})

    @property
    def spec(self) -> LogSpec:
        return LogSpec(**self.model_dump(include=set(LogSpec.model_fields), exclude_unset=True))


class PolicyEntry(BaseModel):
    """A policy under `[policies]` that is more than a spec."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    spec: str = Field(description="Any policy's spec.")
    only_where: str | None = Field(default=None, description="SQL for the states where it acts.")
    vary: dict[str, Any] | None = Field(default=None, description="The numbers to try, by name.")

    @property
    def policy(self) -> AnyPolicy:
        found = self.spec if self.only_where is None else only_where(self.only_where, self.spec)
        return found if self.vary is None else vary(found, **self.vary)


class ShippedTable(BaseModel):
    """The `[shipped]` table."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    policy: str = Field(description="The name of the policy that went live.")
    since: datetime = Field(description="When it did.")

    @field_validator("since", mode="before")
    @classmethod
    def _is_a_date(cls, value: Any) -> Any:
        if isinstance(value, int | float) or str(value).isdigit():
            raise ValueError("it should be a date, such as 2026-01-31")
        return value

    @field_validator("since")
    @classmethod
    def _has_a_time_everywhere(cls, since: datetime) -> datetime:
        if not MINYEAR < since.year < MAXYEAR:
            raise ValueError("it should be the date of the launch, such as 2026-01-31")
        return since


class RunnerTable(BaseModel):
    """The `[runner]` table. It changes how long a run takes, and never its numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    workers: int | None = Field(
        default=None, ge=1, le=MAX_WORKERS, description="Stages at once. By default, one a core."
    )
    dask: str | None = Field(default=None, description='"local", or the address of a scheduler.')
    keep_fits: Duration = Field(default=timedelta(days=7), description="How long, or 0 for not.")
    scratch: Path | None = Field(default=None, description="Where a large log's partitions go.")

    @property
    def shares_disk(self) -> bool:
        """Whether every worker can read the scratch folder."""
        return self.dask in (None, "local") or self.scratch is not None

    @field_validator("dask")
    @classmethod
    def _is_an_address(cls, dask: str | None) -> str | None:
        if dask not in (None, "local") and not re.fullmatch(r"(\w+://)?\S+:\d{1,5}", dask or ""):
            raise ValueError('write "local", or an address such as "tcp://127.0.0.1:8786"')
        return dask


class Job(BaseModel):
    """A checked job file. Its paths are absolute."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    name: Name = Field(description="Results are filed under it. By default, the file's name.")
    warehouse: Path = Field(description="The DuckDB file that takes the results.")
    gamma: float = Field(ge=0, le=1, description="The discount for each decision.")
    lock_timeout: float = Field(default=60, ge=0, description="Seconds to wait for the warehouse.")
    publish: Path | None = Field(default=None, description="A copy of the results, for readers.")
    log: LogTable
    policies: dict[Name, str | PolicyEntry]
    reference: Source | None = None
    q_at: Source | None = None
    estimator: Settings = Settings.model_validate({})
    compare: Comparing = Comparing()
    runner: RunnerTable = RunnerTable()
    schedule: Schedule = Schedule()
    window: WindowTable | None = None
    shipped: ShippedTable | None = None
    alerts: Rules = Rules()

    _file: Path = PrivateAttr()

    _are_numbers = field_validator("gamma", "lock_timeout", mode="before")(no_boolean)

    @field_validator("policies", mode="before")
    @classmethod
    def _tables_are_entries(cls, policies: Any) -> Any:
        """Only the form that was given is checked, so that an error speaks of that alone."""
        if not isinstance(policies, Mapping):
            return policies
        for name, one in policies.items():
            if not isinstance(one, str | dict):
                raise InputError(f"`policies.{name}` is {one!r}: it should be a spec, in quotes")
        return {
            name: validated(PolicyEntry, one, f"policy {name!r}") if isinstance(one, dict) else one
            for name, one in policies.items()
        }

    @field_validator("policies")
    @classmethod
    def _has_a_policy(cls, policies: dict[str, Any]) -> dict[str, Any]:
        if not policies:
            raise ValueError('name at least one policy, such as candidate = "columns:pi_*"')
        return policies

    @field_validator("estimator")
    @classmethod
    def _seed_can_be_stored(cls, settings: Settings) -> Settings:
        if settings.seed >= 2**63:
            raise ValueError("`seed` should be less than 2**63")
        return settings

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if self.alerts.change and not (self.window and self.window.length):
            raise ValueError(
                "`alerts.change` compares windows that do not overlap: set `window.length`"
            )
        self.compare.check(names := self.candidates)
        if self.alerts.decision and len(names) < 2:
            raise ValueError('`alerts.decision` needs a second policy, such as current = "logged"')
        for name in self.alerts.policies or ():
            if not any(is_among(one, [name]) for one in names):
                hint = suggestion(name, self.policies, "policies")
                raise ValueError(f"`alerts.policies` names {name!r}, which is no policy. {hint}")
        if self.shipped and (name := self.shipped.policy) not in names:
            hint = suggestion(name, names, "policies")
            raise ValueError(f"`shipped.policy` is {name!r}, which is no policy. {hint}")
        if self.alerts.forecast and self.shipped is None:
            raise ValueError("`alerts.forecast` needs a [shipped] table, with `policy` and `since`")
        return self

    @classmethod
    def from_toml(cls, data: Mapping[str, Any], file: Path) -> Job:
        _refuse_misplaced_keys(data, file)
        job = validated(cls, {"name": file.stem, **_with_absolute_paths(data, file)}, str(file))
        job._file = file.absolute()  # noqa: SLF001
        if job.publish and job.publish.resolve() == job.warehouse.resolve():
            raise InputError(f"{file}: `publish` names the warehouse itself. Name a new file.")
        return job

    @property
    def file(self) -> Path:
        return self._file

    @property
    def given_policies(self) -> dict[str, AnyPolicy]:
        """The policies, as `d2ope.compare` takes them."""
        given = {}
        for name, entry in self.policies.items():
            with naming(name):
                given[name] = entry if isinstance(entry, str) else entry.policy
        return given

    @property
    def candidates(self) -> dict[str, Candidate]:
        """Every policy that gets a result, by that result's name."""
        return candidates(self.given_policies)

    @property
    def reads_warehouse(self) -> bool:
        """Whether any of its tables comes from the warehouse."""
        return any(one and one.path is None for one in (self.log, self.reference, self.q_at))

    @property
    def looks_again(self) -> bool:
        """Whether it is scheduled on a growing log, with intervals that hold for one look only."""
        is_scheduled = bool(self.schedule.cron or self.schedule.interval)
        slides = bool(self.window and self.window.length)
        return is_scheduled and not slides and self.estimator.planned_transitions is None

    def window_ending(self, end: datetime | None) -> Window | None:
        """The job's window, if it has one. By default, the last that has ended."""
        if self.window is None:
            if end is not None:
                raise InputError(f"{self.file} has no [window] table, so it has no window to end.")
            return None
        end = end or next(self.schedule.times_until(datetime.now(UTC)))
        window = self.window.ending(end, self.schedule)
        if window.end > datetime.now(UTC) + EARLY:
            raise InputError(
                f"The window would end at {window.end:%Y-%m-%d %H:%M %Z}, which is in the future. "
                "Give an end that has passed, or leave it empty for the latest."
            )
        return window


def load_job(path: str | Path) -> Job:
    """Read and check a job file. Raises `InputError`."""
    file = Path(path)
    return Job.from_toml(read_toml(file, "job file"), file)


def _refuse_misplaced_keys(data: Mapping[str, Any], file: Path) -> None:
    """Name the right table for a key in the wrong one, which is an easy slip in TOML."""
    homes: dict[str, type[BaseModel]] = {
        "": Job,
        "log": LogTable,
        "reference": Source,
        "q_at": Source,
        "estimator": Settings,
        "compare": Comparing,
        "runner": RunnerTable,
        "schedule": Schedule,
        "window": WindowTable,
        "shipped": ShippedTable,
        "alerts": Rules,
    }
    for table, model in homes.items():
        given = data.get(table) if table else data
        for key in given if isinstance(given, Mapping) else ():
            home = next((name for name, m in homes.items() if key in m.model_fields), None)
            # A table such as [policy] is a misspelt heading, and no key of [shipped].
            is_heading = home == "shipped" and isinstance(data.get(key), Mapping)
            if key not in model.model_fields and home is not None and not is_heading:
                place = f"under [{home}]" if home else "at the top, before the first table"
                raise InputError(f"{file}: `{key}` is in the wrong place. Put it {place}.")


def _with_absolute_paths(data: Mapping[str, Any], file: Path) -> dict[str, Any]:
    result = dict(data)
    for key in ("warehouse", "publish"):
        if isinstance(data.get(key), str):
            result[key] = _absolute(data[key], key, file)
    if isinstance(data.get("q_at"), str):
        result["q_at"] = {"path": data["q_at"]}
    paths = dict.fromkeys(("log", "reference", "q_at"), "path") | {"runner": "scratch"}
    for table, key in paths.items():
        keys = result.get(table)
        if isinstance(keys, Mapping) and isinstance(keys.get(key), str):
            is_remote = key == "path" and isinstance(place_of(keys[key]), Url)
            place = keys[key] if is_remote else _absolute(keys[key], f"{table}.{key}", file)
            result[table] = {**keys, key: place}
    return result


def _absolute(text: str, key: str, file: Path) -> Path:
    shown = without_password(text)
    if _CONTROL.search(text):
        raise InputError(f"{file}: `{key}` is {shown!r}. {BACKSLASH_HINT}")
    if not text.strip() or text == ":memory:" or re.match(r"\w{2,}://|md:", text):
        raise InputError(f"{file}: `{key}` is {shown!r}. Give a path on this machine.")
    # Path.expanduser raises for a name such as "~draft.csv".
    typed = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
    return file.absolute().parent / typed
