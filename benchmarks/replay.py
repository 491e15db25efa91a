"""`make replay`: run the study's first seeds again, and see how far the answers have moved.

Any edit to the estimator's code changes its version, even one that changes no number. This tells
whether the saved runs still stand. Give the names of cells to replay only those.
"""

from __future__ import annotations

import json
import multiprocessing
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from d2ope.study.plan import DRAWN, Cell
from d2ope.study.run import run_once
from d2ope.study.store import Record, estimator_version, read_cell
from d2ope.study.summary import HEADLINE

HERE = Path(__file__).parent
RESULTS = HERE / "results" / "replay.json"
SEEDS_OF_A_CELL, DRAWN_TASKS = 2, 20
# In standard errors. Other rounding alone can change a tree's split, and move an answer this far.
TOLERANCE = 0.1


def replay(name: str, cell: Cell, saved: Record) -> Record:
    now = run_once(cell, saved["seed"], HERE)
    estimates_and_ends = zip(now["estimates"][HEADLINE], saved["estimates"][HEADLINE], strict=True)
    moved = max(abs(new - old) for new, old in estimates_and_ends) / saved["std_error"]
    return {
        "cell": name,
        "seed": saved["seed"],
        "moved": round(moved, 3),
        "same_verdict": now["verdict"] == saved["verdict"],
        "same_warnings": set(now["findings"]) == set(saved["findings"]),
    }


def first_runs(name: str, cell: Cell) -> list[Record]:
    saved = read_cell(HERE / "coverage", name, cell)
    if saved is None:
        sys.exit(f"The cell {name} has no saved runs. Run `make study` first.")
    return saved.runs[: DRAWN_TASKS if cell.simulator == DRAWN else SEEDS_OF_A_CELL]


def still_stands(run: Record) -> bool:
    return bool(run["moved"] <= TOLERANCE and run["same_verdict"] and run["same_warnings"])


def main(names: list[str]) -> None:
    plan = tomllib.loads((HERE / "coverage.toml").read_text())["cells"]
    if unknown := set(names) - set(plan):
        sys.exit(f"There is no cell {min(unknown)}. The cells are {', '.join(plan)}.")
    cells = {name: Cell.model_validate(plan[name]) for name in names or plan}
    asked = [(name, cell, run) for name, cell in cells.items() for run in first_runs(name, cell)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(replay, *zip(*asked, strict=True)))
    summary = {
        "estimator": estimator_version(),
        "runs": len(runs),
        "furthest": max(runs, key=lambda run: run["moved"]),
        "changed": [run for run in runs if not still_stands(run)],
    }
    print(text := json.dumps(summary, indent=1))
    if not names:
        RESULTS.write_text(text + "\n")
    if changed := sorted({run["cell"] for run in runs if not still_stands(run)}):
        sys.exit(f"Delete the saved runs of {', '.join(changed)}, and run `make study`.")


if __name__ == "__main__":
    main(sys.argv[1:])
