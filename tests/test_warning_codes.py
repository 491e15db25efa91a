"""Every warning code in the source has a case in which it fires, and one in which it does not."""

import ast
import re
from pathlib import Path

import pytest
from diagnostics.test_warnings import PAIRS as ESTIMATING
from reading.logs.test_reading_warnings import PAIRS as READING

ROOT = Path(__file__).parent.parent
PACKAGES = ("d2ope", "flows", "tasks")


def codes_in(source):
    """The codes given to `Finding`, `.note` and `.warn`. One that is no literal is an error."""
    tree = ast.parse(source)
    # `Notes` only hands on the codes that it is given.
    tree.body = [node for node in tree.body if getattr(node, "name", None) != "Notes"]
    codes = set()
    for call in ast.walk(tree):
        if not isinstance(call, ast.Call):
            continue
        name = ast.unparse(call.func)
        if name.split(".")[-1] not in ("Finding", "note", "warn") or name == "warnings.warn":
            continue
        for code in call.args[:1] + [word.value for word in call.keywords if word.arg == "code"]:
            assert isinstance(code, ast.Constant), f"Give a literal code in {ast.unparse(call)}"
            codes.add(code.value)
    return codes


@pytest.fixture(scope="module")
def emitted():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    return set().union(*(codes_in(path.read_text(encoding="utf-8")) for path in paths))


def test_every_code_has_a_pair(emitted):
    lacking = sorted(emitted - READING.keys() - ESTIMATING.keys())
    assert not lacking, (
        f"Add {lacking} to PAIRS in logs/test_reading_warnings.py or diagnostics/test_warnings.py."
    )


def test_every_pair_has_a_code(emitted):
    assert not (READING.keys() | ESTIMATING.keys()) - emitted


@pytest.mark.parametrize(
    "source",
    [
        'Finding("new", "ok", message)',
        'results.Finding(code="new", severity="ok", message=message)',
        'notes.note("new", message)',
        'self.notes.warn("new", message)',
    ],
)
def test_each_way_to_emit_a_code_is_found(source):
    assert codes_in(source) == {"new"}


def test_a_computed_code_cannot_slip_past():
    with pytest.raises(AssertionError, match="literal code"):
        codes_in('[Finding(code, "ok", message) for code, message in notes.items()]')


def test_the_page_of_warnings_lists_exactly_these(emitted):
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    tables = page[page.index("\n## ") :]
    first_cells = re.findall(r"(?m)^\| (.*?) \|", tables)
    assert set(re.findall(r"`(\w+)`", " ".join(first_cells))) == emitted
