"""A shipped policy's forecast, beside what has happened since."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from large_logs import as_large
from launches import TASK, job_file, run_with
from made_up import held_open, query, result, run_in_process
from prefect.client.schemas.filters import ArtifactFilter

import d2ope
from d2ope import Evaluation, FollowUp, InputError
from d2ope.core.results import Finding
from d2ope.jobs import follow_up as module
from d2ope.jobs.job import load_job
from d2ope.report.lead import lead
from d2ope.study.simulators.launch import Launch, Threshold
from d2ope.warehouse.stored import stored_run

TRUTH = 1.885
WINDOW = '[window]\ntime = "day"\nlength = "5d"'
RECORD = "SELECT forecast, outcome, agreed FROM ope.forecast_record"


@pytest.fixture
def warehouse(tmp_path):
    return tmp_path / "warehouse.duckdb"


@pytest.fixture
def launched(tmp_path):
    """Stores a forecast on the eve of the launch, and gives the job as it is afterwards."""

    def launch(task=TASK, forecast=TRUTH, days=30, findings=(), rows=None, **parts):
        parts.setdefault("more", WINDOW)
        rows, name = task.log(days, 0) if rows is None else rows, parts.get("policy", "new")
        run_with(job_file(tmp_path, rows, **parts), 11, forecast, policy=name, findings=findings)
        return job_file(tmp_path, since=task.since, **parts)

    return launch


def test_the_outcome_is_of_all_rows_since_though_the_window_has_slid_past(launched, warehouse):
    run = run_with(launched(), 25)
    log, found = TASK.log(24, 0), run.follow_up
    since = log.reward[log.day >= TASK.since]
    assert (found.status, found.share_followed, run.alerts) == ("agrees", 1, ())
    assert (found.forecast, found.transitions, run.transitions) == (TRUTH, len(since), 200)
    assert found.outcome == pytest.approx(since.mean(), abs=0.01)
    assert query(warehouse, RECORD) == [(TRUTH, found.outcome, True)]
    assert stored_run(warehouse, None, None, 0).follow_up == found
    assert run.evaluation.to_pandas("follow_up").agreed.tolist() == [True]


@pytest.mark.slow
def test_the_forecast_is_frozen_against_reruns_backfills_and_locks(launched, warehouse):
    shipped = launched(forecast=TRUTH + 1)
    run_with(shipped, 9, estimate=7)
    with held_open(warehouse, read_only=True):
        first = run_with(shipped, 12)
        run_with(shipped, 11, estimate=8)
    with held_open(warehouse, read_only=False):
        locked = run_with(shipped, 13)
    run_with(shipped, 11, estimate=9)
    last = run_with(shipped, 20)
    run_with(shipped, 12)
    assert (first.delivered, locked.delivered) == (False, False)
    assert [run.follow_up.forecast for run in (first, locked, last)] == [TRUTH + 1] * 3
    assert query(warehouse, RECORD) == [(TRUTH + 1, last.follow_up.outcome, False)]
    (alert,) = last.alerts
    assert (alert.kind, alert.policy, alert.value) == ("forecast", "new", last.follow_up.difference)
    assert "worse than forecast" in alert.message


@pytest.mark.slow
def test_a_forecast_that_waits_in_the_journal_counts(launched, warehouse):
    shipped = launched()
    with held_open(warehouse, read_only=True):
        waiting = run_with(shipped, 11, estimate=5)
        assert run_with(shipped, 12).follow_up.forecast_run_id == waiting.run_id


@pytest.mark.slow
def test_under_a_lock_no_forecast_is_guessed_from_the_journal(launched, warehouse):
    shipped = launched()
    run_with(shipped, 12)
    with held_open(warehouse, read_only=False):
        run_with(shipped, 11, estimate=5)
        found = run_with(shipped, 13).follow_up
    assert (found.status, found.forecast) == ("not_made", None)
    assert "open in another program" in found.message


def test_a_different_rule_is_named_as_such(launched):
    task = replace(TASK, new=Threshold(-0.5))
    run = run_with(launched(task), 20)
    log = task.log(19, 0).query("day >= @task.since")
    assert run.follow_up.share_followed == pytest.approx(np.mean(log.action == (log.usage < 0.3)))
    assert (run.follow_up.status, run.follow_up.followed) == ("not_followed", False)
    assert run.alerts[0].message.startswith("A different rule went live")


@pytest.mark.slow
def test_an_unreliable_forecast_neither_agrees_nor_alerts(launched):
    shipped = launched(forecast=9, findings=(Finding("thin", "unreliable", "Thin."),))
    run = run_with(shipped, 15)
    assert (run.follow_up.status, run.follow_up.agreed, run.alerts) == ("cannot_tell", None, ())


@pytest.mark.slow
def test_a_varied_policy_that_acts_in_some_states_is_followed_there(launched):
    table = 'new = { spec = "constant:1", only_where = "usage < {t}", vary = { t = [0, 1] } }'
    found = run_with(launched(policies=table, policy="new t=0"), 15, policy="new t=0").follow_up
    assert (found.share_followed, found.followed) == (1, True)
    assert found.message.endswith("in which it acts.")


@pytest.mark.parametrize(
    ("old", "new", "end", "status", "words"),
    [
        ("2025-01-11", "2025-01-06", 20, "no_forecast", "d2ope run --to 2025-01-06"),
        ('"offers"', '"other"', 20, "no_forecast", "No run of the job 'other'"),
        (
            "gamma = 0",
            "gamma = 0\n[reference]\npath = 'log.parquet'",
            20,
            "no_forecast",
            "reference",
        ),
        ("", "", 12, "too_early", "Complete decisions since 2025-01-11: 40, and it takes 100."),
        ("", "", 10, "too_early", "This window ends before the launch"),
        ("2025-01-11", "2999-01-11", 20, "too_early", "2999-01-11, which is in the future"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_followed_up_gets_one_message_and_the_rest_is_stored(
    launched, warehouse, old, new, end, status, words
):
    shipped = launched()
    shipped.write_text(shipped.read_text().replace(old, new))
    run = run_with(shipped, end, estimate=3)
    assert (run.status, run.alerts, run.notices) == ("succeeded", (), ())
    assert words in run.follow_up.message
    stored = "SELECT f.status, f.message, estimate FROM ope.follow_ups AS f JOIN ope.estimates"
    assert query(warehouse, f"{stored} USING (run_id) WHERE is_headline") == [
        (status, run.follow_up.message, 3)
    ]


def test_a_fault_in_the_follow_up_costs_nothing_else(launched, monkeypatch):
    monkeypatch.setattr(module, "estimate_in_threads", lambda *_, **__: 1 / 0)
    run = run_with(launched(), 20)
    assert (run.status, run.follow_up.status, run.follow_up.forecast) == (
        "succeeded",
        "not_made",
        TRUTH,
    )
    assert "ZeroDivisionError" in run.follow_up.message


@pytest.mark.slow
def test_a_frozen_forecast_is_not_held_against_another_measure(launched):
    shipped = launched()
    run_with(shipped, 12)
    shipped.write_text(shipped.read_text().replace("[log]", "[log]\nreward = 'sql:2 * reward'"))
    found = run_with(shipped, 20).follow_up
    assert (found.status, found.outcome) == ("not_made", None)
    assert "`reward` has changed" in found.message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('policy = "new"', 'policy = "nwe"', "`shipped.policy` is 'nwe', which is no policy"),
        ("2025-01-11", "20250111", "should be a date"),
        ('[shipped]\npolicy = "new"\nsince = 2025-01-11', "", "needs a .shipped. table"),
        ("[shipped]\n", "", r"Put it under \[shipped\]"),
    ],
)
def test_a_slip_in_the_table_is_refused(tmp_path, old, new, words):
    file = job_file(tmp_path, since=TASK.since)
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        load_job(file)


@pytest.mark.parametrize("on_disk", [True, False])
@pytest.mark.slow
def test_a_large_log_is_followed_up(launched, monkeypatch, on_disk):
    shipped = launched(task := replace(TASK, arrivals=150))
    as_large(monkeypatch, on_disk=on_disk)
    found, log = run_with(shipped, 31).follow_up, task.log(30, 0)
    assert (found.transitions, found.share_followed) == (3000, 1)
    assert found.outcome == pytest.approx(log.reward[log.day >= task.since].mean(), abs=0.01)


def twice(folder, task, days, arriving_days=None, edit=lambda log: log, **parts):
    """With real fits and no window: on the eve of the launch, and later."""
    run_in_process(job_file(folder, edit(task.log(task.day, 0, arriving_days)), **parts))
    log = edit(task.log(days, 0, arriving_days))
    return run_in_process(job_file(folder, log, task.since, **parts)), log


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_the_totals_so_far_are_the_books_and_the_refit_is_near_the_truth(
    tmp_path, monkeypatch, is_large
):
    if is_large:
        as_large(monkeypatch, fit_rows=3000)
    task = Launch(day=12, arrivals=40, steps=8, leaving=0.05)
    run, log = twice(tmp_path, task, 40, arriving_days=22, gamma=0.8)
    found, episodes = run.follow_up, log.groupby("episode_id")
    books = episodes.reward.sum()[episodes.day.min() >= task.since]
    assert (found.status, found.steps) == ("agrees", 8)
    assert found.outcome_so_far == pytest.approx(books.mean(), abs=0.5 if is_large else 1e-9)
    assert abs(found.refitted_forecast - task.true_value(1, 8)) < 3 * found.refitted_std_error < 3
    assert abs(found.outcome - task.true_value(0.8)) < 3 * found.outcome_std_error < 1
    assert "refitted forecast" in found.so_far_message


@pytest.mark.slow
def test_with_no_new_episode_the_forecast_s_own_starts_serve(tmp_path):
    task = Launch(day=15, arrivals=150, steps=60)
    run, log = twice(tmp_path, task, 25, arriving_days=1, gamma=0.7)
    found = run.follow_up
    assert abs(found.outcome - task.true_value(0.7)) < 3 * found.outcome_std_error < 1
    assert found.outcome_so_far == pytest.approx(log.reward[log.day >= task.since].sum() / 150)
    assert abs(found.refitted_forecast - found.outcome_so_far) < 3 * found.refitted_std_error < 2


@pytest.mark.slow
def test_before_the_horizon_is_reached_only_the_steps_so_far_are_given(tmp_path):
    keys = 'time = "day"\nhorizon = 8'
    task = Launch(day=12, arrivals=40, steps=8)

    def none_under_way(log):
        return log[(log.day < task.since) | (log.episode_id >= task.day * task.arrivals)]

    run, _ = twice(tmp_path, task, 16, edit=none_under_way, gamma=1, log=keys)
    found = run.follow_up
    assert (found.status, found.outcome, found.steps) == ("too_early", None, 4)
    assert abs(found.refitted_forecast - found.outcome_so_far) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("price", "is_followed"), [(0.7, True), (0.2, False)])
def test_one_price_for_all_can_be_followed_up(tmp_path, price, is_followed):
    def priced(log):
        log = log.assign(reward=log.reward - log.action * (0.4 - 0.8 * log.usage))
        action = np.where(log.day < TASK.since, log.tenure * 1000 % 1, price)
        return log.assign(action=action, reward=log.reward + 2 * action).drop(columns="propensity")

    keys = {"log": 'time = "day"\nbandwidth = "auto"', "policies": 'new = "constant:0.7"'}
    found = twice(tmp_path, replace(TASK, arrivals=200), 15, edit=priced, **keys)[0].follow_up
    assert (found.followed, found.agreed, found.transitions) == (is_followed, is_followed, 1000)


@pytest.mark.slow
def test_every_form_of_the_report_leads_with_it(
    tmp_path, launched, cli, monkeypatch, prefect_client
):
    stub = Evaluation((result("new"),))
    monkeypatch.setattr("d2ope.flows.evaluate.estimate", lambda *_, **__: stub)
    shipped = launched(forecast=TRUTH + 1)
    shown = cli("run", shipped, "--to", "2025-01-15", "--fail-on", "forecast")
    early = json.loads(cli("run", shipped, "--to", "2025-01-12", "--json").out)["follow_up"]
    cli("report", shipped, "-o", tmp_path / "report.html")
    of_job = ArtifactFilter(key={"any_": ["d2ope-offers--report"]})
    artifacts = prefect_client.read_artifacts(artifact_filter=of_job)
    (markdown,) = [one.data for one in artifacts if "worse than forecast" in one.data]
    for text in (shown.out, (tmp_path / "report.html").read_text("utf-8"), markdown):
        assert text.index("worse than forecast") < text.index("The value of new is")
    assert shown.status == 3
    assert (early["since"], early["status"]) == ("2025-01-11T00:00:00+00:00", "too_early")


def test_a_policy_that_is_live_is_not_advised_again():
    log, policies = Launch().log(10, seed=0), {"new": Launch().new.spec, "current": "logged"}
    found = d2ope.compare(log, policies, "usage", 0, folds=2, repeats=1, workers=1)
    awaited = FollowUp("new", datetime(2025, 1, 5, tzinfo=UTC))
    before, after = (
        lead(replace(found, follow_up=one)).cards[1].text
        for one in (awaited, replace(awaited, transitions=500))
    )
    assert before.startswith("Go ahead")
    assert after.startswith("“new” has been live since 2025-01-05")
    assert "not the gain from the launch" in after
