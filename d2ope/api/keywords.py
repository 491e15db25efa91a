"""The keywords that every function of the API shares, checked, and the log that they describe."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from d2ope.core.problem import Problem
from d2ope.core.settings import Comparing, Settings
from d2ope.errors import InputError
from d2ope.nuisance.protocols import Learners
from d2ope.pipeline.reading import reading_threads
from d2ope.policies.composed import candidates
from d2ope.reading.loading.load import load_problem
from d2ope.reading.loading.open_log import OpenLog
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables.source import Source
from d2ope.util.scratch import Scratch
from d2ope.util.validation import Model, suggestion, validated


@dataclass(frozen=True)
class Keywords:
    """`given` has every keyword, with the defaults for those that were left out."""

    given: Mapping[str, Any]
    settings: Settings
    spec: LogSpec
    comparing: Comparing
    learners: Learners

    @classmethod
    def checked(
        cls, defaults: Mapping[str, Any], options: Mapping[str, Any], own: Mapping[str, Any]
    ) -> Keywords:
        """`options` may replace `defaults`. `own` are the function's other arguments."""
        for name in options.keys() - defaults.keys():
            raise InputError(f"Unknown keyword `{name}`. {suggestion(name, defaults, 'keywords')}")
        given = {**defaults, **options, **own}
        if isinstance(given.get("also"), str):
            given["also"] = [given["also"]]

        def part(model: type[Model]) -> Model:
            keys = {name: given[name] for name in model.model_fields if name in given}
            return validated(model, keys, "The keywords")

        parts = part(Settings), part(LogSpec), part(Comparing)
        _check_workers(given["workers"])
        learners = {name: given.get(name) for name in ("q", "omega", "tau")}
        _check_learners(**learners)
        return cls(given, *parts, Learners(**learners))

    @property
    def workers(self) -> int | None:
        workers: int | None = self.given["workers"]
        return workers

    @contextmanager
    def problem(self, log: object, policies: Mapping[str, Any], gamma: float) -> Iterator[Problem]:
        """A large log's partitions last until the block ends."""
        check_policies(policies)
        self.comparing.check(candidates(policies))
        source = _source(log, self.given["table"])
        with Scratch(_folder(self.given["scratch"])) as scratch:
            with reading_threads(self.workers) as workers:
                problem = load_problem(
                    source,
                    self.spec,
                    policies,
                    gamma,
                    self.given["reference"],
                    self.settings.seed,
                    q_at=self.given.get("q_at"),
                    minimize=self.comparing.minimize,
                    scratch=scratch,
                    workers=workers,
                    explain=self.comparing.explain,
                )
            yield problem

    @contextmanager
    def opened(self, log: object, gamma: float) -> Iterator[OpenLog]:
        """The log, opened for a caller that has its policies only once it has seen it."""
        source, reference = _source(log, self.given["table"]), self.given["reference"]
        asked = self.spec, gamma, reference, self.settings.seed, self.comparing.minimize
        with (
            Scratch(_folder(self.given["scratch"])) as scratch,
            reading_threads(self.workers) as workers,
        ):
            yield OpenLog.read(source, *asked, scratch, workers)


def _folder(scratch: object) -> Path | None:
    if not isinstance(scratch, str | os.PathLike | None):
        raise InputError(f"`scratch` is {scratch!r}: it should be the path of a folder.")
    return None if scratch is None else Path(scratch)


def check_policies(policies: object) -> None:
    names = policies if isinstance(policies, Mapping) else ()
    if not (names and all(isinstance(name, str) and name.strip() for name in names)):
        raise InputError(
            "`policies` should map each name to a policy, as in "
            '{"new": "columns:pi_*", "current": "logged"}.'
        )


def _check_workers(workers: object) -> None:
    if workers is not None and (not isinstance(workers, Integral) or int(workers) < 1):
        raise InputError(f"`workers` is {workers!r}: it should be a whole number, at least 1.")


def _check_learners(**learners: object) -> None:
    for name, learner in learners.items():
        if learner is not None and (isinstance(learner, type) or not hasattr(learner, "fit")):
            raise InputError(
                f"`{name}` is {learner!r}: it should be an object with a method "
                "fit(sample, seed). See the protocols in d2ope.nuisance."
            )


def _source(log: object, table: str | None) -> object:
    if table is None:
        return log
    if not isinstance(log, str | os.PathLike):
        raise InputError("`table` needs `log` to be the path of a database or a workbook.")
    return Source.at(log, table)
