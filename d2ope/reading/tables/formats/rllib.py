"""RLlib's recordings, whose files can repeat earlier rows and can lose rows between them."""

from __future__ import annotations

from itertools import groupby, pairwise
from pathlib import Path

import polars as pl

from d2ope.core.notes import Notes

Parts = dict[Path, pl.DataFrame]


def without_repeats(parts: Parts, notes: Notes) -> Parts:
    """Drop repeats. With no limit on a file's rows, each write begins with the last one's."""
    before = sum(part.height for part in parts.values())
    # One write is a folder, which may hold several files.
    for write_of in (lambda file: file.parent, lambda file: file):
        writes = [list(files) for _, files in groupby(parts, write_of)]
        rows = [pl.concat([_row_keys(parts[file]) for file in files]) for files in writes]
        repeated = {
            file
            for files, (own, following) in zip(writes, pairwise(rows), strict=False)
            if own.equals(following.head(len(own)))
            for file in files
        }
        parts = {file: part for file, part in parts.items() if file not in repeated}
    if dropped := before - sum(part.height for part in parts.values()):
        notes.note(
            "repeated_recordings",
            f"RLlib wrote {dropped:,} of the {before:,} rows again. Each counts once.",
        )
    return parts


def _row_keys(part: pl.DataFrame) -> pl.Series:
    return part.select(sorted(part.columns)).hash_rows()


def note_lost_starts(parts: Parts, notes: Notes) -> None:
    """A file that stops within an episode, and a next that begins another, have rows between."""
    filled = [part for part in parts.values() if part.height]
    flags = [name for name in ("terminateds", "truncateds") if all(name in part for part in filled)]
    first_part: dict[object, int] = {}
    last_part = {}
    for at, part in enumerate(filled):
        for episode in part["eps_id"].unique():
            first_part.setdefault(episode, at)
            last_part[episode] = at
    lost = sum(
        not any(earlier[name][-1] for name in flags)
        and last_part[earlier["eps_id"][-1]] == at
        and first_part[later["eps_id"][0]] > at
        for at, (earlier, later) in enumerate(pairwise(filled))
    )
    if lost and flags:
        notes.warn(
            "recorded_starts_lost",
            f"{lost:,} of {len(first_part):,} episodes begin a file after one that broke off, "
            "so RLlib may have dropped their first rows. What is left of them still counts as a "
            "start. Give the true starts as a `reference`.",
            "caution" if lost > len(first_part) / 10 else "ok",
        )
