import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import JOB

from d2ope.alerts import Rules
from d2ope.core.schedules import Schedule, WindowTable
from d2ope.core.settings import Comparing, Settings
from d2ope.errors import InputError
from d2ope.jobs.job import Job, LogTable, RunnerTable, load_job
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables.source import Source

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    file = tmp_path_factory.mktemp("jobs") / "weekly.toml"

    def load(content):
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_job(file)

    return load


def test_every_table_is_read(load):
    job = load(
        JOB.replace('state = ["x"]', 'state = "x*"\nreward = "profit"')
        + 'another = "uniform"\n[reference]\npath = "starts/*.csv"\n'
        + "[estimator]\nseed = 7\norder = 3\n[runner]\nworkers = 2\n"
    )
    folder = job.file.parent
    assert (job.name, job.gamma, job.warehouse) == ("pricing", 0.5, folder / "warehouse.duckdb")
    assert job.log.source == Source(table="decisions")
    assert job.log.spec == LogSpec(state=("x*",), reward="profit")
    assert list(job.policies) == ["candidate", "another"]
    assert job.reference == Source(path=folder / "starts" / "*.csv")
    assert (job.estimator, job.runner.workers) == (Settings(seed=7, order=3), 2)


def test_defaults(load):
    job = load(JOB.replace('name = "pricing"', ""))
    assert (job.name, job.estimator, job.lock_timeout) == ("weekly", Settings(), 60)


def test_paths_start_from_the_file_and_not_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "jobs").mkdir()
    text = JOB.replace('table = "decisions"', r"path = 'logs\new.csv'")
    (tmp_path / "jobs" / "a.toml").write_text(text.replace('"warehouse.', '"~/warehouse.'))
    monkeypatch.chdir(tmp_path)
    job = load_job("jobs/a.toml")
    assert job.log.path == tmp_path / "jobs" / "logs" / "new.csv"
    assert job.warehouse == Path.home() / "warehouse.duckdb"
    assert not job.reads_warehouse


@pytest.mark.parametrize(
    "typed",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        b"\xfe\xff" + JOB.encode("utf-16-be"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("\n", "\r"),
        JOB.replace("0.5", '"0.5"'),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "cr", "quoted number"],
)
def test_other_spellings_give_the_same_job(load, typed):
    assert load(typed) == load(JOB)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma", "gama", "Unknown key `gama`. Did you mean 'gamma'"),
        ("state =", "states =", "Did you mean 'state'"),
        ("[policies]", "[policy]", "Did you mean 'policies'"),
        ("[log]", "[estimator]\nsed = 1\n[log]", "`estimator.sed`. Did you mean 'seed'"),
        ("[log]", "seed = 1\n[log]", r"`seed` is in the wrong place. Put it under \[estimator\]"),
        ("[log]", "workers = 1\n[log]", r"under \[runner\]"),
        ("[log]", "[log]\ngamma = 0.5", "at the top"),
        ("gamma = 0.5", "", "`gamma` is required"),
        ("0.5", "95", "`gamma` is 95"),
        ("0.5", "nan", "`gamma` is nan"),
        ("0.5", "true", "`gamma` is True: it should be a number"),
        ("0.5", "0,5", "line 3.*decimals with a point"),
        ('"pricing"', "pricing", "line 1.*in quotes"),
        ('"pricing"', "“pricing”", "straight quotes"),
        ('"pricing"', '" "', "a name needs some text"),
        ('"warehouse.duckdb"', r'"C:\data\w.duckdb"', "backslash"),
        ('"warehouse.duckdb"', r'"data\new.duckdb"', "backslash"),
        ('"warehouse.duckdb"', '":memory:"', "a path on this machine"),
        ('table = "decisions"', "", "`table`, `query` or `path`"),
        ("[log]", '[log]\nquery = "SELECT 1"', "not both"),
        ('candidate = "columns:pi_*"', "", "at least one policy"),
        ('"columns:pi_*"', "3", "`policies.candidate` is 3"),
        ("[log]", "[alerts]\ndecision = 3\n[log]", "it should be a list.$"),
        ("[log]", '[alerts]\ndecision = ["bad"]\n[log]', "'no_decision', .* or 'unreliable'.$"),
        ("[log]", "[runner]\nworkers = 0\n[log]", "`runner.workers` is 0"),
        ("[log]", f"[estimator]\nseed = {2**63}\n[log]", "seed"),
    ],
)
def test_a_mistake_is_named(load, old, new, message):
    with pytest.raises(InputError, match=f"weekly.toml.*{message}"):
        load(JOB.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (("\n# café\n" + JOB).encode("cp1252"), "line 2, is not UTF-8"),
        (b"PAR1\0\0", "not a job file"),
        (b"#" * 2_000_000, "not a job file"),
        (b"", "`warehouse` is required"),
    ],
    ids=["cp1252", "binary", "huge", "empty"],
)
def test_an_unreadable_file_is_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@given(st.integers(0, len(JOB)), st.integers(0, 12), st.binary(max_size=3) | st.text(max_size=3))
def test_damage_gives_a_job_or_an_input_error(load, start, length, insert):
    insert = insert.encode() if isinstance(insert, str) else insert
    with contextlib.suppress(InputError):
        job = load(JOB.encode()[:start] + insert + JOB.encode()[start + length :])
        assert job.warehouse.is_absolute()


@given(st.integers(0, 800_000), st.sampled_from(["s", "m", "h", ".5s"]))
def test_a_stored_span_of_time_can_be_pasted_into_a_job(count, unit):
    runner = RunnerTable(keep_fits=f"{count}{unit}")
    assert RunnerTable(**runner.model_dump(mode="json")) == runner


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "jobs.md").read_text("utf-8")
    keys = {
        key
        for model in (Job, LogTable, Settings, Comparing, RunnerTable, Schedule, WindowTable, Rules)
        for key in model.model_fields
    }
    assert {key for key in keys if f"`{key}`" not in manual and f"[{key}]" not in manual} == set()
