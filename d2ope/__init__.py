"""What a new policy would earn in the long run, from logged decisions, with an interval."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from d2ope import forks  # noqa: F401 (it has to be watching before any fork)
from d2ope.errors import InputError

if TYPE_CHECKING:
    from d2ope.api import compare, evaluate
    from d2ope.results import Comparison, Evaluation, Result

__all__ = ["Comparison", "Evaluation", "InputError", "Result", "compare", "evaluate"]

_LAZY = {
    **dict.fromkeys(("compare", "evaluate"), "d2ope.api"),
    **dict.fromkeys(("Comparison", "Evaluation", "Result"), "d2ope.results"),
}

# In a checkout, flows/, tasks/ and sql/ lie beside this package. An install puts them inside it.
_CHECKOUT = Path(__file__).parent.parent
if (_CHECKOUT / "pyproject.toml").is_file() and (_CHECKOUT / "flows").is_dir():
    __path__.append(str(_CHECKOUT))


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
