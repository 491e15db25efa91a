"""`make benchmark`: time d2ope and its peers, each case in a process of its own.

Give the names of cases to run only those. Results are kept in results.json as they come.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

RESULTS = Path(__file__).with_name("results.json")
# Each case is a function of cases.py, its arguments, and how many copies run side by side.
CASES: dict[str, tuple[list[str], int]] = {
    "help": (["help_seconds"], 1),
    "diabetes": (["diabetes"], 1),
    "forest": (["forest"], 1),
    "d3rlpy": (["d3rlpy"], 1),
    "debias": (["debias"], 1),
    "100k": (["shifting", "100000", "2", "1"], 1),
    "100k-five-policies": (["shifting", "100000", "2", "5"], 1),
    "1m": (["shifting", "1000000", "2", "1"], 1),
    "1m-five-policies": (["shifting", "1000000", "2", "5"], 1),
    "1m-one-core": (["shifting", "1000000", "1", "1"], 1),
    "1m-side-by-side": (["shifting", "1000000", "1", "1"], 2),
    "10m-flow": (["flow", "10000000"], 1),
}


def command(folder: str, arguments: list[str]) -> list[str]:
    return [sys.executable, "-m", "benchmarks.speed.cases", folder, *arguments]


def resident_bytes(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return sum(one.memory_info().rss for one in [process, *process.children(recursive=True)])
    return 0


def measure(folder: str, arguments: list[str], copies: int) -> list[dict[str, Any]]:
    """Each copy's own figures, with the peak memory of it and all its children."""
    if arguments[0] in ("shifting", "flow"):
        subprocess.run(
            command(folder, ["write_log", arguments[1]]), check=True, capture_output=True
        )
    running = [
        psutil.Popen(command(folder, arguments), stdout=subprocess.PIPE) for _ in range(copies)
    ]
    peaks = [0] * copies
    while any(process.poll() is None for process in running):
        peaks = list(map(max, peaks, map(resident_bytes, running)))
        time.sleep(0.25)
    if any(process.returncode for process in running):
        sys.exit(f"The case {arguments[0]} failed.")
    found = [json.loads(process.communicate()[0]) for process in running]
    # Sampling can miss a short peak, which the process's own high-water mark holds.
    return [
        own | {"peak_gb": round(max(peak / 1e9, own["peak_gb"]), 2)}
        for own, peak in zip(found, peaks, strict=True)
    ]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(CASES)}.")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or CASES:
            results[name] = measure(scratch, *CASES[name])
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(name, *map(json.dumps, results[name]), sep="\n  ", flush=True)
