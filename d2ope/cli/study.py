"""`d2ope study`."""

from __future__ import annotations

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d2ope.cli.output import JsonFlag, progress
from d2ope.errors import InputError

if TYPE_CHECKING:
    from d2ope.study.plan import Plan


def study(
    plan: Annotated[
        Path | None, typer.Argument(help="A TOML file of cells, in place of a grid.")
    ] = None,
    simulator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A built-in name, gymnasium:ID or python:module:factory. Repeats."
        ),
    ] = None,
    episodes: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Episodes in a log. Repeats. [default: 20]"),
    ] = None,
    also: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another estimator, as for evaluate. Repeats."),
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Runs in each cell. [default: the plan's, or 200]"),
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="CELL", help="Run only this cell. Repeats.")
    ] = None,
    out: Annotated[
        Path,
        typer.Option(
            "--output", "--out", "-o", metavar="DIR", help="Where runs, tables and plots are kept."
        ),
    ] = Path("d2ope-study"),
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes. [default: all cores]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure coverage on simulators. Run it again to resume."""
    from d2ope.pipeline.runner import available_cores
    from d2ope.study.report import main_tables, write_report
    from d2ope.study.run import run_plan
    from d2ope.study.store import estimator_version, read_cell
    from d2ope.study.summary import summarise

    if bool(plan) == bool(simulator) or (plan and (episodes or also)):
        raise InputError("Give either a plan file, or --simulator with --episodes and --also.")
    chosen = _narrowed(_cells(plan, simulator or [], episodes or [], also or []), only, runs)
    with progress() as meter:
        meter.status("Finding the true values")
        base = (plan.parent if plan else Path()).resolve()
        run_plan(chosen, out, base, workers or available_cores(), partial(meter, unit="runs"))
    summaries = {
        name: summarise(saved, cell.estimator.level)
        for name, cell in chosen.cells.items()
        if (saved := read_cell(out, name, cell))
    }
    write_report(summaries, out)
    if older := [name for name, cell in summaries.items() if cell.estimator != estimator_version()]:
        typer.echo(
            f"Another version of the estimator made the runs of {', '.join(older)}.", err=True
        )
    if as_json:
        typer.echo(json.dumps({"cells": {n: asdict(s) for n, s in summaries.items()}}, indent=2))
    else:
        typer.echo(main_tables(summaries))
        typer.echo(f"\nEvery estimator and warning is in {out / 'summary.md'}.")


def _cells(
    plan: Path | None, simulators: list[str], sizes: list[int], also: list[str]
) -> dict[str, dict[str, Any]]:
    from d2ope.study.plan import DRAWN, load_plan

    if plan:
        return {name: cell.model_dump() for name, cell in load_plan(plan).cells.items()}
    cells: dict[str, dict[str, Any]] = {}
    for name in simulators:
        cell = {"simulator": name, "estimator": {"also": also}}
        if name == DRAWN and not sizes:
            cells[name] = cell
            continue
        short = name.rpartition(":")[2].replace("/", "-")
        cells |= {f"{short}-{size}": cell | {"episodes": size} for size in sizes or [20]}
    return cells


def _narrowed(cells: dict[str, dict[str, Any]], only: list[str] | None, runs: int | None) -> Plan:
    from d2ope.study.plan import Plan
    from d2ope.util.validation import suggestion, validated

    for name in only or []:
        if name not in cells:
            raise InputError(f"There is no cell {name!r}. {suggestion(name, cells, 'cells')}")
    override = {} if runs is None else {"runs": runs}
    return validated(Plan, {"cells": {n: cells[n] | override for n in only or cells}}, "study")
