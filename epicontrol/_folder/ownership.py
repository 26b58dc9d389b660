"""Which files of a folder a new run may replace or remove."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path, PurePath

from epicontrol._errors import ProblemError
from epicontrol._folder.manifest import digest, read_manifest
from epicontrol._folder.names import JOURNAL, MANIFEST
from epicontrol._folder.unlisted import holds_only_cells, is_journal, unlisted_files


def replaceable(folder: Path, new: Iterable[str], keep: Collection[str] = ()) -> list[str]:
    """The earlier run's files, but for `keep`. Raises if one was changed, or another file is in the way of `new`."""
    earlier = {name: is_same for name, is_same in _earlier_run(folder).items() if name not in keep}
    for name, is_same in earlier.items():
        if not is_same:
            raise refusal(folder / name, "changed since epicontrol wrote it")
    for name in [*earlier, *new]:
        for parent in (folder / part for part in PurePath(name).parents[:-1]):
            if parent.is_symlink() or parent.is_file():
                raise refusal(parent, "not written by epicontrol")
        if name not in earlier and os.path.lexists(folder / name):
            raise refusal(folder / name, "not written by epicontrol")
    return list(earlier)


def refusal(path: Path, cause: str) -> ProblemError:
    return ProblemError(f"{path}: {cause}, and this run would replace it; move it away, or write somewhere else")


def _earlier_run(folder: Path) -> dict[str, bool]:
    """Each file that is left of it, and whether that is as it was written."""
    if (folder / MANIFEST).is_file():
        listed = read_manifest(folder)
        files = {name: digest(folder / name) == listed[name] for name in listed if os.path.lexists(folder / name)}
        files[MANIFEST] = True
    else:
        files = unlisted_files(folder)
    if is_journal(folder / JOURNAL):  # it grows between saves, so no manifest lists it
        files[JOURNAL] = holds_only_cells(folder / JOURNAL)
    return files
