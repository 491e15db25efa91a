"""Every way to name a policy, and one-line wrappers for fitted models."""

from d2ope.policies.wrappers import from_d3rlpy, from_sklearn, from_torch

__all__ = ["from_d3rlpy", "from_sklearn", "from_torch"]
