"""A cell's runs as JSON Lines: the cell, its true value and the estimator first."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from d2ope.errors import InputError
from d2ope.study.plan import Cell
from d2ope.util.source_code import digest_of_parts

Record = dict[str, Any]
# The packages whose code turns a table into an interval and a verdict.
ESTIMATOR = (
    "util core reading/logs reading/loading nuisance estimator diagnostics baselines decisions "
    "pipeline"
)


@cache
def estimator_version() -> str:
    return f"{metadata.version('d2ope')}+{digest_of_parts(ESTIMATOR.split())}"


@dataclass(frozen=True)
class Saved:
    header: Record
    runs: list[Record]

    @property
    def estimator(self) -> str:
        """Version 0.1.0 did not record itself."""
        return str(self.header.get("estimator", "0.1.0"))


def read_cell(folder: Path, name: str, cell: Cell) -> Saved | None:
    """The runs of the cell's seeds so far. A last line that was cut off does not count."""
    path = folder / f"{name}.jsonl"
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    if not lines:
        return None
    try:
        header, *runs = map(json.loads, lines)
        definition, by_seed = header["cell"], {run["seed"]: run for run in runs}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a study's file. Move it, or use another folder.") from None
    if definition != cell.definition():
        raise InputError(
            f"{path} holds runs of another cell, {definition}. "
            "Rename this cell, or use another folder."
        )
    return Saved(header, [by_seed[seed] for seed in cell.seeds if seed in by_seed])


def append(folder: Path, name: str, record: Record) -> None:
    with (folder / f"{name}.jsonl").open("a+b") as file:
        file.seek(0)
        file.truncate(file.read().rfind(b"\n") + 1)
        file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
