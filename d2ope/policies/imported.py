"""`python:module:function`: a callable from the user's own code."""

from __future__ import annotations

import hashlib
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from d2ope.errors import InputError
from d2ope.util.validation import suggestion


def load(argument: str, base: Path) -> Callable[..., Any]:
    """The module is a dotted name or a .py file. It is looked for in `base` first."""
    module_name, _, attribute = (piece.strip() for piece in argument.rpartition(":"))
    if not module_name or not attribute:
        raise InputError(f"'python:{argument}' should have the form python:module:function.")
    is_path = module_name.endswith(".py")
    file = base / (module_name.replace("\\", "/") if is_path else f"{module_name}.py")
    folder = file.parent if is_path else base
    try:
        with _searching(folder):
            is_file = is_path or file.is_file()
            module = _run_file(file) if is_file else importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Importing {module_name!r} from {folder} raised {type(error).__name__}: {error}"
        ) from error
    function = _attribute(module, module_name, attribute)

    def call(*arguments: Any, **keywords: Any) -> Any:
        with _searching(folder):
            return function(*arguments, **keywords)

    return call


def _attribute(module: ModuleType, module_name: str, attribute: str) -> Callable[..., Any]:
    try:
        found: Any = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        public = [name for name in vars(module) if not name.startswith("_")]
        hint = suggestion(attribute, public, "names there")
        raise InputError(f"{module_name!r} has no {attribute!r}. {hint}") from None
    if not callable(found):
        raise InputError(
            f"{attribute!r} in {module_name!r} is of type {type(found).__name__}, which cannot be "
            "called. Wrap a fitted model with d2ope.policies.from_sklearn or from_d3rlpy."
        )
    function: Callable[..., Any] = found
    return function


@contextmanager
def _searching(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _run_file(file: Path) -> ModuleType:
    """Run afresh under a name of its own: two jobs may each have a policy.py, and it may change."""
    name = "d2ope_policy_" + hashlib.sha256(bytes(file.resolve())).hexdigest()[:12]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))  # noqa: S102
    return module
