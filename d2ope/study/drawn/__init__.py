"""Tasks drawn from a seed, so that the defaults face hundreds of them and not a chosen few."""

from d2ope.study.drawn.task import DrawnTask

__all__ = ["DrawnTask"]
