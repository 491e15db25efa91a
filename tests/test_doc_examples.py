"""Runs the examples on each of these pages, in order, in an empty folder.

A `text` block shows what the block before it prints, with … for what is left out. Its numbers must
be right to within TOLERANCE, since other rounding on another machine can change a tree's split.
"""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = (
    "../README tutorial ab-tests subscriptions trials release-gate doses-and-prices repeated-looks "
    "hidden-causes long-run events policies method comparing choosing improving planning"
)
# A share of the number that is shown, or one in its last decimal place if that is more.
TOLERANCE = 0.03
# One that stands alone, and is no part of a name or a date.
NUMBER = r"(?<![\w.=-])([-+]?\d+(?:,\d{3})*(?:\.\d+)?)(?![\w-])"


def plain(text):
    return " ".join(text.replace("─", "").split())


def is_near(printed, shown):
    found, expected = (float(one.replace(",", "")) for one in (printed, shown))
    decimals = len(shown.partition(".")[2])
    last_place = 1.001 * 10**-decimals if decimals else 0
    return abs(found - expected) <= max(TOLERANCE * abs(expected), last_place)


def assert_shows(printed, shown):
    rest = plain(printed)
    for part in map(plain, shown.split("…")):
        pieces = re.split(NUMBER, part)
        found = re.search(NUMBER.join(map(re.escape, pieces[::2])), rest)
        assert found, f"{part!r} is not in {rest!r}"
        assert all(map(is_near, found.groups(), pieces[1::2])), f"{part!r} is now {found[0]!r}"
        rest = rest[found.end() :]


@pytest.mark.parametrize(
    "shown",
    ["lift +14.9 on …", "lift -14.2 …", "… on 2025-01-01", "… 2,700 rows", "rows … lift", "… t=9"],
)
def test_an_example_that_has_gone_stale_is_caught(shown):
    printed = "lift +14.2 on 2026-01-01, from 2,925 rows at t=8"
    assert_shows(printed, "lift +14.4 on 2026-01-01, … 2,900 rows at t=8")
    with pytest.raises(AssertionError):
        assert_shows(printed, shown)


@pytest.mark.parametrize("page", PAGES.split())
def test_every_example_prints_what_its_page_shows(
    page, tmp_path, monkeypatch, cli, capsys, request
):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    blocks, names, printed = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text), {}, ""
    if page == "../README":
        # Its commands need files of the reader's own, and tests/cli runs the demo.
        blocks = [block for block in blocks if block[0] in ("python", "text")]
    elif "\nd2ope run" in text:
        request.getfixturevalue("prefect_client")
    assert blocks
    for language, code in blocks:
        if is_file := re.match(r"# (Add to )?(\w+\.toml)\n", code):
            with Path(is_file[2]).open("a" if is_file[1] else "w") as file:
                file.write(code)
        elif language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert_shows(printed, code)
        elif language == "csv":
            assert any(file.read_text().startswith(code) for file in tmp_path.glob("*.csv"))
        elif code.startswith("python "):
            monkeypatch.setattr(sys, "argv", code.split()[1:])
            runpy.run_path(ROOT / sys.argv[0])
        else:
            assert language == "sh"
            program, *arguments = shlex.split(code.replace("\\\n", ""))
            run = cli(*arguments)
            assert (program, run.status) == ("d2ope", 0), run.err
            printed = run.out
