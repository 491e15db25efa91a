"""`d2ope init`: draft a job file from a table."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from d2ope.cli.log_options import LogArgument, TableOption
from d2ope.errors import InputError
from d2ope.util.text import printable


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
    from d2ope.reading.tables.formats.database import only_table
    from d2ope.reading.tables.read import is_database, read
    from d2ope.reading.tables.source import Source

    if output.exists():
        raise InputError(f"{output} exists already. Move it, or name another with --output.")
    source = Source(path=log, table=table)
    frame = read(source)
    limits.check_enough_rows(frame.height, str(log))
    path = _from_folder(log, output.absolute().parent)
    if is_database(log, source):
        name = table or only_table(log)
        warehouse, keys = path, {"table": name}
    else:
        name = log.name.partition(".")[0].strip("*?") or output.stem
        warehouse, keys = "warehouse.duckdb", {"path": path} | ({"table": table} if table else {})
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
    lines = [
        f"Wrote {output}. Settle these lines:",
        "",
        *(f"{number:>4}  {line}" for number, line in marked),
        *(["", "Read as drafted, the log raises these:", "", *found] if found else []),
        "",
        f"Then: d2ope check {shlex.quote(str(output))}",
    ]
    typer.echo("\n".join(map(printable, lines)))


def _from_folder(path: Path, folder: Path) -> str:
    """`path` as the job file names it: relative, unless the user typed it as absolute."""
    if path.is_absolute() or path.parts[:1] == ("~",):
        return path.as_posix()
    return Path(os.path.relpath(Path.cwd().resolve() / path, folder.resolve())).as_posix()
