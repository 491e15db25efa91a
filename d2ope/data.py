"""The types that a learner or a simulator of your own works with."""

from d2ope.core.labels import LOGGED, Label
from d2ope.core.problem import Problem, QPoints
from d2ope.core.transitions import Sample, Segment, StateColumn, States, Transitions
from d2ope.util.arrays import Flags, Floats, Ints

__all__ = [
    "LOGGED",
    "Flags",
    "Floats",
    "Ints",
    "Label",
    "Problem",
    "QPoints",
    "Sample",
    "Segment",
    "StateColumn",
    "States",
    "Transitions",
]
