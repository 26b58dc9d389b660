"""Several policies, each with a name, from --control and --policy."""

import re
from pathlib import Path
from typing import Any

from epicontrol._cli import options as o
from epicontrol._errors import ProblemError


def named_folder(text: str) -> tuple[str, Path]:
    """A folder that is given no name goes by its own."""
    if "=" not in text or Path(text).is_dir():
        return Path(text).resolve().name, Path(text)
    ((name, folder),) = o.pairs([text], "--policy").items()
    return name, Path(folder)


def named_policies(controls: o.Texts, folders: list[tuple[str, Path]]) -> dict[str, Any]:
    """Values of --control that name no policy make up one called "given"."""
    values: dict[str, list[str]] = {}
    for text in controls or []:
        named = re.fullmatch(r"([^:=\[]*):(.*)", text)
        values.setdefault(named[1].strip() if named else "given", []).append(named[2] if named else text)
    policies = {name: o.given_policy(texts, None) for name, texts in values.items()}
    for name, folder in folders:
        if name in policies:
            raise ProblemError(f"--policy: two policies are called '{name}'; name each, as in --policy NAME=FOLDER")
        policies[name] = o.given_policy(None, folder)
    return policies
