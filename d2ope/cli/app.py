"""The command's entry point, and the one place where errors become exit codes."""

from __future__ import annotations

import io
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from d2ope.cli.check import check
from d2ope.cli.demo import demo
from d2ope.cli.evaluate import evaluate
from d2ope.cli.history import history
from d2ope.cli.improve import improve
from d2ope.cli.init import init
from d2ope.cli.plan import plan
from d2ope.cli.report import report
from d2ope.cli.run import run
from d2ope.cli.serve import serve
from d2ope.cli.study import study
from d2ope.errors import InputError
from d2ope.util.interrupts import interrupt_all
from d2ope.util.text import printable

FAILURE = 1
BAD_INPUT = 2
EXIT_SECONDS = 10

COMMANDS: list[Callable[..., None]] = [
    demo,
    evaluate,
    improve,
    plan,
    init,
    check,
    run,
    serve,
    history,
    report,
    study,
]

# Plain help: rendering it with rich would double the time that `--help` takes.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in COMMANDS:
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"d2ope {version('d2ope')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """What a new policy would earn in the long run, from logged decisions, with an interval."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Only a fault in d2ope itself ends in a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _ended_by_signals():
            app(args=arguments, prog_name="d2ope")
    except InputError as error:
        _fail(error, BAD_INPUT)
    except OSError as error:
        _fail(error, FAILURE)


@contextmanager
def _ended_by_signals() -> Iterator[None]:
    """Exiting by an exception lets a run record its end, and stop the server that it started."""
    received: list[int] = []

    def stop(number: int, _: object) -> NoReturn:
        received.append(number)
        interrupt_all()
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    heard = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, stop) for number in heard}
    try:
        yield
    except Exception:
        # DuckDB turns that exception into an error of its own.
        if received:
            sys.exit(128 + received[0])
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def script() -> None:
    """`main` as a whole process, which ends even if its Prefect server has gone."""
    status = FAILURE
    try:
        main()
    except SystemExit as stop:
        status = int(stop.code or 0)
        raise
    finally:
        if server := sys.modules.get("d2ope.flows.server"):
            server.exit_within(EXIT_SECONDS, status)


def _fail(error: Exception, status: int) -> NoReturn:
    message = " ".join([str(error), *getattr(error, "__notes__", [])])
    typer.echo("Error: " + "\n".join(map(printable, message.split("\n"))), err=True)
    sys.exit(status)
