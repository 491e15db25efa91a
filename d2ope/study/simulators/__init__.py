"""Tasks whose true values are known."""

from d2ope.study.simulators.base import Simulator
from d2ope.study.simulators.cartpole import CartPole
from d2ope.study.simulators.diabetes import Diabetes
from d2ope.study.simulators.shifting import Shifting
from d2ope.study.simulators.tabular import Circle, Sepsis

__all__ = ["CartPole", "Circle", "Diabetes", "Sepsis", "Shifting", "Simulator"]
