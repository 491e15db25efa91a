"""The lift of one arm over another, by d2ope and by DoubleML: `make benchmark-doubleml`.

They take turns on the same rows, each on one thread. The figures are medians over the seeds, and
are kept in single_decisions.json.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from d2ope.study.store import estimator_version

HERE = Path(__file__).parent
RESULTS = HERE / "single_decisions.json"
SEEDS = range(90_000, 90_005)
ROWS, TRUE_LIFT = 40_000, 0.5


def simulated() -> tuple[pd.DataFrame, np.ndarray]:
    """A confounded log, and its propensities."""
    rng = np.random.default_rng(SEEDS[0])
    x = rng.normal(size=(ROWS, 10))
    chance = 1 / (1 + np.exp(-0.5 * (x[:, 0] - x[:, 1])))
    treated = rng.random(ROWS) < chance
    usual = x[:, 0] + np.sin(2 * x[:, 1]) + x[:, 2] * x[:, 3] + rng.normal(size=ROWS)
    log = pd.DataFrame(x).add_prefix("x")
    log = log.assign(treated=treated.astype(int), reward=usual + treated * (TRUE_LIFT + x[:, 4]))
    return log, np.where(treated, chance, 1 - chance)


def from_csv(asked: argparse.Namespace) -> tuple[pd.DataFrame, Any]:
    rows = pd.read_csv(asked.csv, dtype={asked.action: str})
    rows = rows[rows[asked.action].isin(asked.arms)].dropna(subset=asked.reward)
    treated = (rows[asked.action] == asked.arms[1]).astype(int)
    log = rows[asked.state].assign(treated=treated, reward=rows[asked.reward])
    if asked.propensity is None:
        return log, None
    return log, rows[asked.propensity] if asked.propensity in rows else float(asked.propensity)


def by_d2ope(log: pd.DataFrame, propensity: Any, seed: int) -> dict[str, float]:
    state, arms = list(log.columns[:-2]), {"without": "constant:0", "with": "constant:1"}
    rows = log if propensity is None else log.assign(propensity=propensity)
    began = time.process_time()
    found = d2ope.compare(rows, arms, state, 0, action="treated", seed=seed, workers=1).lift("with")
    seconds = time.process_time() - began
    return {"estimate": found.estimate, "std_error": found.std_error, "cpu_seconds": seconds}


def by_doubleml(folder: str, seed: int) -> dict[str, float]:
    python = HERE.parents[1] / ".venv-doubleml" / "bin" / "python"
    command = [python, "-W", "ignore", HERE / "doubleml_irm.py", str(seed)]
    return json.loads(subprocess.check_output(command, cwd=folder))


def side_by_side(log: pd.DataFrame, propensity: Any) -> pd.DataFrame:
    by_d2ope(log[:2000], None, 0)
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        log.to_csv(Path(folder) / "log.csv", index=False)
        for seed in SEEDS:
            runs.append({"tool": "DoubleML", **by_doubleml(folder, seed)})
            runs.append({"tool": "d2ope, no propensities", **by_d2ope(log, None, seed)})
            if propensity is not None:
                runs.append({"tool": "d2ope", **by_d2ope(log, propensity, seed)})
    return pd.DataFrame(runs).groupby("tool").median().round(4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path)
    parser.add_argument("--state", nargs="+")
    parser.add_argument("--action")
    parser.add_argument("--arms", nargs=2, metavar=("WITHOUT", "WITH"))
    parser.add_argument("--reward")
    parser.add_argument("--propensity", help="a column, or one number")
    asked = parser.parse_args()
    if asked.csv and not all((asked.state, asked.action, asked.arms, asked.reward)):
        parser.error("A CSV needs --state, --action, --arms and --reward.")
    log, propensity = from_csv(asked) if asked.csv else simulated()
    name = f"{asked.csv.name if asked.csv else 'simulated'}, {len(log):,} rows"
    table = side_by_side(log, propensity)
    print(name, table.to_string(), sep="\n")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results[name] = table.to_dict("index") | {"estimator": estimator_version()}
    RESULTS.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
