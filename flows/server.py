"""The Prefect server of a run: the configured one, or else a temporary one on loopback."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

# Prefect's own 20 s is too little for a first start on a busy machine.
START_SECONDS = 180


def is_configured() -> bool:
    """Whether the environment or the Prefect profile names a server."""
    return bool(get_current_settings().api.url)


def require_reachable() -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        error = client.api_healthcheck()
    if error is not None:
        url = client.api_url.copy_with(username=None, password=None)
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
    with FileLock(settings.home / "d2ope-start.lock"):
        server.start(timeout=max(START_SECONDS, settings.server.ephemeral.startup_timeout_seconds))
    with temporary_settings({PREFECT_API_URL: server.api_url}):
        yield


def _bypass_proxies() -> None:
    """A company's proxy cannot reach this machine's loopback."""
    hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    if hosts != "*" and "127.0.0.1" not in hosts.split(","):
        os.environ["no_proxy"] = f"{hosts},127.0.0.1".lstrip(",")
