"""`make benchmark`: time d2ope and its peers, each case in a process of its own.

Give the names of cases to run only those. Results are kept in results.json as they come.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path

RESULTS = Path(__file__).with_name("results.json")
# Functions of cases.py.
CASES = ("help_seconds", "diabetes", "forest", "d3rlpy")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(CASES)}.")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or CASES:
            command = [sys.executable, "-m", "benchmarks.speed.cases", scratch, name]
            results[name] = json.loads(subprocess.check_output(command))
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(name, json.dumps(results[name]), flush=True)
