"""The manifest: the files that a run wrote, each with its digest."""

import hashlib
import json
from pathlib import Path, PurePath

from epicontrol._errors import ProblemError
from epicontrol._folder.names import MANIFEST

_FORMAT = 1


def digest(path: Path) -> str | None:
    """None for anything but a plain file."""
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_manifest(folder: Path) -> dict[str, str | None]:
    """List every file in `folder`, and return the digests with the manifest's own."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path != folder / MANIFEST)
    files = {path.relative_to(folder).as_posix(): digest(path) for path in paths}
    (folder / MANIFEST).write_text(json.dumps({"format": _FORMAT, "files": files}, indent=1) + "\n", encoding="utf-8")
    return files | {MANIFEST: digest(folder / MANIFEST)}


def read_manifest(folder: Path) -> dict[str, str]:
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
        if content["format"] == _FORMAT and all(map(is_inside, content["files"])):
            return dict(content["files"])
    except (ValueError, KeyError, TypeError):
        pass
    raise ProblemError(f"{folder / MANIFEST}: damaged, or of a later release; choose another folder")


def is_inside(name: str) -> bool:
    """Folders get passed around, so a listed name must not lead out of its own."""
    path = PurePath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts
