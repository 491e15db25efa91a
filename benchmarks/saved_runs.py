"""Seeded runs, each saved as it ends, so that a study can be stopped and resumed.

They take every core, unless D2OPE_STUDY_WORKERS says how many.
"""

from __future__ import annotations

import json
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from d2ope.study.store import append, estimator_version

FOLDER = Path(__file__).with_name("results")
Record = dict[str, Any]


def saved_runs(name: str, run: Callable[[int], Record], seeds: Iterable[int]) -> list[Record]:
    """Those of results/NAME.jsonl, after running the seeds that it lacks."""
    path, seeds = FOLDER / f"{name}.jsonl", list(seeds)
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        append(FOLDER, name, {"estimator": estimator_version()})
    header, *records = map(json.loads, path.read_bytes().split(b"\n")[:-1])
    by_seed = {record["seed"]: record for record in records}
    if missing := [seed for seed in seeds if seed not in by_seed]:
        if header["estimator"] != estimator_version():
            raise SystemExit(f"{path} is of another estimator. Delete it to start afresh.")
        workers = int(os.environ.get("D2OPE_STUDY_WORKERS", "0")) or None
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            for seed, record in zip(missing, pool.map(run, missing), strict=True):
                by_seed[seed] = {"seed": seed, **record}
                append(FOLDER, name, by_seed[seed])
    return [by_seed[seed] for seed in seeds]
