"""Runs the examples on each of these pages, in order, in an empty folder."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = (
    "tutorial ab-tests subscriptions trials release-gate doses-and-prices repeated-looks "
    "hidden-causes messy-logs experiments long-run events policies method decisions choosing "
    "improving planning following-up"
)


def assert_shows(printed, shown):
    """Line by line, with … for what is left out. Digits may differ from machine to machine."""

    def plain(text):
        return re.sub(r"\d[\d.,]*", "0", " ".join(text.replace("─", "").split()))

    rest = plain(printed)
    for part in map(plain, re.split("[…\n]", shown)):
        assert part in rest
        rest = rest[rest.index(part) + len(part) :]


@pytest.mark.parametrize("page", PAGES.split())
def test_every_example_runs(page, tmp_path, monkeypatch, cli, capsys, request):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    blocks, names, printed = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text), {}, ""
    assert blocks
    if "\nd2ope run" in text:
        request.getfixturevalue("prefect_client")
    for language, code in blocks:
        if is_file := re.match(r"# (\w+\.(toml|py))\n", code):
            Path(is_file[1]).write_text(code)
        elif language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert_shows(printed, code)
        elif code.startswith("python "):
            runpy.run_path(ROOT / code.split()[1])
        else:
            assert language == "sh"
            program, *arguments = shlex.split(code.replace("\\\n", ""))
            run = cli(*arguments)
            assert (program, run.status) == ("d2ope", 0), run.err
            printed = run.out
