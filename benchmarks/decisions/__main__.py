"""`make decisions`: run what is missing, saving each run, and print the figures."""

from __future__ import annotations

import json
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.decisions import experiments
from d2ope.pipeline.runner import available_cores
from d2ope.study.store import Record, append

FOLDER = Path(__file__).parent
# Each experiment's seeds, none of which tuning saw.
PLAN = {
    "five-candidates": (range(4000, 4200), experiments.five_candidates),
    "circle-50": (range(4000, 4100), partial(experiments.circle, 50)),
    "circle-5": (range(4000, 4100), partial(experiments.circle, 5)),
    "clipped-diabetes-5": (range(4000, 4100), experiments.clipped_diabetes),
    "shifting-segments-and-q": (range(4000, 4100), experiments.continuous),
    "shifting-similar": (range(90_000, 90_400), partial(experiments.similar, "shifting")),
    "diabetes-similar": (range(6000, 6200), partial(experiments.similar, "diabetes")),
}


def saved(name: str) -> list[Record]:
    file = FOLDER / f"{name}.jsonl"
    return [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []


def run_missing(names: list[str]) -> None:
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        started = {
            pool.submit(experiment, seed): (name, seed)
            for name, (seeds, experiment) in PLAN.items()
            if name in names
            for seed in sorted({*seeds} - {run["seed"] for run in saved(name)})
        }
        for run in as_completed(started):
            name, seed = started[run]
            if run.exception():
                pool.shutdown(cancel_futures=True)
            rounded = {
                key: np.round(np.array(v, float), 5).tolist() for key, v in run.result().items()
            }
            append(FOLDER, name, {"seed": seed, **rounded})


def figures(runs: list[Record]) -> Iterator[str]:
    for key in list(runs[0])[1:]:
        found = np.array([run[key] for run in runs])
        if found.ndim == 1:
            mean, median, most = found.mean(), np.median(found), found.max()
            spread = f"spread {found.std():.3f}"
            yield f"{key}: mean {mean:.3f}, {spread}, median {median:.3f}, most {most:.3f}"
            continue
        lower, upper, truth = found.T
        holds = (lower <= truth) & (truth <= upper)
        yield (
            f"{key}: coverage {holds.mean():.3f}, all at once {holds.all(axis=0).mean():.3f}, "
            f"median width {np.median(upper - lower):.3g}, widest {np.max(upper - lower):.3g}"
        )


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PLAN)
    run_missing(chosen)
    for name in chosen:
        print(f"{name}, {len(saved(name))} runs", *figures(saved(name)), sep="\n  ")
