"""`python -m benchmarks TOPIC…` runs what is missing, and writes its tables to results/TOPIC.md.

Each topic is a module with its `STUDIES`, and a `report` that prints their figures.
"""

import io
import sys
from contextlib import redirect_stdout
from importlib import import_module

from benchmarks.saved_runs import FOLDER

TOPICS = (
    *("trust", "choosing", "improving", "planning", "following_up", "experiments", "meaning"),
    *("false_alarms", "heavy_tails", "confounding", "looks", "more_data", "steadiness"),
    *("intervals", "public_data"),
)


def main(topics: list[str]) -> None:
    if unknown := set(topics) - set(TOPICS):
        sys.exit(f"There is no topic {min(unknown)}. The topics are {', '.join(TOPICS)}.")
    for topic in topics or TOPICS:
        module = import_module(f"benchmarks.{topic}")
        with redirect_stdout(io.StringIO()) as printed:
            print(f"# {topic}\n\n{module.__doc__}".strip())
            module.report()
        (FOLDER / f"{topic}.md").write_text(printed.getvalue(), "utf-8")
        print(printed.getvalue(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
