"""Libraries that only some users need."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

from d2ope.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the `{extra}` extra. Install it with: pip install 'd2ope[{extra}]'"
        ) from error
