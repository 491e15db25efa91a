"""Small logs that are treated as large ones, by lowering the sizes at which that happens."""

import numpy as np

from d2ope.reading.partitions import sizes

# The kernel's moments are summed in float32, so other batches move a figure by about so much.
ROUNDING = 2e-5


def as_large(monkeypatch, *, on_disk=True, fit_rows=2000):
    monkeypatch.setattr(sizes, "FIT_ROWS", fit_rows)
    monkeypatch.setattr(sizes, "PILOT_ROWS", 1000)
    monkeypatch.setattr(sizes, "PIECE_ROWS", 600)
    monkeypatch.setattr(sizes, "IN_MEMORY_ROWS", 1000 if on_disk else 10**6)
    monkeypatch.setattr(sizes, "IN_MEMORY_BYTES", 1000 if on_disk else 10**9)


def shuffled(log):
    return log.sample(frac=1, random_state=1).reset_index(drop=True)


def in_parts(log, folder, kind="parquet", count=4):
    folder.mkdir()
    for place, rows in enumerate(np.array_split(np.arange(len(log)), count)):
        getattr(log.iloc[rows], f"to_{kind}")(folder / f"part-{place}.{kind}", index=False)
    return folder


def figures(evaluation):
    """Every estimate, standard error and bound of the values, the segments and the lifts."""
    found = [*evaluation.results, *evaluation.comparisons]
    found += [part for one in evaluation.results for part in one.segments]
    own = [x for one in found for x in (one.std_error, one.lower, one.upper)]
    return own + [x for outcome in evaluation.outcomes.values() for x in figures(outcome)]
