"""A report stands alone, with no manifest beside it, so it carries its own digest."""

import hashlib
import os
import re
from pathlib import Path

from epicontrol._folder.ownership import refusal
from epicontrol._writing import writing_in

_SEAL = re.compile(r'<meta name="generator" content="epicontrol, sha256 (\w+)">\n')
_START = '<!doctype html>\n<html lang="en">\n<head>\n'
_UNSEALED_END = re.compile(r'</details>\n<p class="note">epicontrol 0\.1\.0, python [^<]*</p>\n</body>\n</html>\Z')


def sealed(page: str) -> str:
    page = page.replace("\r\n", "\n").replace("\r", "\n")  # as it will read back
    return page.replace(_START, f'{_START}<meta name="generator" content="epicontrol, sha256 {_digest(page)}">\n', 1)


def require_replaceable(path: Path) -> None:
    """Refuse to write over anything but a report that is as epicontrol wrote it."""
    if not os.path.lexists(path):
        return
    with writing_in(path.parent):
        page = path.read_text("utf-8", "replace") if path.is_file() and not path.is_symlink() else ""
    if seal := _SEAL.search(page):
        if seal[1] != _digest(page.replace(seal[0], "", 1)):
            raise refusal(path, "changed since epicontrol wrote it")
    elif not (page.startswith(_START) and _UNSEALED_END.search(page)):  # release 0.1.0 wrote no digest
        raise refusal(path, "not written by epicontrol")


def _digest(page: str) -> str:
    return hashlib.sha256(page.encode()).hexdigest()
