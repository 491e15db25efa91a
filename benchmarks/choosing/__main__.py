"""`make choosing`: the figures of docs/choosing.md. Name one study to run only that."""

import sys

from benchmarks.choosing import conditions, thresholds

SEEDS = range(128_500, 128_600)

if __name__ == "__main__":
    studies = {
        "thresholds": thresholds.report,
        "conditions": conditions.report,
        "equals": thresholds.report_equals,
    }
    for wanted in sys.argv[1:] or studies:
        studies[wanted](SEEDS)
