"""Finished fits on disk, so that a run that was killed need not repeat them.

A fit's key covers the data, the policies, the settings and the code. Entries are pickles, so the
folder must belong to this user alone.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import time
import uuid
from contextlib import suppress
from dataclasses import fields
from datetime import timedelta
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from d2ope.core.problem import Problem
from d2ope.core.settings import Settings
from d2ope.core.transitions import Transitions
from d2ope.pipeline.runner import Step
from d2ope.util.source_code import PACKAGE

MAX_BYTES = 2 * 1024**3


class FitCache:
    def __init__(self, folder: Path, keep: timedelta, problem: Problem, settings: Settings) -> None:
        self._folder, self._keep = folder, keep
        whole = problem.whole
        rows = whole.samples.training
        self._inputs = _digest(
            *(_code(), settings.model_dump_json(), whole.buckets, whole.totals.bandwidth),
            *_contents(rows.transitions(whole.training_totals)),
            *(part for name, table in rows.policies.items() for part in (name, *(table or ()))),
            *(part for outcome in rows.outcomes.items() for part in outcome),
            *(rows.groups, whole.totals.segments, sorted(whole.totals.group_exits.items())),
            *(rows.regions, sorted(whole.totals.acting), whole.totals.regions),
        )

    @classmethod
    def open(
        cls, folder: Path, keep: timedelta, problem: Problem, settings: Settings
    ) -> FitCache | None:
        """The pruned cache, or None if it is turned off or its folder is not safe to load from."""
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except OSError:
            return None
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            return None
        # Other jobs share the folder, so one that keeps nothing leaves their fits alone.
        if not keep:
            return None
        opened = cls(folder, keep, problem, settings)
        opened.prune()
        return opened

    def get(self, stage: str, step: Step) -> Any:
        """The fit, or None. A damaged entry is a miss."""
        file = self._file(stage, step)
        try:
            stored = file.read_bytes()
            file.touch()
        except OSError:
            return None
        check, payload = stored[:32], stored[32:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == check else None  # noqa: S301

    def put(self, stage: str, step: Step, fit: Any) -> None:
        payload, draft = pickle.dumps(fit), self._folder / f"{uuid.uuid4().hex}.fit"
        with suppress(OSError):
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(self._file(stage, step))

    def prune(self) -> None:
        """Drop what has not been used lately, then the oldest until the rest is small enough."""
        entries = []
        for file in self._folder.glob("*.fit"):
            with suppress(OSError):
                status = file.stat()
                entries.append((status.st_mtime, status.st_size, file))
        total = 0
        for used, size, file in sorted(entries, reverse=True):
            total += size
            if total > MAX_BYTES or used < time.time() - self._keep.total_seconds():
                file.unlink(missing_ok=True)

    def _file(self, stage: str, step: Step) -> Path:
        return self._folder / f"{_digest(self._inputs, stage, step.fold, step.variant)}.fit"


def _contents(log: Transitions) -> list[object]:
    others = [getattr(log, field.name) for field in fields(log) if field.name != "states"]
    return [log.states.values, log.states.columns, *others]


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.dtype, part.shape)).encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(repr(part).encode() + b"\0")
    return digest.hexdigest()


@cache
def _code() -> str:
    """The whole package's source: a version number stays the same while the code is changed."""
    sources = [file.read_bytes() for file in sorted(PACKAGE.rglob("*.py"))]
    return _digest(*sources, *map(metadata.version, ("lightgbm", "numpy", "scipy", "torch")))
