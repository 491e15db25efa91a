"""The report where there is a policy to choose."""

import io
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from made_up import HOSTILE_NAME
from rich.console import Console

import d2ope
from d2ope.policies import only_where, vary
from d2ope.report import markdown, ranking, terminal
from d2ope.report.lead import lead
from d2ope.report.sweeps import sweeps

LOW_USAGE = only_where("usage < {t}", "constant:discount")
POLICIES = {
    2: {"low usage": only_where("usage < 8", "constant:discount")},
    5: {
        "basic plan": only_where("plan = 'basic'", "constant:discount"),
        "everyone": "constant:discount",
        "low usage": "sql:if(usage < 8, 'discount', 'none')",
        "nobody": "constant:none",
    },
    40: {"rule": vary(LOW_USAGE, t=np.arange(1, 40) / 2)},
}


def offers(rows=2500):
    """A discount pays below a usage of 8. A call pays more, and brings complaints."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame(
        {"usage": rng.uniform(0, 20, rows), "plan": rng.choice(["basic", "gold"], rows)}
    )
    log["action"] = rng.choice(["call", "discount", "none"], rows, p=[0.1, 0.3, 0.6])
    log["propensity"] = log.action.map({"call": 0.1, "discount": 0.3, "none": 0.6})
    gain = (log.action == "discount") * (8 - log.usage) / 2 + 3 * (log.action == "call")
    log["complaints"] = rng.poisson(0.2 + (log.action == "call"))
    return log.assign(revenue=20 + gain + 2 * rng.normal(size=rows))


def compared(policies, **options):
    options |= {"reward": "revenue", "folds": 2, "repeats": 1, "workers": 1}
    return d2ope.compare(offers(), policies | {"today": "logged"}, ["usage", "plan"], 0, **options)


@cache
def answer(count):
    return compared(POLICIES[count], explain="usage:4,8,14" if count < 40 else ())


def every_form(found):
    console = Console(width=10_000, file=io.StringIO())
    terminal.show(found, console=console)
    return [found.to_html(), found._repr_html_(), console.file.getvalue(), markdown.report(found)]


def test_every_form_gives_one_answer_and_then_the_ranking():
    for text in every_form(answer(5)):
        places = [text.index(words) for words in ("Ship “low usage”.", "Ranking:", "far to trust")]
        assert places == sorted(places)
        assert "Go ahead" not in text
        assert "discount → none" in text
        assert "the remainder" in text
    assert "clearly beats every other" in lead(answer(5)).cards[0].text


def test_the_answer_says_why_the_highest_estimate_was_passed_over():
    policies = {"calls": "constant:call", "low usage": POLICIES[5]["low usage"]}
    options = {"outcomes": "complaints", "minimize": "complaints", "margin": {"complaints": 0.1}}
    found = compared(policies, **options)
    text = lead(found).cards[0].text
    assert text.startswith("Ship “low usage”.")
    assert "The estimate for “calls” is better, but it does worse in complaints" in text
    assert ranking.ranking(found).rows[0][:2] == [
        "calls",
        "contender, but does worse in complaints",
    ]


def test_where_no_candidate_is_supported_the_answer_is_to_keep_the_baseline():
    found = compared({HOSTILE_NAME: "constant:none", "everyone": "constant:discount"})
    card = lead(found).cards[0]
    assert card.text.startswith("Keep “today” for now: the evidence supports none of the 2")
    assert (card.tone, "<script" in found.to_html()) == ("cannot_tell", False)


def test_a_sweep_is_drawn_through_its_best_candidate_and_most_rows_come_last():
    rule = vary(
        only_where("usage BETWEEN {u} AND {t}", "constant:discount"), t=[16, 4, 8], u=[0, 2, 3]
    )
    found = compared({"rule": rule})
    of_t, of_u = sweeps(found)
    assert (found.recommended, of_t.title) == (
        "rule t=8 u=0",
        "The lift of rule against t, with u=0",
    )
    assert [dot.is_recommended for dot in of_t.dots + of_u.dots] == [0, 1, 0, 1, 0, 0]
    assert all(dot.upper < dot.estimate < dot.lower for dot in of_t.dots)
    assert (len(ranking.ranking(found).rows), len(ranking.everyone(found).rows)) == (8, 10)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.parametrize("count", POLICIES)
def test_in_a_browser_the_answer_comes_first_and_the_page_fits(count, width, tmp_path):
    from playwright.sync_api import sync_playwright

    file, browser_path, found = tmp_path / "report.html", shutil.which("chromium"), answer(count)
    assert browser_path, "Install chromium."
    found.to_html(file)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.goto(file.as_uri())
        page.screenshot(path=tmp_path / f"{count}-policies-{width}.png", full_page=True)
        advice = page.locator(".advice")
        assert found.recommended in advice.inner_text()
        assert advice.bounding_box()["y"] + advice.bounding_box()["height"] < 800
        assert page.locator(".ranking tbody tr").count() == min(count, ranking.IN_TABLES)
        assert page.locator(".ranking .highlight td").first.inner_text() == found.recommended
        assert page.locator(".sweep circle:not(.ring)").count() == 39 * (count == 40)
        if count == 40:
            assert page.locator(".sweep polygon").bounding_box()["width"] > width / 2
            assert page.locator("details tbody tr:visible").count() == 0
            page.locator("summary").click()
            assert page.locator("details tbody tr:visible").count() == 40
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
