"""Exchanging a folder's old files for new ones, in a way that can be undone from any point.

The plan is written first and removed last. While it exists the exchange is unfinished, and whoever finds it puts
the old files back. All old files leave before a new one enters, so not even a kill leaves two runs mixed.
"""

import json
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath

from epicontrol._errors import ProblemError
from epicontrol._folder.manifest import digest, is_inside
from epicontrol._folder.ownership import refusal

SCRATCH = ".epicontrol-writing"
NEW, _OLD, _PLAN = f"{SCRATCH}/new", f"{SCRATCH}/old", f"{SCRATCH}/plan.json"


def exchange(folder: Path, old: list[str], new: Mapping[str, str | None]) -> None:
    """Move the `old` files out of `folder`, and the `new` ones, given with their digests, in from NEW."""
    draft = (folder / _PLAN).with_suffix(".draft")
    draft.write_text(json.dumps({"old": old, "new": new}), encoding="utf-8")
    draft.replace(folder / _PLAN)
    # Records leave first and enter last: a folder that has its record has the rest too.
    for name in sorted(old, key=_is_record, reverse=True):
        (folder / name).replace(_with_parents(folder / _OLD / name))
    for name in sorted(new, key=_is_record):
        (folder / NEW / name).replace(_with_parents(folder / name))
    _remove_empty_folders(folder, old)
    (folder / _PLAN).unlink()


def tidy_up(folder: Path) -> None:
    """Undo an unfinished exchange, and only then remove the scratch folder, which may hold the old run."""
    if (folder / SCRATCH).is_symlink():
        raise refusal(folder / SCRATCH, "not written by epicontrol")
    if (folder / _PLAN).is_file():
        _undo(folder, *_read_plan(folder))
        (folder / _PLAN).unlink()
    shutil.rmtree(folder / SCRATCH, ignore_errors=True)


def _read_plan(folder: Path) -> tuple[list[str], dict[str, str]]:
    with suppress(ValueError, KeyError, TypeError):
        plan = json.loads((folder / _PLAN).read_bytes())
        if all(map(is_inside, [*plan["old"], *plan["new"]])):
            return list(plan["old"]), dict(plan["new"])
    raise ProblemError(f"{folder / _PLAN}: damaged; the run before an interrupted save is in {folder / _OLD}")


def _undo(folder: Path, old: list[str], new: dict[str, str]) -> None:
    moved_out = [name for name in old if (folder / _OLD / name).exists()]
    in_place = set(old) - set(moved_out)
    for name in sorted(new.keys() - in_place, key=_is_record, reverse=True):
        if digest(folder / name) == new[name]:
            (folder / name).unlink()
    for name in sorted(moved_out, key=_is_record):
        if os.path.lexists(folder / name):
            raise refusal(folder / name, "changed since a save was interrupted")
        (folder / _OLD / name).rename(_with_parents(folder / name))
    _remove_empty_folders(folder, new)


def _is_record(name: str) -> bool:
    return name.endswith(".json")


def _with_parents(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _remove_empty_folders(folder: Path, names: Iterable[str]) -> None:
    for inner in sorted({parent for name in names for parent in PurePath(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # it holds other files
            (folder / inner).rmdir()
