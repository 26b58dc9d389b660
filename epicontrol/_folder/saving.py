"""Saving a run into a folder: whole, or not at all."""

import os
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from epicontrol._folder.exchange import NEW, SCRATCH, exchange, tidy_up
from epicontrol._folder.manifest import write_manifest
from epicontrol._folder.ownership import replaceable
from epicontrol._writing import writing_in


@contextmanager
def staged(folder: Path, keep: Collection[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files then take the place of the run in `folder`, but for those in `keep`."""
    with writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            tidy_up(folder)
            try:
                (folder / NEW).mkdir(parents=True)
                yield folder / NEW
                new = write_manifest(folder / NEW)
                exchange(folder, replaceable(folder, new, keep), new)
            finally:
                tidy_up(folder)


def require_room(folder: Path, names: Iterable[str], keep: Collection[str] = ()) -> list[str]:
    """Raise now what saving these files would raise after the work. Returns the files that would go."""
    recover(folder)
    with writing_in(folder):
        return replaceable(folder, names, keep)


def recover(folder: Path) -> None:
    """Wait for a save that is under way, or put back the run from before one that was killed."""
    with writing_in(folder):
        if (folder / SCRATCH).exists() and os.access(folder, os.W_OK):
            with _locked(folder):
                tidy_up(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One save at a time. The lock ends with its process, so a scratch folder found under it is a dead one's."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
