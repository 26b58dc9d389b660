"""The shipped problem files. Light to import, so that listing them is instant."""

import tomllib
from pathlib import Path


def shipped() -> dict[str, Path]:
    package = Path(__file__).resolve().parent.parent
    # A wheel carries the folder inside the package; a checkout has it beside.
    folder = package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def titles() -> dict[str, str]:
    return {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in shipped().items()}
