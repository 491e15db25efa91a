"""A name for the state of the code. A version number stays the same while the code is changed."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterable
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


def digest_of_parts(parts: Iterable[str]) -> str:
    """Of the code in these packages of d2ope. Comments, docstrings and layout do not count."""
    digest = hashlib.sha256()
    for file in sorted(file for part in parts for file in (PACKAGE / part).rglob("*.py")):
        tree = ast.parse(file.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = None
        digest.update(ast.unparse(tree).encode())
    return digest.hexdigest()[:12]
