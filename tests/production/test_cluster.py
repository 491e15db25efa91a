import os
import signal
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
from cloudpickle import dumps
from distributed import Client
from large_logs import as_large, in_parts
from made_up import JOB, run_in_process, small_log, write_job
from prefect import flow
from prefect.client.schemas.filters import FlowRunFilter
from processes import background, free_port
from servers import ObjectStore

from d2ope.flows.launch import launch
from d2ope.flows.runners import task_runner
from d2ope.flows.server import await_task_records
from d2ope.jobs.job import RunnerTable, load_job
from d2ope.pipeline.runner import Step
from d2ope.reading.partitions import sizes
from d2ope.tasks.job import LAST_TASK
from d2ope.tasks.stages import prefect_runner
from d2ope.util.scratch import Scratch

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("prefect_client")]
QUICK = JOB + "[estimator]\nfolds = 3\nrepeats = 1\n[runner]\nkeep_fits = 0\n"


LOG = small_log(200)


@pytest.fixture(params=["small", "in partitions", "in Parquet files"])
def job(tmp_path, request, monkeypatch):
    if request.param != "small":
        as_large(monkeypatch, fit_rows=1000)
    if request.param != "in Parquet files":
        return QUICK
    in_parts(LOG, tmp_path / "log")
    assert 'table = "decisions"' in QUICK
    return QUICK.replace('table = "decisions"', 'path = "log"')


@pytest.fixture
def on_threads(tmp_path, job):
    return run_in_process(write_job(tmp_path, job, LOG)).results


@pytest.fixture
def on_dask(tmp_path, job, prefect_client):
    def run(address, on_progress=None, more=""):
        (tmp_path / "job.toml").write_text(f'{job}dask = "{address}"\nworkers = 2\n{more}')
        done = launch(load_job(tmp_path / "job.toml"), on_progress=on_progress)
        await_task_records(done.prefect_run_id, LAST_TASK)
        of_run = FlowRunFilter(id={"any_": [done.prefect_run_id]})
        tasks = prefect_client.read_task_runs(flow_run_filter=of_run)
        run.stages = {task.name.partition(":")[0] for task in tasks}
        return done.results

    return run


def test_a_local_cluster_gives_the_numbers_of_threads(job, on_dask, on_threads):
    assert on_dask("local") == on_threads
    assert ("reading" in on_dask.stages) == ("path" in job)


@pytest.mark.parametrize("job", ["in Parquet files"], indirect=True)
def test_workers_read_their_own_objects(job, on_threads, tmp_path, monkeypatch, prefect_client):
    with ObjectStore().running() as store:
        for name, value in store.environment.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(sizes, "FETCHED_BYTES", 0)
        remote = job.replace('"log"', f'"{store.upload(tmp_path / "log", "log")}"')
        (tmp_path / "job.toml").write_text(f'{remote}dask = "local"\nworkers = 2\n')
        done = launch(load_job(tmp_path / "job.toml"))
    await_task_records(done.prefect_run_id, LAST_TASK)
    of_run = FlowRunFilter(id={"any_": [done.prefect_run_id]})
    tasks = prefect_client.read_task_runs(flow_run_filter=of_run)
    assert any(task.name.startswith("reading") for task in tasks)
    assert [one.estimate for one in done.results] == [one.estimate for one in on_threads]


def test_so_does_a_separate_scheduler_also_when_a_worker_is_killed(
    tmp_path, job, on_dask, on_threads
):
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
        for number in range(3):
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
        client.wait_for_workers(3, timeout=120)

        assert on_dask(address) == on_threads
        assert not {"reading", "checking"} & on_dask.stages
        # Dask keeps a task near its rows, so a small job may leave one worker idle.
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(count > 0 for count in executed.values()) >= 2

        def killing(worker, after):
            def on_progress(finished, _):
                if finished == after:
                    os.kill(worker.pid, signal.SIGKILL)

            return on_progress

        assert on_dask(address, killing(workers[0], 9)) == on_threads
        assert on_dask(address, killing(workers[1], 9), 'scratch = "shared"') == on_threads
        assert ("reading" in on_dask.stages) == ("path" in job)
        assert not list(tmp_path.glob("shared/*"))
        assert [worker.poll() for worker in workers] == [-signal.SIGKILL] * 2 + [None]


@pytest.mark.parametrize("shares_disk", [False, True])
def test_the_scheduler_is_never_given_the_rows(tmp_path, shares_disk):
    def largest_task(dask_scheduler):
        return max(len(dumps(task.run_spec)) for task in dask_scheduler.tasks.values())

    @flow
    def stages():
        rows = partial(np.copy, np.zeros(1_000_000))
        scratch = Scratch(tmp_path) if shares_disk else None
        with (
            task_runner(RunnerTable(dask="local", workers=1)) as tasks,
            prefect_runner(tasks, scratch=scratch) as runner,
        ):
            size = runner.submit(lambda held: held().nbytes, Step(), rows)
            return size.result(), tasks.client.run_on_scheduler(largest_task)

    seen, kept = stages()
    assert kept < seen / 10 == 800_000


def test_local_workers_keep_the_pages_that_they_free(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with task_runner(RunnerTable(dask="local", workers=1)) as runner, runner:
        assert [*runner.client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()] == [None]
