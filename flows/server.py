"""The Prefect server of a run: the configured one, or else one of its own on loopback."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
from filelock import FileLock
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_UI_URL,
    get_current_settings,
    temporary_settings,
)

from d2ope.errors import InputError

# Prefect's own 20 s is too little for a first start on a busy machine.
START_SECONDS = 180
RECORDING_SECONDS = 15
LEAST_VERSION = "3.9.4"
# Its input ends when the process that holds the pipe does.
_GUARD = "import os, signal, sys; sys.stdin.read(); os.kill(int(sys.argv[1]), signal.SIGTERM)"
_guards: dict[int, subprocess.Popen[bytes]] = {}


def is_configured() -> bool:
    """Whether the environment or the Prefect profile names a server."""
    return bool(get_current_settings().api.url)


def require_reachable() -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        url, error = (
            client.api_url.copy_with(username=None, password=None),
            client.api_healthcheck(),
        )
        try:
            # The check of health needs no login, so it cannot show that one is lacking.
            if error is None:
                client.read_flow_runs(limit=1)
        except httpx.HTTPError as failure:
            error = failure
    if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403):
        raise ConnectionError(
            f"The Prefect server at {url} wants a login. Set PREFECT_API_AUTH_STRING to its "
            "user:password, or PREFECT_API_KEY for Prefect Cloud."
        )
    if error is not None:
        raise ConnectionError(
            f"The Prefect server at {url} does not answer ({error}). Start it, or unset "
            "PREFECT_API_URL, in the environment and the Prefect profile, to use a temporary one."
        )


@contextmanager
def temporary_server() -> Iterator[None]:
    """Run the block against Prefect's temporary server, which stops when this process ends."""
    from prefect.server.api.server import SubprocessASGIServer

    _bypass_proxies()
    settings = get_current_settings()
    settings.home.mkdir(parents=True, exist_ok=True)
    server = SubprocessASGIServer()
    # Servers that start together race to create or migrate Prefect's database.
    with FileLock(settings.home / "d2ope-start.lock"), _children_deaf_to_ctrl_c():
        server.start(timeout=max(START_SECONDS, settings.server.ephemeral.startup_timeout_seconds))
        if (process := server.server_process) and process.pid not in _guards:
            _guards[process.pid] = _guard(process.pid)
    with temporary_settings({PREFECT_API_URL: server.api_url}):
        yield


@contextmanager
def lasting_server(port: int) -> Iterator[None]:
    """Run the block against a full server on loopback, with its scheduler and its UI."""
    _require_free(port)
    _bypass_proxies()
    home, origin = get_current_settings().home, f"http://127.0.0.1:{port}"
    home.mkdir(parents=True, exist_ok=True)
    environment = {
        # Otherwise the server would write into site-packages.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        **os.environ,
        "PREFECT_API_URL": f"{origin}/api",
        "PREFECT_UI_API_URL": f"{origin}/api",
    }
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1"]
    log = home / "d2ope-server.log"
    with ExitStack() as stack:
        with FileLock(home / "d2ope-start.lock"), log.open("wb") as output:
            # In a session of its own, it outlives a Ctrl-C for long enough to hear of it.
            process = subprocess.Popen(  # noqa: S603
                [*command, "--port", str(port)],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            stack.callback(_stop, process)
            stack.callback(_guard(process.pid).kill)
            _await_health(process, origin, log)
        with temporary_settings({PREFECT_API_URL: f"{origin}/api", PREFECT_UI_URL: origin}):
            yield


def _guard(server: int) -> subprocess.Popen[bytes]:
    """A small process that stops the server once this one has gone, even by SIGKILL."""
    return subprocess.Popen(  # noqa: S603
        [sys.executable, "-I", "-S", "-c", _GUARD, str(server)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def notices_about_server() -> list[str]:
    from packaging.version import InvalidVersion, Version
    from prefect.client.orchestration import get_client

    with suppress(httpx.HTTPError, InvalidVersion), get_client(sync_client=True) as client:
        if Version(found := client.api_version()) < Version(LEAST_VERSION):
            notice = (
                f"The Prefect server is version {found}. Before {LEAST_VERSION}, it can run a "
                "schedule with an `interval` an hour off for half of the year. Upgrade it."
            )
            return [notice]
    return []


def _require_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot serve on port {port}: {error.strerror}. Choose another with --port. If a "
            f"Prefect server has it, set PREFECT_API_URL=http://127.0.0.1:{port}/api to use that."
        ) from None


def _await_health(process: subprocess.Popen[bytes], origin: str, log: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.HTTPError):
            if httpx.get(f"{origin}/api/health", trust_env=False).is_success:
                return
        time.sleep(0.3)
    raise ConnectionError(f"The Prefect server did not start. See {log}.")


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(RECORDING_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()


def await_task_records(flow_run_id: str, last_task: str) -> None:
    """Wait until the server has filed the end of a run's last task, but not for ever.

    Tasks reach it as a stream of events. Stopped too soon, it would show them as pending for good.
    """
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter

    of_run = FlowRunFilter.model_validate({"id": {"any_": [flow_run_id]}})
    named = TaskRunFilter.model_validate({"name": {"any_": [last_task]}})
    deadline = time.monotonic() + RECORDING_SECONDS
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            tasks = client.read_task_runs(flow_run_filter=of_run, task_run_filter=named)
            if any(task.state and task.state.is_final() for task in tasks):
                return
            time.sleep(0.1)


def exit_within(seconds: float, status: int) -> None:
    """End this process by force if it is still here after `seconds`.

    On its way out Prefect sends each queued event, and if the server is gone it retries them all.
    """

    def force() -> None:
        try:
            if temporary := sys.modules.get("prefect.server.api.server"):
                temporary.SubprocessASGIServer().stop()
            sys.stdout.flush()
        finally:
            os._exit(status)

    timer = threading.Timer(seconds, force)
    timer.daemon = True
    timer.start()


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal interrupts children too, but the server must live to hear that the run ended."""
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _bypass_proxies() -> None:
    """A company's proxy cannot reach this machine's loopback."""
    hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    if hosts != "*" and "127.0.0.1" not in hosts.split(","):
        os.environ["no_proxy"] = f"{hosts},127.0.0.1".lstrip(",")
