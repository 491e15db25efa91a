import os
import signal
from contextlib import ExitStack

import pytest
from distributed import Client
from large_logs import as_large
from made_up import JOB, run_in_process, small_log, write_job
from processes import background, free_port

from d2ope.flows.launch import launch
from d2ope.flows.runners import task_runner
from d2ope.jobs.job import RunnerTable, load_job

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("prefect_client")]
QUICK = JOB + "[estimator]\nfolds = 3\nrepeats = 1\n[runner]\nkeep_fits = 0\n"


@pytest.fixture(params=["small", "in partitions"])
def on_threads(tmp_path, request, monkeypatch):
    if request.param != "small":
        as_large(monkeypatch, fit_rows=1000)
    return run_in_process(write_job(tmp_path, QUICK, small_log(200))).results


def on_dask(tmp_path, address, on_progress=None, more=""):
    (tmp_path / "job.toml").write_text(f'{QUICK}dask = "{address}"\nworkers = 2\n{more}')
    return launch(load_job(tmp_path / "job.toml"), on_progress=on_progress).results


def test_a_local_cluster_gives_the_numbers_of_threads(tmp_path, on_threads):
    assert on_dask(tmp_path, "local") == on_threads


def test_so_does_a_separate_scheduler_also_when_a_worker_is_killed(tmp_path, on_threads):
    address, quiet = (
        f"tcp://127.0.0.1:{free_port()}",
        ("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with ExitStack() as stack:
        stack.enter_context(
            background(
                "dask", "scheduler", "--host", address, *quiet, log=tmp_path / "scheduler.log"
            )
        )
        workers = []
        for number in range(2):
            # Each has a folder of its own, with nothing in it.
            home = tmp_path / f"worker-{number}"
            home.mkdir()
            command = (
                "dask",
                "worker",
                address,
                "--host",
                "127.0.0.1",
                "--nthreads",
                1,
                "--no-nanny",
                *quiet,
            )
            workers.append(
                stack.enter_context(background(*command, log=home / "log", PREFECT_HOME=str(home)))
            )
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)

        assert on_dask(tmp_path, address) == on_threads
        assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0

        assert on_dask(tmp_path, address, more='scratch = "shared"') == on_threads
        assert not list(tmp_path.glob("shared/*"))

        def kill_one(finished, _):
            if finished == 9:
                os.kill(workers[0].pid, signal.SIGKILL)

        assert on_dask(tmp_path, address, kill_one) == on_threads
        assert workers[0].poll() == -signal.SIGKILL


def test_local_workers_keep_the_pages_that_they_free(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with task_runner(RunnerTable(dask="local", workers=1)) as runner, runner:
        assert [*runner.client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()] == [None]
