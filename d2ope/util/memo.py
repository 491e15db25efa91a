"""Work that is done once, and then looked up."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

T = TypeVar("T")


def remembered(memo: dict[Any, Any], key: Hashable, compute: Callable[[], T]) -> T:
    if key not in memo:
        memo[key] = compute()
    return cast("T", memo[key])


def unique_name() -> str:
    """A key for a fitted model that its copies share, as after a journey between workers."""
    return uuid.uuid4().hex
