"""Prints pip constraints that hold each of the users' libraries at its declared lowest version."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [
    one for name, own in project["optional-dependencies"].items() if name != "dev" for one in own
]
for requirement in dict.fromkeys([*project["dependencies"], *extras]):
    if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        sys.stdout.write(f"{bound[1]}=={bound[2]}\n")
