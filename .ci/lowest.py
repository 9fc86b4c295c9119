"""Print each dependency at the lowest version that pyproject.toml allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [
    *project["dependencies"],
    *(one for name in ("plot", "files", "data", "dask") for one in extras[name]),
]:
    bounded = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement)
    if not bounded:
        raise SystemExit(f"{requirement} needs a lower bound.")
    print(f"{bounded[1]}=={bounded[2]}")
