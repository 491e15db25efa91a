import html
import json
from base64 import b64decode
from dataclasses import asdict, replace
from uuid import UUID
from xml.etree.ElementTree import fromstring

import made_up
import pytest
from made_up import HOSTILE_NAME, JOB, as_stored, query, save, small_log, write_job
from markdown_it import MarkdownIt
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter
from prefect.flow_engine import run_flow

import d2ope
from d2ope.errors import InputError
from d2ope.flows import evaluate
from d2ope.flows.evaluate import evaluate_job
from d2ope.flows.server import await_task_records
from d2ope.tasks.job import LAST_TASK
from d2ope.warehouse.connection import create_table
from d2ope.warehouse.journal import Journal
from d2ope.warehouse.stored import stored_run

pytestmark = pytest.mark.usefixtures("prefect_client")

ODD_NAME = "<b>{x}</b> 5% | **o'k**"


@pytest.fixture
def no_fit(monkeypatch):
    """Puts a function of the problem in the place of the pipeline."""

    def install(stand_in):
        monkeypatch.setattr(evaluate, "estimate", lambda p, *_, **__: d2ope.Evaluation(stand_in(p)))

    return install


def as_shown(cell):
    (inline,) = MarkdownIt("commonmark").parseInline(cell)
    return "".join(token.content for token in inline.children if token.type == "text")


def task_names(client, run):
    await_task_records(run.prefect_run_id, LAST_TASK)
    of_run = FlowRunFilter(id={"any_": [run.prefect_run_id]})
    return {task.name for task in client.read_task_runs(flow_run_filter=of_run)}


def test_the_flow_and_evaluate_agree_with_one_worker_or_two(tmp_path, prefect_client):
    quick = {"seed": 3, "folds": 2, "repeats": 1}
    estimator = "".join(f"{key} = {value}\n" for key, value in quick.items())
    text = JOB.replace("candidate", f'"{ODD_NAME}"') + f"[estimator]\n{estimator}[runner]\n"
    job_file, warehouse = write_job(tmp_path), tmp_path / "warehouse.duckdb"
    expected = d2ope.evaluate(small_log(), "columns:pi_*", state=["x"], gamma=0.5, **quick)

    for workers in (1, 2):
        job_file.write_text(f"{text}workers = {workers}\nkeep_fits = 0\n")
        run = evaluate_job(str(job_file))
        assert run.results == (replace(expected, policy=ODD_NAME),)

    stored = query(warehouse, "SELECT estimate, lower, upper, run_id FROM ope.estimate_history")
    assert stored == [(expected.estimate, expected.lower, expected.upper, run.run_id)]
    assert query(warehouse, "SELECT status, seed, transitions FROM ope.runs") == 2 * [
        ("succeeded", 3, 30 * 7)
    ]
    assert query(warehouse, "FROM decisions") == list(small_log().itertuples(index=False))

    assert prefect_client.read_flow_run(UUID(run.prefect_run_id)).name.startswith("pricing 20")
    assert task_names(prefect_client, run) >= {
        "load and check",
        "fit Q: fold 1",
        "fit Q: fold 2",
        "store results",
    }
    of_run = ArtifactFilter(flow_run_id={"any_": [run.prefect_run_id]})
    artifacts = {a.key: a.data for a in prefect_client.read_artifacts(artifact_filter=of_run)}
    (row,) = json.loads(artifacts["d2ope-pricing"])
    assert (as_shown(row["policy"]), row["lower"]) == (ODD_NAME, expected.lower)


def test_the_flow_stores_and_publishes_the_decision_that_compare_gives(tmp_path, prefect_client):
    text = JOB.replace("candidate", f"'{HOSTILE_NAME}'").replace('["x"]', '["x"]\nsegments = "x:0"')
    text += 'current = "logged"\n[estimator]\nfolds = 2\nrepeats = 1\n[compare]\nmargin = 0.1\n'
    policies = {HOSTILE_NAME: "columns:pi_*", "current": "logged"}
    expected = d2ope.compare(
        small_log(), policies, "x", 0.5, margin=0.1, segments="x:0", folds=2, repeats=1
    )

    run = evaluate_job(str(write_job(tmp_path, text)))

    assert run.evaluation == expected
    assert stored_run(tmp_path / "warehouse.duckdb", None, None, 0).evaluation == as_stored(
        expected
    )
    fitted = {name for name in task_names(prefect_client, run) if name.startswith("fit omega")}
    assert fitted == {"fit omega: fold 1", "fit omega: fold 2"}
    of_run = ArtifactFilter(flow_run_id={"any_": [run.prefect_run_id]})
    artifacts = {a.key: a.data for a in prefect_client.read_artifacts(artifact_filter=of_run)}
    (row,) = json.loads(artifacts["d2ope-pricing--comparisons"])
    shown = {key: as_shown(cell) if isinstance(cell, str) else cell for key, cell in row.items()}
    assert shown == asdict(expected.comparisons[0])
    shown = MarkdownIt("commonmark").enable("table").render(artifacts["d2ope-pricing--report"])
    assert f"<td>{html.escape(HOSTILE_NAME)}</td>" in shown
    assert html.escape(expected.comparisons[0].message, quote=False) in shown
    image = fromstring(b64decode(artifacts["d2ope-pricing--history"].split(",")[1]))
    assert HOSTILE_NAME in image.itertext()


@pytest.mark.parametrize(
    ("source", "rows"),
    [
        ('query = "SELECT * FROM decisions WHERE episode_id < 10"', 70),
        ('path = "logs/*.parquet"', 14 + 21),
        ('path = "other.duckdb"\ntable = "older"', 28),
    ],
)
def test_sources_of_the_log_and_the_reference(tmp_path, no_fit, source, rows):
    reference = '[reference]\nquery = "SELECT x, pi_0, pi_1 FROM decisions LIMIT 9"'
    job_file = write_job(tmp_path, JOB.replace('table = "decisions"', source) + reference)
    (tmp_path / "logs").mkdir()
    small_log(2).to_parquet(tmp_path / "logs" / "a.parquet")
    small_log(5).query("episode_id >= 2").to_parquet(tmp_path / "logs" / "b.parquet")
    create_table(tmp_path / "other.duckdb", "older", small_log(4))
    no_fit(lambda problem: (made_up.result(estimate=len(problem.log.start)),))

    evaluate_job(str(job_file))

    sql = "SELECT transitions, estimate FROM ope.latest_estimates"
    assert query(tmp_path / "warehouse.duckdb", sql) == [(rows, 9)]


def test_the_warehouse_is_free_during_the_fit(tmp_path, no_fit):
    def write_from_another_process(_):
        with made_up.held_open(tmp_path / "warehouse.duckdb", read_only=False):
            return (made_up.result(),)

    no_fit(write_from_another_process)
    assert evaluate_job(str(write_job(tmp_path))).status == "succeeded"


@pytest.mark.parametrize(
    ("error", "recorded"),
    [
        (ZeroDivisionError("no luck"), "ZeroDivisionError: no luck"),
        (InputError("Too few."), "Too few."),
        (KeyboardInterrupt(), "Interrupted (KeyboardInterrupt)."),
    ],
)
def test_a_failed_run_leaves_its_record_and_nothing_else(tmp_path, no_fit, error, recorded):
    job_file, warehouse = write_job(tmp_path), tmp_path / "warehouse.duckdb"
    save(warehouse, made_up.run(made_up.result()), timeout=0)
    views = "SELECT * FROM ope.latest_estimates, ope.estimates, ope.diagnostics"
    before = query(warehouse, views)

    def fail(_):
        raise error

    no_fit(fail)
    with pytest.raises(type(error)):
        evaluate_job(str(job_file))

    failed = "SELECT error, transitions FROM ope.runs WHERE status = 'failed'"
    assert query(warehouse, f"{failed} AND prefect_run_id IS NOT NULL") == [(recorded, 210)]
    assert query(warehouse, views) == before


def test_a_run_that_is_retried_under_its_own_id_does_not_mark_itself_crashed(
    tmp_path, prefect_client
):
    job_file, warehouse = (
        write_job(tmp_path, JOB + "[estimator]\nfolds = 2\nrepeats = 1\n"),
        tmp_path / "warehouse.duckdb",
    )
    retried = prefect_client.create_flow_run(evaluate_job, parameters={"job_file": str(job_file)})
    journal = Journal(warehouse)
    journal.folder.mkdir()
    journal.write(made_up.run(status="running", prefect_run_id=str(retried.id)))
    run_flow(evaluate_job, retried, {"job_file": str(job_file)})
    assert [
        state for state in prefect_client.read_flow_run_states(retried.id) if state.is_crashed()
    ] == []
    assert query(warehouse, "SELECT status FROM ope.runs ORDER BY 1") == [
        ("crashed",),
        ("succeeded",),
    ]
