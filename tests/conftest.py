"""What the whole suite shares: one Prefect server, and the command as a user runs it."""

import gc
import os
import shutil
import tempfile
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep the suite away from the developer's own Prefect, which is read on import."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    home = tempfile.mkdtemp(prefix="d2ope-prefect-")
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    os.environ.update(
        PREFECT_HOME=home,
        PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="CRITICAL",
        PREFECT_SERVER_ANALYTICS_ENABLED="false",
        DO_NOT_TRACK="1",
        # Every core has a test on it, so a library's idle threads must not spin.
        OPENBLAS_NUM_THREADS="1",
        OMP_WAIT_POLICY="passive",
        POLARS_MAX_THREADS="1",
        # glibc would hand back each freed array's pages, and then fault them in again.
        MALLOC_MMAP_THRESHOLD_=str(2**25),
        MALLOC_TRIM_THRESHOLD_=str(2**27),
    )


def pytest_collection_finish():
    """The collector would otherwise walk all of torch and Prefect again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def prefect_url():
    """A real Prefect server on loopback, started once."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.server.api.server import SubprocessASGIServer

    server = SubprocessASGIServer()
    server.start(timeout=180)
    yield server.api_url
    APILogWorker.drain_all()
    EventsWorker.drain_all()
    server.stop()


@pytest.fixture
def prefect_client(prefect_url):
    """Points the test's flows at the shared server, and gives a client for it."""
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with temporary_settings({PREFECT_API_URL: prefect_url}), get_client(sync_client=True) as client:
        yield client


@dataclass(frozen=True)
class Finished:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs `d2ope ARGUMENTS` in this process. An error that would show a traceback is raised."""
    from d2ope.cli.app import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Finished(stop.value.code, *capsys.readouterr())

    return run
