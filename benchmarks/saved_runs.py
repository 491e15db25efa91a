"""Seeded runs, each saved as it ends, so that a study can be stopped and resumed.

They take every core, unless D2OPE_STUDY_WORKERS says how many.
"""

from __future__ import annotations

import json
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from d2ope.study.store import append, estimator_version

FOLDER = Path(__file__).with_name("results")
Record = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """One function on many seeds. Its runs are kept in results/NAME.jsonl."""

    name: str
    run: Callable[[int], Record]
    seeds: range

    @property
    def file(self) -> Path:
        return FOLDER / f"{self.name}.jsonl"

    def saved(self) -> tuple[str, dict[int, Record]]:
        """The version of the estimator that made the runs so far, and those runs by seed."""
        header, *records = map(json.loads, self.file.read_bytes().split(b"\n")[:-1])
        return header["estimator"], {record["seed"]: record for record in records}

    def runs(self) -> list[Record]:
        """A record for each seed, after running those that are missing."""
        if not self.file.exists():
            append(FOLDER, self.name, {"estimator": estimator_version()})
        estimator, by_seed = self.saved()
        if missing := [seed for seed in self.seeds if seed not in by_seed]:
            if estimator != estimator_version():
                raise SystemExit(f"{self.file} is of another estimator. Delete it to start afresh.")
            with processes() as pool:
                for seed, record in zip(missing, pool.map(self.run, missing), strict=True):
                    by_seed[seed] = {"seed": seed, **record}
                    append(FOLDER, self.name, by_seed[seed])
        return [by_seed[seed] for seed in self.seeds]


def processes() -> ProcessPoolExecutor:
    workers = int(os.environ.get("D2OPE_STUDY_WORKERS", "0")) or None
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def print_headings(*headings: str) -> None:
    """Begin a Markdown table."""
    print()
    print_row(*headings)
    print_row(*["---"] * len(headings))


def print_row(*cells: object) -> None:
    """Floats get two decimals."""
    shown = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|")
