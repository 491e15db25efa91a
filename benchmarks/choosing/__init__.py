"""Choosing among 15 thresholds, policies that act in only some states, and a lift's parts."""

from benchmarks.choosing import conditions, thresholds

STUDIES = thresholds.STUDIES | conditions.STUDIES


def report() -> None:
    thresholds.report()
    conditions.report()
