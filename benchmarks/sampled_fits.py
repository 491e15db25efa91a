"""What it costs when the fits learn from only a tenth of a log.

The logs are those of the study's cell `shifting-400k`, whose fits learn from nearly all their rows.
"""

from __future__ import annotations

import tomllib
from pathlib import Path

import numpy as np

from benchmarks.saved_runs import Record, saved_runs
from d2ope.reading.partitions import sizes
from d2ope.study.plan import Cell
from d2ope.study.run import run_once
from d2ope.study.store import read_cell
from d2ope.study.summary import HEADLINE

HERE, NAME = Path(__file__).parent, "shifting-400k"
CELL = Cell.model_validate(tomllib.loads((HERE / "coverage.toml").read_text())["cells"][NAME])


def run_on_a_tenth(seed: int) -> Record:
    sizes.FIT_ROWS = 40_000
    return run_once(CELL, seed, HERE)


def main() -> None:
    whole = read_cell(HERE / "coverage", NAME, CELL)
    if whole is None:
        raise SystemExit(f"The cell {NAME} has no saved runs. Run `make study` first.")
    tenth = saved_runs("sampled-fits", run_on_a_tenth, CELL.seeds)
    print("| fits learn from | runs | coverage | width | mean error / s.e. |")
    for name, runs in {"all": whole.runs, "a tenth": tenth}.items():
        estimate, lower, upper = np.array([one["estimates"][HEADLINE] for one in runs]).T
        truth, errors = whole.header["truth"], [one["std_error"] for one in runs]
        figures = (
            np.mean((lower <= truth) & (truth <= upper)),
            np.median(upper - lower),
            np.mean((estimate - truth) / errors),
        )
        print("| {} | {} | {:.3f} | {:.3f} | {:+.2f} |".format(name, len(runs), *figures))


if __name__ == "__main__":
    main()
