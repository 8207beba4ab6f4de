"""Pin each library that users install to its lower bound. One that has none is an error."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["files"], *extras["dask"]]:
    name, bound = requirement.split(">=")
    print(f"{name}=={bound}")
