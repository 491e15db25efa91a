"""The top of the report: it says what was measured, whether to ship, and what to do next."""

import html
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from business_logs import visits
from made_up import result
from rich.console import Console

import d2ope
from d2ope.core.results import Evaluation
from d2ope.report import markdown, terminal
from d2ope.report.lead import lead
from d2ope.report.question import what_is_measured


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"gamma": 0}, "mean of the column reward for one decision"),
        ({"gamma": 0.95, "log": {"episode": "patient"}}, "(one patient)"),
        ({"gamma": 0.95}, "the first 20 or so decisions"),
        ({"gamma": 1, "log": {"horizon": 6}}, "first 6 decisions. Later rewards count in full"),
        ({"gamma": 0.9, "log": {"discount_per": "1w"}}, "each span of 1w"),
        ({"gamma": 0.9, "reference": {}}, "one of the reference's states"),
    ],
)
def test_it_says_what_a_value_means(settings, words):
    assert words in what_is_measured(Evaluation((replace(result(), settings=settings),)))


@pytest.mark.parametrize(
    ("every", "apart", "ten"),
    [("MS", "1 month", "10 months"), ("W", "1 week", "2 months"), ("3h", "3 hours", "30 hours")],
)
def test_dated_decisions_give_the_span_in_time(every, apart, ten):
    log = visits(150)
    log["step"] = pd.date_range("2024-01-01", periods=log.step.max() + 1, freq=every)[log.step]
    found = d2ope.compare(log, {"on": "constant:1"}, "x", 0.9, folds=2, repeats=1)
    assert f"decisions are about {apart} apart" in what_is_measured(found)
    assert f"first 10 or so decisions (about {ten})" in what_is_measured(found)


@pytest.fixture(scope="module")
def answer():
    """Action 1 costs 1 less in the first half of the year, and 2 less in the second."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x": rng.normal(size=3000), "action": 1 * (rng.random(3000) < 0.25)})
    log["day"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(3000) // 10, "D")
    log["cost"] = 5 - log.action * (1 + (log.index >= 1500)) + 0.3 * rng.normal(size=3000)
    options = {"reward": "cost", "minimize": "cost", "time": "day", "folds": 2, "repeats": 1}
    policies = {"new": "constant:1", "old": "constant:0"}
    propensity = "sql:if(action = 1, 0.25, 0.75)"
    return d2ope.compare(log, policies, "x", 0, baseline="old", propensity=propensity, **options)


def test_every_form_begins_with_the_same_words(answer):
    question, cards, facts = lead(answer)
    assert question == "Would new bring lower cost than old?"
    assert "apart" not in dict(facts)["What is measured"]
    assert dict(facts)["The log"] == "3,000 rows, from 2025-01-01 to 2025-10-27."
    console = Console(width=10_000, file=io.StringIO())
    terminal.show(answer, console=console)
    forms = [*map(html.unescape, (answer.to_html(), answer._repr_html_()))]
    forms += [console.file.getvalue(), markdown.report(answer)]
    tops = [form.partition("What changes")[0] for form in forms]
    for words in (question, *(card.text for card in cards), *dict(facts).values()):
        assert [words in top for top in tops] == [True] * 4


def test_the_pictures_show_the_log_as_it_is(answer):
    profile = answer["new"].profile
    assert [(one.logged, one.policy) for one in profile.actions] == [
        (pytest.approx(0.75, abs=0.02), 0),
        (pytest.approx(0.25, abs=0.02), 1),
    ]
    assert dict(profile.weights)[0.1] == pytest.approx(0.4, abs=0.03)
    assert [one.estimate for one in profile.lifts] == pytest.approx([-1] * 5 + [-2] * 5, abs=0.15)


def test_results_are_found_by_name(answer):
    assert (answer["old"], answer.lift("new")) == (answer.results[1], answer.comparisons[0])
    assert ("new" in answer, "other" in answer) == (True, False)
    with pytest.raises(KeyError, match="no candidate 'old'"):
        answer.lift("old")
