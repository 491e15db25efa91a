"""Runs that the warehouse does not hold yet, kept in a folder beside it.

A run has a file here from its start until it is delivered, and its process holds a lock on it. So a
file whose lock is free belongs to a run that was killed, or whose result could not be written. A
run that failed has a second file, until a server has taken its alert.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from d2ope.alerts import Alert, for_failure
from d2ope.warehouse.runs import Run

FORMAT = 4
KILLED = "The process was killed before the run ended."
KILLED_LATE = "The process was killed after the results were in. They are kept."
_RUN = TypeAdapter(Run)


@dataclass(frozen=True)
class Failure:
    """All that it takes to announce a failed run, which may by then be in the warehouse."""

    job: str
    run_id: str
    alert: Alert
    window_end: datetime | None = None
    prefect_run_id: str | None = None
    was_killed: bool = False


_FAILURE = TypeAdapter(Failure)


class _Entry(NamedTuple):
    run: Run
    is_under_way: bool


class Journal:
    def __init__(self, warehouse: Path) -> None:
        real = warehouse.resolve()
        self.folder = real.with_name(f"{real.name}.d2ope")

    @contextmanager
    def holding(self, run_id: str) -> Iterator[None]:
        """Claim a run. Raises `Timeout` if another process has."""
        self.folder.mkdir(exist_ok=True)
        lock = self.folder / f"{run_id}.lock"
        with FileLock(lock, timeout=0, thread_local=False):
            try:
                yield
            finally:
                if not self.file(run_id).exists():
                    with suppress(OSError):
                        lock.unlink()

    def file(self, run_id: str) -> Path:
        return self.folder / f"{run_id}.json"

    def write(self, run: Run, *, is_under_way: bool = False) -> None:
        """Replace the run's entry. One that is left under way was killed."""
        plain = _RUN.dump_python(run, mode="json")
        entry = {"format": FORMAT, "is_under_way": is_under_way, "run": plain}
        _write_whole(self.file(run.run_id), json.dumps(entry).encode())

    def remove(self, run_id: str) -> None:
        self.file(run_id).unlink(missing_ok=True)
        (self.folder / f"{run_id}.draft").unlink(missing_ok=True)

    def runs(self) -> list[Run]:
        """The journal's runs, including those under way."""
        entries = [self._read(file.stem) for file in self.folder.glob("*.json")]
        return [entry.run for entry in entries if isinstance(entry, _Entry)]

    def finished(self) -> list[Run]:
        """The results that wait for delivery."""
        return [run for run in self.runs() if run.status == "succeeded"]

    def with_failure(self, run: Run, error: str, *, was_killed: bool = False) -> Run:
        """The run with the alert `failed`, which then waits to be announced. It gets only one."""
        if any(alert.kind == "failed" for alert in run.alerts):
            return run
        alert = for_failure(error)
        owed = Failure(run.job, run.run_id, alert, run.window_end, run.prefect_run_id, was_killed)
        with suppress(OSError):
            _write_whole(self.folder / f"{run.run_id}.unsent", _FAILURE.dump_json(owed))
        return replace(run, alerts=(*run.alerts, alert))

    def announce_failures(self, send: Callable[[Failure], bool]) -> None:
        """Hand each to `send` in one process only, until that says that it was taken."""
        for file in self.folder.glob("*.unsent"):
            # Another process may hold it, or may just have sent it.
            with suppress(OSError, ValueError), self.holding(file.name):
                if not send(_FAILURE.validate_json(file.read_bytes())):
                    return
                file.unlink()

    @contextmanager
    def left_behind(self) -> Iterator[tuple[list[Run], list[str]]]:
        """Claim the runs that no process holds. Also gives a complaint for each unreadable file."""
        runs, complaints = [], []
        with ExitStack() as claims:
            for file in self.folder.glob("*.json"):
                try:
                    claims.enter_context(self.holding(file.stem))
                except (Timeout, PermissionError):
                    continue
                entry = self._read(file.stem)
                if isinstance(entry, str):
                    complaints.append(entry)
                elif entry is not None:
                    runs.append(self._killed(entry.run) if entry.is_under_way else entry.run)
            yield sorted(runs, key=lambda run: run.started_at), complaints

    def _killed(self, run: Run) -> Run:
        if run.status == "running":
            run = replace(run, status="crashed", error=KILLED)
        run = self.with_failure(run, run.error or KILLED_LATE, was_killed=True)
        with suppress(OSError):
            self.write(run)
        return run

    def _read(self, run_id: str) -> _Entry | str | None:
        """The entry, or why it cannot be read, or None if it has just been delivered."""
        try:
            entry = json.loads(self.file(run_id).read_bytes())
            if entry["format"] > FORMAT:
                return f"{self.file(run_id)} waits for the newer d2ope that wrote it."
            run = _RUN.validate_python(entry["run"])
            return _Entry(run, run.status == "running" or entry.get("is_under_way", False))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError):
            return f"{self.file(run_id)} cannot be read as a run, and was left as it is."


def _write_whole(path: Path, content: bytes) -> None:
    """Write the whole file, or nothing."""
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
