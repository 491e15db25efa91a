"""Large logs, through the command line.

`python -m benchmarks.speed.large FOLDER CASE…` writes each log into FOLDER once, and keeps the
figures in large.json. Run nothing else meanwhile.
"""

from __future__ import annotations

import json
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.speed.workers import Workers, two_workers
from d2ope.study.simulators import Shifting
from d2ope.study.store import estimator_version

RESULTS = Path(__file__).with_name("large.json")
TASK = Shifting(variables=20)
ROWS_IN_A_FILE = 1_000_000
JOB = """\
warehouse = "warehouse.duckdb"
gamma = 0.95
log = {{ path = "{log}", state = ["x*"] }}
policies = {{ target = "columns:pi_*" }}
runner = {{ dask = "{scheduler}", workers = 2, keep_fits = 0, scratch = "scratch" }}
"""


class Case(NamedTuple):
    """A log, and what evaluates it.

    Attributes:
        shape: "plain", "five-episodes", "large-unit", or "no-propensities" with a reference.
        by: "threads", "dask", or "dask-killed", which loses a worker on the way.
        draw: Logs with different draws share no rows.
    """

    millions: int
    shape: str = "plain"
    by: str = "threads"
    draw: int = 1


CASES = {
    **{f"{millions}m": Case(millions) for millions in (1, 10, 100)},
    **{f"{m}m-draw-{draw}": Case(m, draw=draw) for draw in (2, 3) for m in (1, 10)},
    **{
        f"10m-{kind}": Case(10, kind) for kind in ("no-propensities", "five-episodes", "large-unit")
    },
    **{f"10m-{by}": Case(10, by=by) for by in ("dask", "dask-killed")},
}


def true_value() -> dict[str, float]:
    """By rollouts of the first three columns, which alone matter, from the same starts."""
    narrow = Shifting(variables=3, rollouts=1_000_000)
    narrow.starts = TASK.starts[:, :3]
    returns = narrow.returns().reshape(-1, len(TASK.starts))
    error = np.sqrt(returns.var(axis=0).mean() / returns.size)
    return {"value": round(returns.mean(), 4), "std_error": round(error, 4)}


def write_log(folder: Path, case: Case) -> Path:
    """The shifting task with 20 state columns in float32, as a folder of Parquet parts."""
    log, episodes = (
        folder / f"{case.millions}m-{case.shape}-{case.draw}",
        ROWS_IN_A_FILE // TASK.steps,
    )
    log.mkdir(parents=True, exist_ok=True)
    for part in range(case.millions):
        if (file := log / f"part-{part:03}.parquet").exists():
            continue
        rows = TASK.log(episodes, 80_000 + 1000 * case.draw + part)
        rows = rows.astype(dict.fromkeys(TASK.state, np.float32))
        rows["episode_id"] += part * episodes
        if case.shape == "no-propensities":
            rows = rows.drop(columns="propensity")
        elif case.shape == "large-unit":
            rows["unit"] = rows.episode_id * (rows.episode_id % 3 > 0)
        elif case.shape == "five-episodes":
            # Logging stops and begins again after each 200 steps.
            rows["truncated"] = rows.step == TASK.steps - 1
            rows["step"] += rows.episode_id // 5 * TASK.steps
            rows["episode_id"] %= 5
        rows.to_parquet(file)
    return log


def command(folder: Path, case: Case, workers: Workers | None) -> list[Any]:
    log, d2ope = write_log(folder, case), [sys.executable, "-m", "d2ope"]
    if workers:
        (folder / "job.toml").write_text(JOB.format(log=log.name, scheduler=workers.address))
        return [*d2ope, "run", "job.toml", "--json"]
    flags = ["--state", "x*", "--policy", "target=columns:pi_*", "--gamma", "0.95", "--json"]
    if case.shape in ("no-propensities", "five-episodes"):
        TASK.reference().to_parquet(folder / "starts.parquet")
        flags += ["--reference", "starts.parquet"]
    return [*d2ope, "evaluate", log, *flags, "--scratch", "scratch"]


def resident_bytes(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return sum(one.memory_info().rss for one in [process, *process.children(recursive=True)])
    return 0


def bytes_in(folder: Path) -> int:
    with suppress(OSError):
        return sum(file.stat().st_size for file in folder.glob("*/*"))
    return 0


def measure(folder: Path, case: Case, workers: Workers | None = None) -> dict[str, Any]:
    arguments = command(folder, case, workers)
    environment = {"PREFECT_API_URL": workers.server} if workers else {}
    began, memory, disk, cpu = time.perf_counter(), 0, 0, 0.0
    with (folder / "result.json").open("w+") as printed:
        run = psutil.Popen(arguments, stdout=printed, cwd=folder, env=os.environ | environment)
        while run.poll() is None:
            memory, disk = max(memory, resident_bytes(run)), max(disk, bytes_in(folder / "scratch"))
            with suppress(psutil.Error):
                cpu = sum(run.cpu_times()[:4])
            if workers:
                workers.watch()
            time.sleep(0.2)
        if run.returncode:
            sys.exit(f"{case} failed.")
        printed.seek(0)
        (result,) = json.load(printed)["results"]
    return {
        "seconds": round(time.perf_counter() - began, 1),
        "cpu_seconds": round(cpu, 1),
        "peak_gb": round(memory / 1e9, 2),
        "scratch_gb": round(disk / 1e9, 2),
        **{key: result[key] for key in ("estimate", "std_error", "verdict")},
        "estimator": estimator_version(),
    }


def main(folder: Path, names: list[str]) -> None:
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(CASES)}.")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    if "truth" not in results:
        results["truth"] = true_value()
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    for name in names or CASES:
        if (case := CASES[name]).by.startswith("dask"):
            with two_workers(loses_one=case.by == "dask-killed") as workers:
                results[name] = measure(folder, case, workers) | workers.figures()
        else:
            results[name] = measure(folder, case)
        results[name]["error"] = round(results[name]["estimate"] - results["truth"]["value"], 4)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
        print(name, json.dumps(results[name]), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2:])
