"""What a new policy would earn in the long run, from logged decisions, with an interval."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from d2ope import forks  # noqa: F401 (it has to be watching before any fork)
from d2ope.errors import InputError

if TYPE_CHECKING:
    from d2ope.api import compare, evaluate
    from d2ope.results import (
        Comparison,
        Estimate,
        Evaluation,
        Finding,
        QValue,
        Result,
        SegmentValue,
    )

__all__ = [
    "Comparison",
    "Estimate",
    "Evaluation",
    "Finding",
    "InputError",
    "QValue",
    "Result",
    "SegmentValue",
    "compare",
    "evaluate",
]

# In a checkout, flows/, tasks/ and sql/ lie beside this package. An install puts them inside it.
_CHECKOUT = Path(__file__).parent.parent
if (_CHECKOUT / "pyproject.toml").is_file() and (_CHECKOUT / "flows").is_dir():
    __path__.append(str(_CHECKOUT))


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("d2ope.api" if name.islower() else "d2ope.results"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
