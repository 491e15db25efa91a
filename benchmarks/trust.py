"""How far a decision can be trusted, from the lifts in the drawn tasks of `make study`."""

from __future__ import annotations

import json
from pathlib import Path

import pandas as pd

from benchmarks.saved_runs import Study, print_headings, print_row
from d2ope.core.results import VERDICTS

RUNS = Path(__file__).parent / "coverage" / "drawn.jsonl"
STUDIES: dict[str, Study] = {}
# In standard errors. An exact test finds a gain of 2.8 four times in five.
GAINS = ((0, 1), (1, 3), (3, 5), (5, float("inf")))


def lifts() -> pd.DataFrame:
    """Two for each task: over `logged`, and over a near twin."""
    _, *runs = map(json.loads, RUNS.read_text().splitlines())
    found = pd.DataFrame(
        lift | dict(zip(("estimate", "lower", "upper"), run["estimates"][label], strict=True))
        for run in runs
        for label, lift in run["lifts"].items()
    )
    return found.assign(
        covers=(found.lower <= found.truth) & (found.truth <= found.upper),
        is_wrong=found.go_ahead & (found.truth < 0),
        gain=found.truth / found.std_error,
        error=(found.estimate - found.truth).abs() / found.std_error,
    )


def report() -> None:
    every = lifts()
    print_headings(
        *("verdict", "lifts", "covers", "over 4 standard errors off"),
        *("go-aheads", "of those, truly worse"),
    )
    for verdict in VERDICTS:
        own = every[every.verdict == verdict]
        shares = (f"{one:.3f}" for one in (own.covers.mean(), (own.error > 4).mean()))
        print_row(verdict, len(own), *shares, own.go_ahead.sum(), own.is_wrong.sum())
    print_headings("true gain, in standard errors", "lifts", "go-aheads", "`ok`", "go-aheads if so")
    bands = {f"{low} to {high}": every.gain.between(low, high, "left") for low, high in GAINS}
    for name, is_in in {"a loss": every.gain < 0, **bands}.items():
        own, ok = every[is_in], every[is_in & (every.verdict == "ok")]
        print_row(name, len(own), own.go_ahead.sum(), len(ok), ok.go_ahead.sum())
