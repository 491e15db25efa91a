"""`d2ope demo`: the whole path on a simulated log, where the true values are known."""

from __future__ import annotations

import itertools
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d2ope.cli.output import JsonFlag, print_results, progress
from d2ope.cli.report import write_report
from d2ope.cli.run import details, run_flow
from d2ope.errors import InputError
from d2ope.util.text import printable

if TYPE_CHECKING:
    from d2ope.study.simulators import Diabetes
    from d2ope.study.simulators.base import PolicyFunction

EPISODES = 20
DEFAULT_FOLDER = "d2ope-demo"

JOB = """\
# Insulin doses for {episodes} simulated patients with diabetes, one row for each hour.
name = "dosing"
warehouse = "warehouse.duckdb"
gamma = {gamma}

[log]
table = "decisions"
state = {state}

[reference]
table = "start_states"          # the patients whom the values are for

[policies]
candidate = "columns:pi_*"      # a new dosing rule, which never ran
current = "logged"              # the rule that made the log
when_high = {{ spec = "columns:pi_*", only_where = "glucose_now > 160" }}
sliding_scale = "sql:if(glucose_now > 150, 4, if(glucose_now > 120, 2, 0))"
"""

NEXT_STEPS = """\
The results are in ope.latest_choices of {warehouse}, which any DuckDB client opens.
To try a policy of your own, add it to the job file and run `d2ope run {job_file}`.
"""


def demo(
    folder: Annotated[
        Path | None,
        typer.Argument(help=f"A new or empty folder. By default {DEFAULT_FOLDER}, or -2, -3, ..."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Which log to simulate.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Choose among dosing rules on a simulated log, beside their true values."""
    from concurrent.futures import ThreadPoolExecutor

    from d2ope.jobs.job import load_job
    from d2ope.study.simulators import Diabetes

    folder = _new_folder(folder)
    with progress() as meter, ThreadPoolExecutor(1) as background:
        meter.status(f"Simulating {EPISODES} patients with diabetes")
        simulator = Diabetes()
        job_file = _build(folder, simulator, seed)
        # The rollouts run while Prefect starts.
        policies = _for_rollouts(simulator)
        rolled_out = background.map(simulator.true_value, policies.values())
        job = load_job(job_file)
        finished = run_flow(job, meter)
        true_values = dict(zip(policies, rolled_out, strict=True))
    page, warehouse = folder / "report.html", folder / job.warehouse.name
    write_report(warehouse, finished, page)
    if not as_json:
        typer.echo(NEXT_STEPS.format(warehouse=warehouse, job_file=shlex.quote(str(job_file))))
    about = details(job, finished) | {"report": str(page)}
    print_results(finished.evaluation, as_json, details=about, true_values=true_values)
    if not as_json:
        typer.echo(printable(f"The report is {page}"))


def _for_rollouts(simulator: Diabetes) -> dict[str, PolicyFunction]:
    """The job's policies, as functions that the simulator can follow."""
    import numpy as np

    from d2ope.study.simulators.diabetes import DOSES

    new, usual = simulator.target, simulator.logging_policy
    return {
        "candidate": new,
        "current": usual,
        "when_high": lambda rows: np.where(rows[["glucose_now"]] > 160, new(rows), usual(rows)),
        "sliding_scale": lambda rows: np.eye(DOSES)[2 * np.digitize(rows.glucose_now, [120, 150])],
    }


def _new_folder(asked: Path | None) -> Path:
    """Make a folder that holds nothing, so that the demo never overwrites a file."""
    if asked is None:
        names = (DEFAULT_FOLDER + (f"-{n}" if n > 1 else "") for n in itertools.count(1))
        asked = next(path for path in map(Path, names) if not (path.exists() or path.is_symlink()))
    try:
        asked.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        message = f"Cannot make the folder {asked}: {error.strerror}. Name another."
        raise InputError(message) from None
    if any(asked.iterdir()):
        raise InputError(f"The folder {asked} is not empty. Name a new one.")
    return asked


def _build(folder: Path, simulator: Diabetes, seed: int) -> Path:
    """Write the warehouse and the job file, and give the job file's path."""
    from d2ope.warehouse.connection import create_table

    tables = {"decisions": simulator.log(EPISODES, seed), "start_states": simulator.reference()}
    for name, rows in tables.items():
        create_table(folder / "warehouse.duckdb", name, rows)
    job_file = folder / "job.toml"
    series = dict.fromkeys(column.partition("_")[0] for column in simulator.state)
    state = json.dumps([f"{name}_*" for name in series])
    job_file.write_text(JOB.format(episodes=EPISODES, gamma=simulator.gamma, state=state), "utf-8")
    return job_file
