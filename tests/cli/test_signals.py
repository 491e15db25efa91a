"""A run that is stopped says so, and leaves nothing running."""

import os
import signal
import subprocess
import sys
import threading

import duckdb
import psutil
import pytest
from made_up import JOB
from processes import wait_for

from d2ope.flows import server
from d2ope.pipeline.runner import quota_of_cores
from d2ope.reading.tables.formats import database


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_during_a_query_gives_its_own_status(number, cli, tmp_path, monkeypatch):
    duckdb.connect(tmp_path / "warehouse.duckdb").close()
    endless = 'query = "SELECT sum(hash(range)) AS x FROM range(1000000000000)"'
    (tmp_path / "job.toml").write_text(JOB.replace('table = "decisions"', endless))
    count = database._count

    def interrupted(*arguments, **keywords):
        threading.Timer(0.3, os.kill, [os.getpid(), number]).start()
        return count(*arguments, **keywords)

    monkeypatch.setattr(database, "_count", interrupted)
    # A shell has its background jobs ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        stopped = cli("check", tmp_path / "job.toml")
    finally:
        signal.signal(signal.SIGINT, before)
    assert (stopped.status, stopped.err.strip()) == (128 + number, "")


@pytest.mark.slow
def test_the_temporary_server_ends_with_a_parent_that_is_killed(tmp_path):
    script = (
        "import sys\nfrom d2ope.flows.server import temporary_server\n"
        "with temporary_server(): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"PREFECT_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes) as parent:
        assert parent.stdout.readline()
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()

    def is_over(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert children
    assert wait_for(lambda: all(map(is_over, children)), 60)


def test_an_older_prefect_server_is_named(prefect_client, monkeypatch):
    assert server.notices_about_server() == []
    monkeypatch.setattr(server, "LEAST_VERSION", "99.0")
    assert f"version {prefect_client.api_version()}" in server.notices_about_server()[0]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, None),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
        ({}, None),
    ],
)
def test_a_container_s_quota_of_cores(files, cores, tmp_path):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert quota_of_cores(tmp_path) == cores
