"""Writing files so that a failure leaves nothing half written."""

import csv
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epicontrol._errors import ProblemError

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` once all of them are written."""
    scratch = folder / f".writing-{uuid.uuid4().hex}"
    try:
        scratch.mkdir(parents=True)
        yield scratch
        for path in sorted(scratch.rglob("*")):
            target = folder / path.relative_to(scratch)
            if path.is_dir():
                target.mkdir(exist_ok=True)
            else:
                path.replace(target)
    except OSError as error:
        raise ProblemError(f"{folder}: cannot write here: {error.strerror}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8")


def as_csv(table: "pd.DataFrame") -> str:
    """CSV in which no text can run as a spreadsheet formula. A named index becomes the first column."""
    table = with_index(table).rename(columns=_defused)
    text = table.select_dtypes(exclude=["number", "bool"]).columns
    table[text] = table[text].map(_defused)
    return str(table.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_MINIMAL))


def with_index(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.reset_index(allow_duplicates=True) if any(table.index.names) else table.copy()


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def file_name(label: str) -> str:
    """A user's label as part of a file name."""
    return re.sub(r"[^\w+-]+", "_", label)[:60] or "_"
