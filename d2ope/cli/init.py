"""`d2ope init`: draft a job file from a table."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d2ope.cli.log_options import LogArgument, TableOption
from d2ope.errors import InputError
from d2ope.util.text import printable
from d2ope.util.urls import Url

if TYPE_CHECKING:
    from d2ope.reading.tables.source import Source


def init(
    log: LogArgument,
    table: TableOption = None,
    output: Annotated[
        Path, typer.Option("--output", "--out", "-o", metavar="JOB.toml", help="The file to write.")
    ] = Path("job.toml"),
) -> None:
    """Draft a job file from a log, and mark what you must decide."""
    from d2ope.jobs.draft import MARK, draft_job
    from d2ope.jobs.first_look import findings_as_proposed
    from d2ope.jobs.proposal import propose
    from d2ope.reading.tables import limits
    from d2ope.reading.tables.read import read
    from d2ope.reading.tables.source import Source

    if output.exists():
        raise InputError(f"{output} exists already. Move it, or name another with --output.")
    source = Source.at(log, table)
    frame = read(source)
    limits.check_enough_rows(frame.height, str(source.path))
    name, warehouse, keys = _job_keys(source, output)
    proposal = propose(frame)
    text = draft_job(name, warehouse, keys, proposal, frame.columns)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with output.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{output} cannot be written: {error.strerror}.") from None

    marked = [line for line in enumerate(text.split("\n"), 1) if f"# {MARK}:" in line[1]]
    found = [f"  {one.message} [{one.code}]" for one in findings_as_proposed(frame, proposal)]
    has_password = isinstance(source.path, Url) and source.path.stripped != str(source.path)
    lines = [
        f"Wrote {output}. Settle these lines:",
        "",
        *(f"{number:>4}  {line}" for number, line in marked),
        *(["", "Read as drafted, the log raises these:", "", *found] if found else []),
        *["", "The password was left out. Put it in PGPASSWORD."] * has_password,
        "",
        f"Then: d2ope check {shlex.quote(str(output))}",
    ]
    typer.echo("\n".join(map(printable, lines)))


def _job_keys(source: Source, output: Path) -> tuple[str, str, dict[str, str]]:
    """The job's name, its warehouse, and the keys that say where the log is."""
    from d2ope.reading.tables.formats.database import only_table
    from d2ope.reading.tables.read import is_database

    log, table = source.path, {"table": source.table} if source.table else {}
    assert log is not None
    if isinstance(log, Url):
        return source.table or output.stem, "warehouse.duckdb", {"path": log.stripped, **table}
    path = _from_folder(log, output.absolute().parent)
    if is_database(log, source):
        name = source.table or only_table(log)
        return name, path, {"table": name}
    name = log.name.partition(".")[0].strip("*?") or output.stem
    return name, "warehouse.duckdb", {"path": path, **table}


def _from_folder(path: Path, folder: Path) -> str:
    """`path` as the job file names it: relative, unless the user typed it as absolute."""
    if path.is_absolute() or path.parts[:1] == ("~",):
        return path.as_posix()
    return Path(os.path.relpath(Path.cwd().resolve() / path, folder.resolve())).as_posix()
