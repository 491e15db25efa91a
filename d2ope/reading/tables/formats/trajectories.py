"""Datasets that Minari and d3rlpy save, as a table with the default column names.

The state is `observations`, or `observations_<key>` for each part of a composite observation.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from d2ope.errors import InputError
from d2ope.reading.tables import extras, frames, limits, names

SUFFIXES = (".h5", ".hdf5", ".hdf")

Columns = dict[str, NDArray[Any]]
_OBSERVATIONS = "observations"
_MINARI = {
    "actions": "action",
    "rewards": "reward",
    "terminations": "terminated",
    "truncations": "truncated",
}


def minari_folder(path: Path) -> Path | None:
    """The data folder, if `path` is a Minari dataset or that folder itself."""
    for folder in (path / "data", path):
        if (folder / "main_data.hdf5").is_file() or (
            (folder / "metadata.json").is_file() and (folder / "0").is_dir()
        ):
            return folder
    return None


def read_minari(folder: Path) -> pl.DataFrame:
    if (folder / "main_data.hdf5").is_file():
        return read_hdf5(folder / "main_data.hdf5")
    episodes = sorted(int(p.name) for p in folder.iterdir() if p.name.isdecimal())
    scans = [_scan_episode(folder / str(episode)) for episode in episodes]
    lengths = pl.concat(scan.select(pl.len()) for scan in scans).collect()
    limits.ROWS.check(int(lengths["len"].sum()) - len(scans), str(folder))
    tables = [
        scan.select(_OBSERVATIONS, *_MINARI, episode_id=episode).with_row_index("step")
        for episode, scan in zip(episodes, scans, strict=True)
    ]
    frame = frames.tidy(pl.concat(tables).collect(), str(folder)).rename(_MINARI, strict=False)
    # Each episode has one row more than it has decisions, which only holds the last observation.
    observed = [name for name in frame.columns if name.startswith(_OBSERVATIONS)]
    following = [frame[name].shift(-1).alias(names.NEXT + name) for name in observed]
    return frame.with_columns(following).filter(pl.col("step").shift(-1) > 0)


def _scan_episode(folder: Path) -> pl.LazyFrame:
    files = sorted(folder.glob("part-*"), key=lambda file: names.natural(file.name))
    if not files:
        raise InputError(f"The Minari episode in {folder} has no data file.")
    scan = pl.scan_parquet if files[0].suffix == ".parquet" else pl.scan_ipc
    return scan(files, glob=False)


def read_hdf5(path: Path) -> pl.DataFrame:
    h5py = extras.require("h5py", "hdf5", f"Reading {path.name}")
    with h5py.File(path, "r") as file:
        try:
            if episodes := _numbered(file, "episode"):
                rewards = [file[f"episode_{i}/rewards"] for i in episodes]
                _check_size(path, rewards, file[f"episode_{episodes[0]}/{_OBSERVATIONS}"])
                tables = [_minari_episode(file[f"episode_{i}"]) for i in episodes]
            elif episodes := _numbered(file, "rewards"):
                rewards = [file[f"rewards_{i}"] for i in episodes]
                _check_size(path, rewards, file.get(f"{_OBSERVATIONS}_{episodes[0]}"))
                tables = [_d3rlpy_episode(file, i) for i in episodes]
            else:
                raise InputError(
                    f"{path} is neither a Minari dataset (groups episode_0, …) nor a d3rlpy dump "
                    "(observations_0, …), or has 0 episodes. Save it as a table instead."
                )
        except (KeyError, AttributeError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(f"{path} is damaged, or lacks part of an episode: {error}") from None
    return _table(path, dict(zip(episodes, tables, strict=True)))


def _numbered(file: Any, prefix: str) -> list[int]:
    return sorted(int(found[1]) for key in file if (found := re.fullmatch(rf"{prefix}_(\d+)", key)))


def _check_size(path: Path, rewards: list[Any], observations: Any) -> None:
    width = math.prod(getattr(observations, "shape", ())[1:])
    limits.STATE_COLUMNS.check(width, f"An observation in {path}")
    limits.check_size(sum(len(dataset) for dataset in rewards), width, str(path))


def _leaves(node: Any, name: str) -> Iterator[tuple[str, NDArray[Any]]]:
    if hasattr(node, "keys"):
        for key in sorted(node, key=names.natural):
            yield from _leaves(node[key], f"{name}_{key.removeprefix('_index_')}")
        return
    limits.STATE_COLUMNS.check(math.prod(node.shape[1:]), f"{name!r}")
    limits.check_size(len(node) - 1, math.prod(node.shape[1:]), f"{name!r}", exact=False)
    if node.dtype.kind == "O":
        yield name, node.asstr()[()].astype(str)
    else:
        yield name, node[()]


def _minari_episode(group: Any) -> Columns:
    columns: Columns = {}
    for name, values in _leaves(group[_OBSERVATIONS], _OBSERVATIONS):
        columns |= {name: values[:-1], names.NEXT + name: values[1:]}
    for theirs, ours in _MINARI.items():
        columns.update(_leaves(group[theirs], ours))
    return columns


def _d3rlpy_episode(file: Any, number: int) -> Columns:
    columns: Columns = {}
    key = f"{_OBSERVATIONS}_{number}"
    if key in file:
        columns.update(_leaves(file[key], _OBSERVATIONS))
    while f"{key}_{len(columns)}" in file:
        columns.update(_leaves(file[f"{key}_{len(columns)}"], f"{_OBSERVATIONS}_{len(columns)}"))
    columns.update(_leaves(file[f"actions_{number}"], "action"))
    columns.update(_leaves(file[f"rewards_{number}"], "reward"))
    is_last = np.arange(len(columns["reward"])) == len(columns["reward"]) - 1
    return columns | {"terminated": is_last & bool(file[f"terminated_{number}"][()])}


def _table(path: Path, episodes: dict[int, Columns]) -> pl.DataFrame:
    first = next(iter(episodes.values()))
    for number, columns in episodes.items():
        if columns.keys() != first.keys() or len({len(v) for v in columns.values()}) > 1:
            raise InputError(f"The arrays of episode {number} in {path} do not match in length.")
    lengths = [len(columns["reward"]) for columns in episodes.values()]
    table: Columns = {
        "episode_id": np.repeat(list(episodes), lengths),
        "step": np.concatenate([np.arange(length) for length in lengths]),
    }
    for name in first:
        values = np.concatenate([columns[name] for columns in episodes.values()])
        flat = values.reshape(len(values), -1)
        table[name] = flat[:, 0] if flat.shape[1] == 1 else flat
    return pl.DataFrame(table)
