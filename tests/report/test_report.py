import html
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import made_up
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import HOSTILE_NAME, comparison, query, result, save
from markdown_it import MarkdownIt

from d2ope.core.profile import ActionShare, Period, Profile
from d2ope.core.results import Evaluation, Finding, SegmentValue
from d2ope.errors import InputError
from d2ope.report.charts import Axis
from d2ope.report.markdown import escaped
from d2ope.util.text import printable
from d2ope.warehouse.connection import connect
from d2ope.warehouse.runs import TABLES
from d2ope.warehouse.schema import migrate, scripts
from d2ope.warehouse.stored import stored_run

THIN = Finding("thin", "caution", f"Little is known of {HOSTILE_NAME}. Log more.")
GOLD = SegmentValue(f"plan = {HOSTILE_NAME}", 12, 1.5, 0.3, 0.8, 2.2, 1, "caution", (THIN,))
PROFILE = Profile(
    dates=("2025-03-01", HOSTILE_NAME),
    actions=(ActionShare(HOSTILE_NAME + 60 * "w", 0.5, 0.9), ActionShare("wait", 0.5, 0.1)),
    weights=((0, 0), (0.2, 0.5), (1, 1)),
    lifts=(Period("2025-03-01", 0.4, 0.2), Period("2025-06-01", 0.6, 0.2)),
)


def stored(day=0, job="pricing"):
    candidate = replace(result(HOSTILE_NAME, 1 + day / 10, findings=(THIN,)), segments=(GOLD,))
    candidate = replace(candidate, profile=PROFILE, reward=HOSTILE_NAME)
    return made_up.run(
        *(candidate, replace(result("current", 0.5), reward=HOSTILE_NAME)),
        job=job,
        window_end=datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=day),
        settings={"policies": {HOSTILE_NAME: "sql:x < 1 -- </pre>" + 200 * "x"}},
        transitions=100,
        comparisons=(comparison(HOSTILE_NAME, estimate=0.5 + day),),
        segment_comparisons=(comparison(HOSTILE_NAME, "cannot_tell", segment=GOLD.segment),),
    )


@pytest.fixture
def warehouse(tmp_path):
    for day in (0, 2, 3, 1):
        save(tmp_path / "warehouse.duckdb", stored(day), timeout=0)
    return tmp_path / "warehouse.duckdb"


def test_the_latest_run_is_read_back_whole_and_a_backfill_does_not_displace_it(warehouse):
    found, wanted = stored_run(warehouse, None, None, 0), stored(3)
    assert found.comparisons == wanted.comparisons
    assert found.segment_comparisons == wanted.segment_comparisons
    for read, written in zip(found.results, wanted.results, strict=True):
        assert set(read.estimates) == set(written.estimates)
        assert replace(read, estimates=()) == replace(written, estimates=())
    sql = "SELECT job, policy, estimate FROM ope.latest_comparisons"
    assert query(warehouse, sql) == [("pricing", HOSTILE_NAME, 3.5)]


def test_a_report_on_an_earlier_run_ends_its_history_there(cli, warehouse, tmp_path):
    ((run_id,),) = query(warehouse, "SELECT run_id FROM ope.comparisons WHERE estimate = 1.5")
    assert (
        cli("report", warehouse, "--run", run_id[:8], "--output", tmp_path / "a.html").status == 0
    )
    page = (tmp_path / "a.html").read_text("utf-8")
    assert ("2026-01-02" in page, "2026-01-03" in page) == (True, False)
    order = [
        "Would ",
        "is better.",
        "Log more.",
        "Lift over",
        "Estimate by order",
        "History",
        "sql:x",
    ]
    assert sorted(order, key=page.index) == order


def test_a_warehouse_from_before_comparisons_is_reported_as_it_is(cli, warehouse, tmp_path):
    with connect(warehouse, write=True, timeout=0) as connection:
        connection.execute(
            "DROP VIEW ope.latest_comparisons; DELETE FROM ope.migrations WHERE number > 2"
        )
        for table in {*TABLES} - {"runs", "estimates", "diagnostics", "warnings", "alerts"}:
            connection.execute(f"DROP TABLE ope.{table}")
    assert cli("report", warehouse, "--output", tmp_path / "a.html").status == 0
    with connect(warehouse, write=True, timeout=0) as connection:
        migrate(connection, scripts("migrations"))
    assert query(warehouse, "SELECT count(*) FROM ope.estimate_history") == [(8,)]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((), "holds the jobs 'other', 'pricing'. Name one with --job"),
        (("--job", "pricin"), "Did you mean 'pricing'"),
        (("--run", "zz"), "The ids of 0 successful runs begin with 'zz'"),
        (("--job", "other", "--output", "warehouse.duckdb"), "ends in .html"),
        (("--job", "other", "--output", "no/a.html"), "folder no does not exist"),
    ],
)
def test_the_command_refuses_what_it_cannot_do(cli, warehouse, monkeypatch, arguments, complaint):
    monkeypatch.chdir(warehouse.parent)
    save(warehouse, stored(job="other"), timeout=0)
    done = cli("report", warehouse, *arguments)
    assert (done.status, complaint in done.err) == (2, True)


def test_older_results_are_not_passed_off_as_those_of_a_run_that_failed(cli, warehouse, tmp_path):
    commands = [("history", warehouse), ("report", warehouse, "-o", tmp_path / "a.html")]
    save(warehouse, made_up.run(status="failed", error="No rows."), timeout=0)
    assert all("failed: No rows." in cli(*command).err for command in commands)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert page.index("failed: No rows.") < page.index("Would ")
    save(warehouse, stored(4), timeout=0)
    assert [cli(*command).err for command in commands] == ["", ""]
    assert "No rows." not in (tmp_path / "a.html").read_text("utf-8")


def test_a_log_is_not_taken_for_a_warehouse(cli, tmp_path):
    (tmp_path / "log.csv").write_text("x\n1\n")
    assert "is not a DuckDB file" in cli("history", tmp_path / "log.csv").err


def test_frames_and_the_notebooks_view():
    found = stored().evaluation
    assert found.to_pandas().policy.tolist() == [HOSTILE_NAME, "current"]
    assert found.to_polars("comparisons")["decision"].to_list() == ["better"]
    assert found.results[0].to_pandas("segments").starts.tolist() == [12]
    assert found.to_polars("warnings").rows() == [
        (HOSTILE_NAME, segment, "thin", "caution", THIN.message) for segment in (None, GOLD.segment)
    ]
    assert found.to_pandas("q_values").empty
    for shown in (found._repr_html_(), found.results[0]._repr_html_(), found.to_html()):
        assert html.escape(HOSTILE_NAME) in shown
        assert "<script" not in shown
    with pytest.raises(InputError, match="Did you mean 'segments'"):
        found.to_pandas("segment")


def test_one_unreliable_policy_leads_with_that_and_not_with_a_number():
    doubted = result(findings=(Finding("thin", "unreliable", "Thin."),))
    assert "The log cannot tell the value of candidate" in Evaluation((doubted,)).to_html()


@given(st.text(st.sampled_from("ab <>&|*_`[]()!#\\~\n;:/'"), min_size=1))
def test_any_text_survives_a_markdown_table(text):
    table = f"| a |\n| - |\n| x{escaped(text)}x |"
    shown = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table)
    assert f"<td>x{html.escape(printable(text), quote=False)}x</td>" in shown


@given(st.text(st.sampled_from("a1.)-+_=*# "), min_size=1).map(str.strip).filter(bool))
def test_any_text_survives_on_a_line_of_its_own(text):
    assert MarkdownIt("commonmark").render(escaped(text)) == f"<p>{text}</p>\n"


@given(st.floats(-1e100, 1e100), st.floats(0, 1e100))
def test_an_axis_holds_any_interval(lower, width):
    axis = Axis.over([lower, lower + width])
    assert 0 < axis(lower) <= axis(lower + width) < 100
    assert 1 <= len(axis.ticks) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 901, 375])
def test_in_a_browser_it_fits_asks_for_nothing_and_shows_names_as_typed(cli, warehouse, width):
    from playwright.sync_api import sync_playwright

    file, browser_path = warehouse.with_name("report.html"), shutil.which("chromium")
    assert browser_path, "Install chromium."
    assert cli("report", warehouse, "--output", file).status == 0
    events = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: events.append(request.url))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event, kind=kind: events.append((kind, event)))
        page.goto(file.as_uri(), wait_until="networkidle")
        page.screenshot(path=file.with_suffix(".png"), full_page=True)
        assert events == [file.as_uri()]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".lead p").inner_text() == f"{HOSTILE_NAME} is better."
        assert page.locator("td").first.inner_text() == HOSTILE_NAME
        assert page.locator("svg[role=img] > text").first.text_content() == HOSTILE_NAME
        assert page.locator(".bars rect").count() == 4
        assert page.locator(".weights polyline").bounding_box()["width"] > 150
        browser.close()
