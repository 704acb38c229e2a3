"""Print pip constraints that hold each of the project's dependencies at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
for requirement in project["project"]["dependencies"]:
    bound = re.match(r"([\w.-]+).*?>=\s*([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
    print(f"{bound[1]}=={bound[2]}")
