"""Every way to name a policy, ways to build one from another, and wrappers for fitted models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from d2ope.policies.composed import only_where, vary

if TYPE_CHECKING:
    from d2ope.policies.wrappers import from_d3rlpy, from_sklearn, from_torch

__all__ = ["from_d3rlpy", "from_sklearn", "from_torch", "only_where", "vary"]


def __getattr__(name: str) -> Any:
    """The wrappers need NumPy, which `d2ope --help` should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("d2ope.policies.wrappers"), name)
