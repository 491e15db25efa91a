"""The runner alone, on stages that fit nothing."""

import gc
import threading
import weakref
from dataclasses import dataclass

import pytest
from prefect import flow
from prefect.task_runners import ThreadPoolTaskRunner
from processes import wait_for

from d2ope.errors import InputError
from d2ope.pipeline.runner import Step
from d2ope.tasks.stages import prefect_runner

pytestmark = pytest.mark.usefixtures("prefect_client")


def in_flow(submit, workers=1, on_progress=None):
    @flow
    def stages():
        with prefect_runner(ThreadPoolTaskRunner(workers), on_progress) as runner:
            return submit(runner).result()

    return stages()


def test_a_stage_gets_the_results_of_others_singly_and_in_lists():
    seen = []

    def submit(runner):
        squares = [runner.submit(pow, Step(fold), fold, 2) for fold in (1, 2, 3)]
        total = runner.submit(sum, Step(), [100, *squares])
        return runner.submit(divmod, Step(), total, squares[1])

    assert in_flow(submit, on_progress=lambda *counts: seen.append(counts)) == (28, 2)
    assert max(seen) == (5, 5)


def test_large_values_are_neither_walked_nor_hashed():
    touched = []

    class Watched(list):
        def __iter__(self):
            touched.append("walked")
            return super().__iter__()

        def __reduce_ex__(self, protocol):
            touched.append("pickled")
            return list, ()

    @dataclass(frozen=True)
    class Large:
        rows: Watched

    large = Large(Watched([1, 2]))

    def submit(runner):
        passed_on = runner.submit(lambda value: value, Step(), large)
        return runner.submit(lambda a, b: a is b[0] is large, Step(), passed_on, [passed_on])

    assert in_flow(submit) is True
    assert touched == []


def test_threads_are_bounded_and_used():
    together = threading.Barrier(2)

    def meet():
        together.wait(timeout=60)
        return threading.get_ident()

    def submit(runner):
        return runner.submit(set, Step(), [runner.submit(meet, Step()) for _ in range(6)])

    assert len(in_flow(submit, workers=2)) == 2


def test_a_failure_surfaces_as_the_stage_s_own_error():
    def refuse():
        raise InputError("The real cause.")

    def submit(runner):
        waiting = runner.submit(abs, Step(), runner.submit(refuse, Step()))
        return runner.submit(sum, Step(), [waiting])

    with pytest.raises(InputError, match="The real cause"):
        in_flow(submit)


def test_a_result_is_freed_once_nothing_needs_it():
    class Large:
        pass

    made = []

    def make():
        made.append(weakref.ref(large := Large()))
        return large

    def is_freed():
        """A task's thread lets go of its arguments a moment after its result is ready."""
        return wait_for(lambda: gc.collect() >= 0 and made[0]() is None, 20)

    def submit(runner):
        runner.submit(id, Step(), runner.submit(make, Step())).result()
        return runner.submit(is_freed, Step())

    assert in_flow(submit)
