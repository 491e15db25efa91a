"""What a new policy would earn in the long run, from logged decisions, with an interval."""

import sys
from pathlib import Path

from d2ope.api.improving import improve
from d2ope.api.planning import plan
from d2ope.api.valuing import compare, evaluate
from d2ope.core import results
from d2ope.core.follow_up import FollowUp
from d2ope.core.improvement import Improvement
from d2ope.core.plan import Plan
from d2ope.core.results import (
    Change,
    Comparison,
    Estimate,
    Evaluation,
    Finding,
    PairedLift,
    Part,
    QValue,
    Result,
    SegmentValue,
)
from d2ope.errors import InputError
from d2ope.util import forks  # noqa: F401 (it has to be watching before any fork)

__all__ = [
    "Change",
    "Comparison",
    "Estimate",
    "Evaluation",
    "Finding",
    "FollowUp",
    "Improvement",
    "InputError",
    "PairedLift",
    "Part",
    "Plan",
    "QValue",
    "Result",
    "SegmentValue",
    "compare",
    "evaluate",
    "improve",
    "plan",
]

# In a checkout, flows/, tasks/ and sql/ lie beside this package. An install puts them inside it.
_CHECKOUT = Path(__file__).parent.parent
if (_CHECKOUT / "pyproject.toml").is_file() and (_CHECKOUT / "flows").is_dir():
    __path__.append(str(_CHECKOUT))

# Results that were pickled by version 0.1.0 look for their classes under this name.
sys.modules["d2ope.results"] = results
