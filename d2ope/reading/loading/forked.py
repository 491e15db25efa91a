"""Reading a log inside a forked process, such as a worker of the user's own pool.

A fork copies polars' thread pool without its threads, so polars would wait there for ever. The log
is then read by a fresh interpreter. A policy's function may not pickle, so it stays in this
process and is called over the same pipe.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from typing import Any

from d2ope.core.problem import Problem
from d2ope.errors import InputError
from d2ope.policies.composed import OnlyWhere, condition_of, unconditioned

_SERVE = (
    "import sys; sys.path[:] = sys.argv[2:]; import d2ope.reading.loading.forked as f; f.serve()"
)


def load_elsewhere(
    load: Callable[..., Problem], policies: Mapping[str, Any], **arguments: Any
) -> Problem:
    """Call `load` in a new interpreter."""
    conditions = {name: condition_of(policy) for name, policy in policies.items()}
    policies = {name: unconditioned(policy) for name, policy in policies.items()}
    specs = {name: None if callable(policy) else [policy] for name, policy in policies.items()}
    ours, theirs = Pipe()
    command = [sys.executable, "-c", _SERVE, str(theirs.fileno()), *map(os.fspath, sys.path)]
    with subprocess.Popen(command, pass_fds=[theirs.fileno()]) as reader:  # noqa: S603
        theirs.close()
        try:
            _send(ours, (load, specs, conditions, arguments))
            return _converse(ours, policies)
        finally:
            ours.close()
            reader.kill()


def _converse(pipe: Connection, policies: Mapping[str, Any]) -> Problem:
    cause = None
    while True:
        message = _receive(pipe)
        if isinstance(message, Problem):
            return message
        if isinstance(message, Exception):
            raise message from cause
        name, states = message
        try:
            _send(pipe, policies[name](states))
        except Exception as error:  # noqa: BLE001 (the reader words it, as it would its own)
            cause = error
            _send(pipe, _portable(error))


def serve() -> None:
    with Connection(int(sys.argv[1])) as pipe:
        load, specs, conditions, arguments = _receive(pipe)
        policies = {
            name: partial(_ask_back, pipe, name) if spec is None else spec[0]
            for name, spec in specs.items()
        }
        policies |= {
            name: OnlyWhere(sql, policies[name]) for name, sql in conditions.items() if sql
        }
        try:
            _send(pipe, load(policies=policies, **arguments))
        except Exception as error:  # noqa: BLE001 (raised again in the caller's process)
            _send(pipe, _portable(error))


def _ask_back(pipe: Connection, name: str, states: Any) -> Any:
    _send(pipe, (name, states))
    answer = _receive(pipe)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _portable(error: Exception) -> Exception:
    """The error itself, if the other process is sure to know its class."""
    if type(error) is InputError or type(error).__module__ == "builtins":
        with suppress(pickle.PickleError, TypeError, AttributeError):
            pickle.dumps(error)
            return error
    return RuntimeError(f"{type(error).__name__}: {error}")


def _send(pipe: Connection, message: object) -> None:
    pipe.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def _receive(pipe: Connection) -> Any:
    return pickle.loads(pipe.recv_bytes())  # noqa: S301 (the pipe is private to the two processes)
