"""Makes the README the site's home page, and carries along the files that pages link to."""

from __future__ import annotations

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"(?<=\]\()\.\./([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    home = re.sub(r"\]\((docs/)?", lambda link: "](" if link[1] else "](../", readme)
    files.append(File.generated(config, "index.md", content=home))
    pages = [file.content_string for file in files.documentation_pages()]
    for name in {name for page in pages for name in OUTSIDE.findall(page)} - {"README.md"}:
        files.append(File.generated(config, _in_site(name), content=_content(ROOT / name)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return OUTSIDE.sub(lambda link: _in_site(link[1]), markdown)


def _in_site(name: str) -> str:
    """As .txt, code is shown and not downloaded."""
    if name == "README.md":
        return "index.md"
    return f"source/{name}" + ".txt" * (not name.endswith(".png"))


def _content(path: Path) -> bytes:
    if not path.is_dir():
        return path.read_bytes()
    each = sorted(filter(Path.is_file, path.iterdir()))
    return b"\n".join(b"==> %b <==\n%b" % (one.name.encode(), one.read_bytes()) for one in each)
