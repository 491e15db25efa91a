"""Whether this process was forked from one that had loaded polars, which does not survive that."""

import os
import sys

_inherited: list[bool] = []


def inherited_polars() -> bool:
    return any(_inherited)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.append("polars" in sys.modules))
