import json
from datetime import UTC, datetime, timedelta
from importlib import resources

import made_up
import pytest
import typer
from made_up import JOB, WINDOWED_JOB, dated_log, query, result, run_in_process, write_job

from d2ope.alerts import DECISION_CONDITIONS, Rules, for_comparisons
from d2ope.cli import gate
from d2ope.core.results import Finding

CAUTION = (Finding("thin", "caution", "Thin."),)


@pytest.fixture
def alerts_of(tmp_path):
    """Runs windows of (day of January, result), and gives the last one's alerts."""

    def run(rules, *windows, log=None):
        job_file = write_job(
            tmp_path, f"{WINDOWED_JOB}[alerts]\n{rules}", dated_log() if log is None else log
        )
        for end, found in windows:
            last = run_in_process(job_file, datetime(2026, 1, end, tzinfo=UTC), [found])
        stored = query(
            tmp_path / "warehouse.duckdb",
            f"SELECT kind FROM ope.alerts WHERE run_id = '{last.run_id}'",
        )
        assert stored == [(alert.kind,) for alert in last.alerts]
        return [alert.kind for alert in last.alerts]

    return run


@pytest.mark.parametrize(
    ("rules", "windows", "raised"),
    [
        ("floor = 0.6\nmax_width = 0.9", [(20, result())], ["floor", "max_width"]),
        ("floor = 0.5\nmax_width = 1.0", [(20, result())], []),
        ("floor = 0", [(20, result(estimate=0.4))], ["floor"]),
        ("verdict = true", [(19, result()), (20, result(findings=CAUTION))], ["verdict"]),
        ("verdict = true", [(19, result(findings=CAUTION)), (20, result(findings=CAUTION))], []),
        ("verdict = true", [(21, result()), (20, result(findings=CAUTION))], []),
        # The noise is 1.96 * 0.25 * sqrt(2) = 0.693.
        (
            "change = 0.05",
            [(13, result()), (19, result(estimate=1.7)), (20, result(estimate=1.7))],
            ["change"],
        ),
        (
            "change = 0.05",
            [(12, result(estimate=9)), (13, result()), (20, result(estimate=1.68))],
            [],
        ),
        ("change = 0.05", [(14, result()), (20, result(estimate=9))], []),
        ('stale = "25h"\nshrunk = 0.1', [(19, result()), (20, result())], []),
    ],
)
def test_each_alert_fires_only_past_its_limit(alerts_of, rules, windows, raised):
    assert alerts_of(rules, *windows) == raised


def test_a_log_that_stops_is_stale_and_has_shrunk(alerts_of):
    found = alerts_of(
        'stale = "2d"\nshrunk = 0.2', (20, result()), (25, result()), log=dated_log(days=20)
    )
    assert found == ["stale", "shrunk"]


def test_without_a_window_a_log_is_stale_when_it_has_not_changed(tmp_path):
    job_file = write_job(tmp_path, JOB + '[alerts]\nstale = "1d"')
    first = run_in_process(job_file, results=[result()])
    long_ago = first.started_at - timedelta(days=2)
    old = made_up.run(
        result(), data_fingerprint=first.data_fingerprint, started_at=long_ago, transitions=210
    )
    made_up.save(tmp_path / "warehouse.duckdb", old, 0)
    assert (first.alerts, run_in_process(job_file, results=[result()]).alerts[0].kind) == (
        (),
        "stale",
    )


@pytest.mark.usefixtures("prefect_client")
@pytest.mark.parametrize(
    ("condition", "status"),
    [
        ("floor", 3),
        ("alert", 3),
        ("caution", 3),
        ("unreliable,max_width", 0),
        ("change", 2),
        ("worse", 2),
    ],
)
def test_fail_on_makes_a_run_a_gate(tmp_path, cli, monkeypatch, condition, status):
    found = made_up.Evaluation((result(findings=CAUTION),))
    monkeypatch.setattr("d2ope.flows.evaluate.estimate", lambda *_, **__: found)
    done = cli(
        "run",
        write_job(tmp_path, JOB + "[alerts]\nfloor = 2\nmax_width = 5"),
        "--json",
        "--fail-on",
        condition,
    )
    assert done.status == status
    if status != 2:
        assert [alert["kind"] for alert in json.loads(done.out)["alerts"]] == ["floor"]


def test_the_decisions_that_were_asked_for_raise_alerts(tmp_path):
    rules = '[alerts]\ndecision = ["worse", "no_decision"]'
    job_file = write_job(tmp_path, f'{JOB}current = "logged"\n{rules}')
    comparisons = [made_up.comparison("a", "worse"), made_up.comparison("b", "better")]
    run_in_process(
        job_file, results=list(map(result, ["a", "b", "current"])), comparisons=comparisons
    )
    stored = query(tmp_path / "warehouse.duckdb", "SELECT kind, policy, message FROM ope.alerts")
    assert stored == [("decision", "a", "a is worse.")]


@pytest.mark.parametrize(
    ("decision", "closed"),
    [
        ("better", set()),
        ("no_worse", {"not_better"}),
        ("cannot_tell", {"not_better", "maybe_worse"}),
        ("no_decision", {"not_better", "maybe_worse"}),
        ("worse", {"not_better", "maybe_worse", "worse"}),
    ],
)
def test_which_gates_each_decision_closes(decision, closed):
    found, failed = made_up.Evaluation((result(),), (made_up.comparison(decision=decision),)), set()
    for condition in DECISION_CONDITIONS:
        try:
            gate.enforce({condition}, [found])
        except typer.Exit:
            failed.add(condition)
    assert failed == {decision, *closed}
    alerted = {
        word
        for word in DECISION_CONDITIONS
        if list(for_comparisons(Rules(decision=[word.replace("_", "-")]), found.comparisons))
    }
    assert alerted == failed


def test_history_and_every_example_query_show_a_run(tmp_path, cli):
    name = "[bold]o'k"
    job_file = write_job(tmp_path, JOB + "[alerts]\nfloor = 2")
    assert "holds no results" in cli("history", job_file).out
    results = [result(name, findings=CAUTION), result("current")]
    run_in_process(job_file, results=results, comparisons=[made_up.comparison(name)])
    assert all(words in cli("history", job_file).out for words in (name, "0.50 to 1.50", "floor"))
    (row,) = json.loads(
        cli("history", tmp_path / "warehouse.duckdb", "--policy", name, "--json").out
    )["history"]
    assert (row["estimate"], row["alerts"]) == (1.0, ["floor"])
    examples = [
        one.read_text("utf-8") for one in (resources.files("d2ope.sql") / "examples").iterdir()
    ]
    examples = [one for one in examples if " ope." in one]
    assert len(examples) >= 5
    for example in examples:
        assert query(tmp_path / "warehouse.duckdb", example)[0][0] == "pricing"
