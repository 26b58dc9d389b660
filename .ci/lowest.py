"""Print the lowest declared version of everything that the tests need, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dask"], *extras["test"]]:
    if ">=" in requirement:
        # A constraint may not name an extra.
        print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))
