"""Every way to name a policy, ways to build one from another, and wrappers for fitted models."""

from d2ope.policies.composed import only_where, vary
from d2ope.policies.wrappers import from_d3rlpy, from_sklearn, from_torch

__all__ = ["from_d3rlpy", "from_sklearn", "from_torch", "only_where", "vary"]
