"""The time and memory to read and check five million rows, from each place that they can be in.

The figures go to remote.json. It starts the tests' own servers. Run nothing else meanwhile.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
from servers import ObjectStore, Postgres

from d2ope.study.simulators import Shifting
from d2ope.study.store import estimator_version

RESULTS = Path(__file__).with_name("remote.json")
TASK, MILLIONS = Shifting(), 5
LOAD = """
import json, sys, time
from d2ope.cli.log_options import LogOptions
options = LogOptions(state=["x*"], policy=["columns:pi_*"], gamma=0.95, table=sys.argv[2] or None)
began = time.perf_counter()
rows = options.problem(sys.argv[1], 0).counts["rows"]
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps({"rows": rows, "seconds": round(time.perf_counter() - began, 1),
                  "peak_gb": round(peak * 1024 / 1e9, 2)}))
"""


def write(folder: Path, postgres: Postgres) -> None:
    from pyarrow import csv, parquet

    episodes = 1_000_000 // TASK.steps
    for kind in ("csv", "parquet"):
        (folder / kind).mkdir()
    for part in range(MILLIONS):
        rows = TASK.log(episodes, 30_000 + part).round(6)
        table = pa.table(rows.assign(episode_id=rows.episode_id + part * episodes))
        csv.write_csv(table, folder / "csv" / f"{part}.csv")
        parquet.write_table(table, folder / "parquet" / f"{part}.parquet")
        with postgres.connect() as connection, connection.cursor() as cursor:
            cursor.adbc_ingest("log", table, mode="create_append")
    postgres.execute("VACUUM log", "CHECKPOINT")


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        Postgres().running() as postgres,
        ObjectStore().running() as store,
    ):
        write(folder := Path(scratch), postgres)
        address, results = store.upload(folder, "log"), {}
        places = {
            "local CSV": (folder / "csv", ""),
            "local Parquet": (folder / "parquet", ""),
            "S3, CSV": (f"{address}/csv", ""),
            "S3, Parquet": (f"{address}/parquet", ""),
            "PostgreSQL": (postgres.address(), "log"),
        }
        for name, place in places.items():
            command, environment = (
                [sys.executable, "-c", LOAD, *place],
                os.environ | store.environment,
            )
            results[name] = json.loads(subprocess.check_output(command, env=environment))
            results[name]["estimator"] = estimator_version()
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(name, results[name], flush=True)


if __name__ == "__main__":
    main()
