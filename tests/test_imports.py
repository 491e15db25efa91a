"""Imports run one way, as docs/architecture.md draws them."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def modules():
    files = [f for top in ("d2ope", "flows", "tasks") for f in (ROOT / top).rglob("*.py")]
    names = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    return {name.removeprefix("d2ope."): file for name, file in zip(names, files, strict=True)}


def imported(node):
    """Within functions too, but not for type checkers alone."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


def graph():
    found = modules()
    return {
        name: {
            other
            for target in imported(ast.parse(file.read_text("utf-8")))
            if target.startswith("d2ope.")
            for other in (target[6:], f"{target[6:]}.__init__")
            if other in found and other != name
        }
        for name, file in found.items()
    }


def test_no_module_imports_itself_by_way_of_others():
    assert len(list(TopologicalSorter(graph()).static_order())) == len(modules())


def test_each_part_imports_only_what_the_architecture_page_lists_below_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    parts = re.findall(r"`(\w+)(?:/|\.py)`", "".join(re.findall(r"(?m)^\|.*?\|", page)))
    place = {part: at for at, part in enumerate(parts)}
    edges = {(a.split(".")[0], b.split(".")[0]) for a, targets in graph().items() for b in targets}
    assert set(place) == {name.split(".")[0] for name in modules()}
    assert {(a, b) for a, b in edges if place[a] > place[b]} == set()
