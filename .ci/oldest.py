"""Print the requirements of pyproject.toml, each pinned to the lowest version that it allows."""

import tomllib
from pathlib import Path

# Later versions of these warn of how the oldest matplotlib and typer call them.
COMPANIONS = ["pyparsing<3.3", "click<8.3"]

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
for group in (project["dependencies"], *extras):
    for requirement in group:
        if ";" in requirement:  # a further limit for one platform
            continue
        if ">=" not in requirement:
            raise SystemExit(f"{requirement} states no lowest version; give it one with >=.")
        print(requirement.replace(">=", "=="))
print(*COMPANIONS, sep="\n")
