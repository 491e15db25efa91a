"""The reference pages against the code."""

import json
import re
import subprocess
import sys
from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
import typer

import d2ope
from d2ope.alerts import DECISION_CONDITIONS, VERDICT_CONDITIONS
from d2ope.cli.app import app
from d2ope.core.results import Comparison, QValue, SegmentValue
from d2ope.policies.specs import FORMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_each_command_is_listed():
    listed = re.findall(r"(?m)^\| `(\w+)` ", page("commands.md"))
    assert sorted(listed) == sorted(typer.main.get_command(app).commands)


def test_every_flag_that_a_page_gives_to_d2ope_exists():
    commands = typer.main.get_command(app).commands
    text = "\n".join(file.read_text("utf-8") for file in PAGES).replace("\\\n", "")
    calls = re.findall(r"\bd2ope ([a-z]+) ([^`\n]*--[^`\n]*)", text)
    assert len(calls) > 10
    for name, rest in calls:
        known = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known, rest


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("warehouse.md", [f.name for k in (Comparison, QValue, SegmentValue) for f in fields(k)]),
        ("release-gate.md", [*VERDICT_CONDITIONS, *DECISION_CONDITIONS]),
        ("policies.md", list(FORMS.values())),
    ],
)
def test_every_name_is_on_its_page(name, words):
    assert [word for word in words if f"`{word}`" not in page(name)] == []


def test_the_manual_stays_short():
    assert sum(len(file.read_text("utf-8").split()) for file in PAGES) <= 28_000


def test_the_architecture_page_names_functions_that_exist():
    named = re.findall(r"\[`([\w.]+)`\]\(\.\./(d2ope/[\w/]+)\.py\)", page("architecture.md"))
    assert len(named) > 12
    for name, path in named:
        assert callable(attrgetter(name)(import_module(path.replace("/", "."))))


def test_the_site_builds_with_no_broken_link_and_its_search_finds_the_fields_terms(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--strict", "-d", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    entries = json.loads((tmp_path / "search" / "search_index.json").read_text("utf-8"))["docs"]
    terms = "doubly robust,contextual bandit,confounding,positivity,censoring,density ratio"
    for term in [*terms.split(","), "stationarity"]:
        pages = {
            one["location"].partition("#")[0] for one in entries if term in one["text"].lower()
        }
        assert {"glossary.html"} < pages, term
    api = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in d2ope.__all__ if f'id="d2ope.{name}"' not in api] == []


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_links_lead_somewhere(file):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", file.read_text("utf-8")):
        target = file.parent / path if path else file
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
