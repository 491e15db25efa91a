"""Files and tables in, checked transitions out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from d2ope.logs.load import load_problem
    from d2ope.logs.sources import read

__all__ = ["load_problem", "read"]

# Imported on first use, so that `d2ope.logs.spec` loads without polars.
_LAZY = {"load_problem": "d2ope.logs.load", "read": "d2ope.logs.sources"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
