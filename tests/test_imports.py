"""Imports run one way, as docs/architecture.md draws them."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A result shows itself by importing the report when it is asked to.
ON_CALL = {("core.results", f"report.{name}") for name in ("__init__", "frames", "html")}
ON_CALL |= {("core.improvement", "report.improvement")}
ON_CALL |= {("core.plan", f"report.{name}") for name in ("__init__", "plan", "html")}
# An evaluation words the decision between any two policies in the same way.
ON_CALL |= {("core.results", "decisions.pairs")}


def modules():
    files = [f for top in ("d2ope", "flows", "tasks") for f in (ROOT / top).rglob("*.py")]
    names = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    return {name.removeprefix("d2ope."): file for name, file in zip(names, files, strict=True)}


def imported(node):
    """Within functions too, and those that only a type checker reads."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "A relative import would slip past these checks."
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
            if other in found and other != name and (name, other) not in ON_CALL
        }
        for name, file in found.items()
    }


def test_no_module_imports_itself_by_way_of_others():
    assert len(list(TopologicalSorter(graph()).static_order())) == len(modules())


def part_of(module):
    """The folders of reading/ are layers of their own."""
    names = module.split(".")
    return "/".join(names[:2]) if names[0] == "reading" else names[0]


def test_each_part_imports_only_what_the_architecture_page_lists_below_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    parts = re.findall(r"`([\w/]+)(?:/|\.py)`", "".join(re.findall(r"(?m)^\|.*?\|", page)))
    place = {part: at for at, part in enumerate(parts)}
    edges = {(part_of(a), part_of(b)) for a, targets in graph().items() for b in targets}
    assert set(place) == set(map(part_of, modules())) - {"reading/__init__"}
    assert {(a, b) for a, b in edges if place[a] > place[b]} == set()


def test_only_the_core_indexes_the_targets_table():
    indexing = {name for name, file in modules().items() if ".policy[" in file.read_text("utf-8")}
    assert indexing == {"core.target", "core.transitions"}
