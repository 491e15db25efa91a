"""`make replay`: run the first seeds of all saved runs again, and see whether they still stand.

Any edit to the estimator's code changes its version, even one that changes no number. Give the
names of files of saved runs, without .jsonl, to replay only those.
"""

from __future__ import annotations

import json
import math
import os
import sys
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import public_data
from benchmarks.__main__ import TOPICS
from benchmarks.saved_runs import FOLDER, Record, Study, processes
from d2ope.study.plan import DRAWN, Cell
from d2ope.study.run import run_once
from d2ope.study.store import estimator_version, read_cell
from d2ope.study.summary import HEADLINE

HERE = Path(__file__).parent
RESULTS = FOLDER / "replay.json"
# Each drawn task takes other paths through the code, so those get more seeds.
DRAWN_TASKS = 12
# In standard errors. Other rounding alone can change a tree's split, and move an answer this far.
TOLERANCE = 0.1
# For a figure with no standard error: a share of its size, or an amount if that is under 1.
PLAIN_TOLERANCE = 0.03


class Replay(NamedTuple):
    name: str
    run: Callable[[int], Record]
    saved: Record


def cells() -> dict[str, Cell]:
    plan = tomllib.loads((HERE / "coverage.toml").read_text())["cells"]
    return {name: Cell.model_validate(cell) for name, cell in plan.items()}


def studies() -> dict[str, Study]:
    modules = (import_module(f"benchmarks.{topic}") for topic in TOPICS)
    return {study.name: study for module in modules for study in module.STUDIES.values()}


def headline(run: Record) -> Record:
    """What the manual reports of a cell's run. High orders can be far noisier than that."""
    estimates = {k: v for k, v in run["estimates"].items() if k == HEADLINE or "lift" in k}
    return {key: run[key] for key in ("seed", "std_error", "verdict", "findings")} | estimates


def run_cell(cell: Cell, seed: int) -> Record:
    return headline(run_once(cell, seed, HERE))


def replays(names: list[str]) -> Iterator[Replay]:
    every = cells() | studies()
    for name in names:
        if isinstance(one := every[name], Study):
            yield Replay(name, one.run, one.saved()[1][one.seeds[0]])
        elif saved := read_cell(HERE / "coverage", name, one):
            count = DRAWN_TASKS if one.simulator == DRAWN and one.scale == 1 else 1
            for run in saved.runs[:count]:
                yield Replay(name, partial(run_cell, one), headline(run))
        else:
            sys.exit(f"The cell {name} has no saved runs. Run `make study` first.")


def agrees(now: Any, saved: Any, std_error: float | None = None) -> bool:
    """Numbers agree within the tolerance, at any depth. All else must be equal."""
    if isinstance(saved, dict):
        error = saved.get("std_error", std_error)
        return now.keys() == saved.keys() and all(agrees(now[k], saved[k], error) for k in saved)
    if isinstance(saved, list):
        pairs = zip(now, saved, strict=False)
        return len(now) == len(saved) and all(agrees(*pair, std_error) for pair in pairs)
    if type(saved) not in (int, float) or type(now) is not type(saved):
        return bool(now == saved)
    # A whole number, such as a plan's rows, is not in the standard error's units.
    if std_error and isinstance(saved, float):
        return abs(now - saved) <= TOLERANCE * std_error
    return math.isclose(now, saved, rel_tol=PLAIN_TOLERANCE, abs_tol=PLAIN_TOLERANCE)


def still_stands(replay: Replay) -> bool:
    seed = replay.saved["seed"]
    now = json.loads(json.dumps({"seed": seed, **replay.run(seed)}))
    if not (stands := agrees(now, replay.saved)):
        print(f"{replay.name} has moved.\n  saved: {replay.saved}\n  now:   {now}", flush=True)
    return stands


def main(asked: list[str]) -> None:
    names = [*cells(), *studies()]
    if unknown := set(asked) - set(names):
        sys.exit(f"There are no saved runs {min(unknown)}. There are {', '.join(names)}.")
    skipped = [] if public_data.FOLDER in os.environ else list(public_data.STUDIES)
    chosen = list(replays(asked or [name for name in names if name not in skipped]))
    with processes() as pool:
        outcomes = zip(chosen, pool.map(still_stands, chosen), strict=True)
        moved = sorted({replay.name for replay, stands in outcomes if not stands})
    summary: Record = {"estimator": estimator_version(), "runs": len(chosen), "moved": moved}
    whole = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    if not asked:
        summary[f"skipped for want of {public_data.FOLDER}"] = skipped
        RESULTS.write_text(json.dumps(summary, indent=1) + "\n")
    elif whole.get("estimator") == estimator_version():
        whole["moved"] = sorted({*whole["moved"]} - {*asked} | {*moved})
        RESULTS.write_text(json.dumps(whole, indent=1) + "\n")
    print(json.dumps(summary, indent=1))
    if moved:
        sys.exit("Delete the saved runs that have moved, and run their studies again.")


if __name__ == "__main__":
    main(sys.argv[1:])
