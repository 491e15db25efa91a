"""Workers that share nothing but the disk read a log as one process does."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pytest
from business_logs import visits
from large_logs import as_large, in_parts, shuffled

from d2ope import InputError
from d2ope.core.notes import Notes
from d2ope.reading.loading.load import load_problem
from d2ope.reading.loading.reader import Reader
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables import expressions
from d2ope.util.scratch import Scratch

LOG = visits(400, leaving=0.05).assign(
    user=lambda log: log.episode_id // 3,
    plan=lambda log: np.where(log.episode_id % 4, "basic", "pro"),
    x=lambda log: log.x.where(log.x < 2),
    at=lambda log: pd.Timestamp("2025-01-01") + pd.to_timedelta(log.step, "D"),
)
SPEC = LogSpec(state=["x", "plan"], unit="user", time="at", reward="sql:2 * reward")


class Apart:
    """Runs every part twice, the last first, on copies of all that it is given."""

    def __init__(self, reads=lambda file: True):
        self.done, self.reads = [], reads

    def map(self, doing, function, parts):
        self.done.append(doing)
        calls = [cloudpickle.dumps((function, part)) for part in parts]
        results = []
        for call in reversed(calls * 2):
            own, part = pickle.loads(call)
            results.append(cloudpickle.dumps(own(part)))
        return (pickle.loads(result) for result in reversed(results[: len(parts)]))

    def can_read(self, files):
        return all(map(self.reads, files))


def contents(folder, policy="sql:if(x > 0, 1, 0)", spec=SPEC, **options):
    with Scratch() as scratch:
        found = load_problem(folder, spec, {"new": policy}, 0.8, scratch=scratch, **options)
        parts = [*(one.read() for one in found.whole.partitions), found.whole.samples.training]
    arrays = [
        array.tobytes()
        for one in parts
        for array in (one.log.states.values, one.log.reward, one.policies["new"].probabilities)
    ]
    return arrays, found.whole.buckets.tolist(), found.counts, found.findings, found.audit.dates


@pytest.fixture
def folder(monkeypatch, tmp_path):
    as_large(monkeypatch)
    return in_parts(shuffled(LOG), tmp_path / "log")


def test_workers_do_every_pass_and_give_the_same_partitions(folder):
    workers = Apart()
    assert contents(folder, workers=workers) == contents(folder)
    assert {"Reading", "Partitioning", "Surveying", "Checking", "Sampling"} <= set(workers.done)


def test_one_file_is_shared_out_by_its_row_groups(folder, tmp_path):
    shuffled(LOG).to_parquet(tmp_path / "log.parquet", row_group_size=250)
    assert contents(tmp_path / "log.parquet", workers=Apart()) == contents(folder)


def test_files_that_workers_cannot_reach_are_read_for_them(folder):
    workers = Apart(reads=lambda file: file.suffix != ".parquet")
    assert contents(folder, workers=workers) == contents(folder)
    assert ("Reading" in workers.done, "Checking" in workers.done) == (False, True)


def test_workers_get_no_part_without_a_shared_folder_or_with_a_user_s_code(folder):
    apart, near = Apart(reads=lambda file: False), Apart()
    listed = SPEC.model_copy(update={"row_by_row": ("new",)})
    contents(folder, workers=apart)
    contents(folder, lambda states: (states.plan == "pro") * 1, listed, workers=near)
    assert apart.done == near.done == []


def test_the_first_piece_to_meet_a_question_settles_it_for_all(folder, monkeypatch):
    check = Reader.check

    def with_a_late_question(self, piece, notes, **options):
        if len(piece) < 900:
            notes.tally(note_answers, answers=[notes.settled("late", lambda: len(piece))])
        return check(self, piece, notes, **options)

    monkeypatch.setattr(Reader, "check", with_a_late_question)
    (said,) = [one for one in contents(folder, workers=Apart())[3] if one.code == "answers"]
    assert said.message == "1 distinct"


def note_answers(notes: Notes, answers):
    assert len(answers) > 3
    notes.note("answers", f"{len(set(answers))} distinct")


def test_a_worker_s_error_names_the_row_of_the_whole_log(monkeypatch, tmp_path):
    as_large(monkeypatch)
    log = LOG.assign(propensity=LOG.propensity.mask(LOG.index == 2500, 1.5))
    with pytest.raises(InputError, match="row 2501 "):
        contents(in_parts(log, tmp_path / "log"), workers=Apart())


def test_threads_that_work_out_sql_at_once_keep_their_own_time_zones_and_draws():
    noon = pl.DataFrame({"t": [pd.Timestamp("2025-01-01 12:00", tz="UTC")] * 5000})
    zones = ["Asia/Tokyo", "UTC"] * 20
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(partial(expressions.evaluate, "hour(t) + random()", noon), zones))
    assert [int(one[0]) for one in found] == [21, 12] * 20
    assert all(one.equals(found[0]) for one in found[::2])
