"""The flags that say how to read a log, which several commands share."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d2ope.cli.policy_flags import policies_from_flags
from d2ope.errors import InputError
from d2ope.policies.composed import AnyPolicy, Candidate, candidates

if TYPE_CHECKING:
    from d2ope.core.problem import Problem


def _column(meaning: str, default: str) -> Any:
    return typer.Option(metavar="COLUMN", help=f"{meaning}  [default: {default}]")


LogArgument = Annotated[
    str, typer.Argument(metavar="LOG", help="A file, a folder, a quoted glob or an address.")
]
TableOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="A DuckDB, SQLite or PostgreSQL table, a sheet, or an R data frame."
    ),
]


@dataclass(frozen=True)
class LogOptions:
    state: Annotated[
        list[str] | None,
        typer.Option(metavar="GLOB", help="A state column, or a glob in quotes. Repeats."),
    ] = None
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=SPEC", help="A policy, such as new=columns:pi_*. Repeats."),
    ] = None
    only_where: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=SQL", help="That policy acts only where this is true. Repeats."),
    ] = None
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME.t=5,10", help="A candidate for each value of {t}. Repeats."),
    ] = None
    gamma: Annotated[
        float | None, typer.Option(metavar="G", help="The discount for each decision, 0 to 1.")
    ] = None
    table: TableOption = None
    reference: Annotated[str | None, typer.Option(metavar="FILE", help="Fixed start states.")] = (
        None
    )
    episode: Annotated[str | None, _column("Names the episode.", "episode_id")] = None
    step: Annotated[str | None, _column("Orders an episode's rows.", "step")] = None
    action: Annotated[list[str] | None, _column("The action. Repeats, for parts.", "action")] = None
    reward: Annotated[str | None, _column("What followed the action.", "reward")] = None
    terminated: Annotated[str | None, _column("The episode ended here.", "terminated")] = None
    truncated: Annotated[str | None, _column("Only logging stopped here.", "truncated")] = None
    propensity: Annotated[
        str | None, _column("The action's probability, or a number.", "propensity")
    ] = None
    unit: Annotated[str | None, _column("Whose episode it is.", "unit")] = None
    actions: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,...", help="Every action, if the log lacks some."),
    ] = None
    history: Annotated[
        int | None, typer.Option(metavar="K", help="Add the previous K rows to the state.")
    ] = None
    horizon: Annotated[
        int | None, typer.Option(metavar="H", help="Value only the first H steps.")
    ] = None
    segments: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Group the starts, as in plan or age:30,60. Repeats."),
    ] = None
    available: Annotated[
        str | None,
        typer.Option(metavar="GLOB", help="The actions on offer: flags such as can_*, or lists."),
    ] = None
    weight: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="One over the chance that a row was kept.")
    ] = None
    count: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="How many decisions a row stands for.")
    ] = None
    missing_rewards: Annotated[
        str | None, typer.Option(metavar="HOW", help="error, zero or at_random.  [default: error]")
    ] = None
    gaps: Annotated[
        str | None,
        typer.Option(metavar="HOW", help="At a long wait: cut if decisions are missing, or keep."),
    ] = None
    discount_per: Annotated[
        str | None,
        typer.Option(metavar="SPAN", help="Discount by gamma for each such span, as in 1w."),
    ] = None
    time: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="When each decision was made, to check for drift."),
    ] = None
    lag: Annotated[
        str | None,
        typer.Option(metavar="SPAN", help="How long a reward takes to be complete, as in 30d."),
    ] = None
    outcomes: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Another column to value like the reward. Repeats."),
    ] = None
    minimize: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A reward or outcome where less is better. Repeats."),
    ] = None
    bandwidth: Annotated[
        str | None,
        typer.Option(metavar="SD", help="For an action that is a number: its noise, or auto."),
    ] = None
    row_by_row: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A policy that may be asked in pieces. Repeats."),
    ] = None
    scratch: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where a large log's partitions are written.")
    ] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def keywords(self) -> dict[str, Any]:
        """The flags that were given, as Python's keywords."""
        keys = self.given
        if self.actions is not None and len(self.actions) == 1:
            keys["actions"] = [label for label in self.actions[0].split(",") if label.strip()]
        if self.action is not None and len(self.action) == 1:
            keys["action"] = self.action[0]
        return keys

    @property
    def policies(self) -> dict[str, AnyPolicy]:
        return policies_from_flags(self.policy or [], self.only_where or [], self.vary or [])

    @property
    def candidates(self) -> dict[str, Candidate]:
        return candidates(self.policies)

    def require(self, *names: str) -> None:
        if lacking := [f"--{name}" for name in names if name not in self.given]:
            policy = " --policy 'new=columns:pi_*'" * ("policy" in names)
            raise InputError(
                f"Missing {' and '.join(lacking)}. For example: --state 'x*'{policy} --gamma 0.95"
            )

    def margins(self, given: Sequence[str]) -> str | dict[str, str]:
        """The margins that --margin gives. A bare number is the reward's."""
        parts = [text.rpartition("=") for text in given]
        if not any(column for column, _, _ in parts):
            return given[-1] if given else "0"
        return {column or self.reward or "reward": size for column, _, size in parts}

    def problem(
        self,
        log: str,
        seed: int,
        q_at: str | None = None,
        threads: int | None = None,
        explain: Sequence[str] = (),
    ) -> "Problem":
        from d2ope.pipeline.reading import reading_threads
        from d2ope.reading.loading.load import load_problem
        from d2ope.reading.logs.spec import LogSpec
        from d2ope.reading.tables.source import Source
        from d2ope.util.scratch import Scratch
        from d2ope.util.validation import validated

        self.require("state", "gamma")
        assert self.gamma is not None
        keys = {name: one for name, one in self.keywords.items() if name in LogSpec.model_fields}
        spec = validated(LogSpec, keys, "The options")
        source = Source.at(log, self.table)
        with reading_threads(threads) as workers:
            return load_problem(
                source,
                spec,
                self.policies,
                self.gamma,
                self.reference,
                seed,
                q_at=q_at,
                minimize=self.minimize or (),
                scratch=Scratch(self.scratch),
                workers=workers,
                explain=explain,
            )


def with_log_options(
    command: Callable[..., None], without: Collection[str] = ()
) -> Callable[..., None]:
    """Give a command a flag for each field of its parameter `options`."""
    fields = inspect.signature(LogOptions).parameters
    shared = {name: one for name, one in fields.items() if name not in without}
    first, _, *own = inspect.signature(command, eval_str=True).parameters.values()

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        options = LogOptions(**{name: given.pop(name) for name in shared})
        command(options=options, **given)

    parameters = [first, *shared.values(), *own]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {one.name: one.annotation for one in parameters}
    return with_flags
