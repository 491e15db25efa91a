"""What a release promises to keep. `PYTHONPATH=tests python tests/released/freeze.py` records it.

That adds to surface.txt, and stores a warehouse with an undelivered run under this version's name.
"""

import gzip
import inspect
import json
import tempfile
from dataclasses import fields, is_dataclass, replace
from importlib import metadata
from pathlib import Path

import duckdb
import typer
from made_up import JOB, small_log, write_job
from pydantic import BaseModel
from released.fingerprinted import fingerprints

import d2ope
from d2ope import data, nuisance, policies
from d2ope.cli.app import app
from d2ope.flows.evaluate import evaluate_job
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import Job, load_job
from d2ope.pipeline.graph import estimate_in_threads
from d2ope.study import simulators
from d2ope.study.plan import Cell
from d2ope.study.simulators.base import Task
from d2ope.warehouse.delivery import deliver
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.schema import migrate

HERE = Path(__file__).parent
SURFACE = HERE / "surface.txt"
FULL_JOB = JOB.replace('["x"]', '["x"]\nsegments = ["x:0"]\noutcomes = ["sql:-reward"]') + (
    'current = "logged"\n[estimator]\nreward_range = [-9, 9]\n[alerts]\nfloor = 9\n'
    '[q_at]\nquery = "FROM decisions LIMIT 1"\n'
    '[compare]\nexplain = "x:0"\n[shipped]\npolicy = "candidate"\nsince = 2026-01-01\n'
)


def members(thing):
    if inspect.isfunction(thing):
        parameters = enumerate(inspect.signature(thing).parameters.values())
        return [
            f"{at}:{p.name}" if p.kind == p.POSITIONAL_OR_KEYWORD else p.name
            for at, p in parameters
        ]
    own = [field.name for field in fields(thing)] if is_dataclass(thing) else []
    own += [name for name in getattr(thing, "__annotations__", ()) if name[0] != "_"]
    return own + [n for n in dir(thing) if n[0] != "_" and n not in dir(Exception) + dir(tuple)]


def keys(model, prefix):
    for name, field in model.model_fields.items():
        yield f"{prefix} {name}"
        for kind in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from keys(kind, f"{prefix} {name}")


def surface():
    """One line for each public name, with its owner."""
    named = {"d2ope.flows.evaluate.evaluate_job": evaluate_job.fn}
    for module in (d2ope, nuisance, policies):
        named |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    named |= {f"d2ope.data.{name}": getattr(data, name) for name in ("Sample", "States")}
    named |= {
        "d2ope.study.simulators.Simulator": simulators.Simulator,
        "d2ope.study.simulators.base.Task": Task,
    }
    lines = {" ".join(name.rsplit(".", 1)) for name in named}
    lines |= {f"{name} {one}" for name, thing in named.items() for one in members(thing)}
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"command {name} {f}" for p in command.params for f in p.opts if f[0] == "-"}
    with duckdb.connect() as database:
        migrate(database)
        columns = "SELECT table_name, column_name FROM duckdb_columns() WHERE schema_name = 'ope'"
        lines |= {f"ope.{table} {column}" for table, column in database.sql(columns).fetchall()}
    return lines | {*keys(Job, "job"), *keys(Cell, "cell")}


def read_surface():
    """Lines are grouped by their owner, to keep the file short."""
    groups = (line.split(" = ") for line in SURFACE.read_text("utf-8").splitlines())
    return {f"{owner} {name}" for owner, names in groups for name in names.split()}


def write_surface(lines):
    groups = {}
    for line in sorted(lines):
        owner, _, name = line.rpartition(" ")
        groups.setdefault(owner, []).append(name)
    SURFACE.write_text("".join(f"{o} = {' '.join(n)}\n" for o, n in groups.items()), "utf-8")


def store_examples(scratch, folder):
    attempt = Attempt(load_job(write_job(scratch, FULL_JOB, small_log(40))))
    attempt.finish(estimate_in_threads(attempt.problem(), attempt.job.estimator))
    relative = {"warehouse": "warehouse.duckdb", "file": "job.toml"}
    run = replace(attempt.run, settings=attempt.run.settings | relative)
    deliver(replace(run, run_id="stored"), attempt.job.warehouse, None, 0)
    journal = Journal(attempt.job.warehouse)
    with journal.holding("waiting"):
        journal.write(replace(run, run_id="waiting"))
    folder.mkdir()
    (scratch / "logs").mkdir()
    (folder / "fingerprints.json").write_text(json.dumps(fingerprints(scratch / "logs"), indent=1))
    (folder / "job.toml").write_text(FULL_JOB, "utf-8")
    (folder / "waiting.json").write_bytes(journal.file("waiting").read_bytes())
    (folder / "warehouse.duckdb.gz").write_bytes(gzip.compress(attempt.job.warehouse.read_bytes()))


if __name__ == "__main__":
    write_surface(surface() | (read_surface() if SURFACE.exists() else set()))
    with tempfile.TemporaryDirectory() as scratch:
        store_examples(Path(scratch), HERE / metadata.version("d2ope"))
