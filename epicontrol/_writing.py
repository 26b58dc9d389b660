"""Writing one file so that a failure leaves nothing half written, and tables as CSV."""

import csv
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epicontrol._errors import ProblemError
from epicontrol._handlers import is_from_signal_handler

if TYPE_CHECKING:
    import pandas as pd


class _WriteError(ProblemError):
    """The system refused to write; its own error is the cause."""


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """Turn the system's refusals into errors that name `folder`, also those from a scratch folder inside it."""
    try:
        yield
    except (OSError, _WriteError) as error:
        if is_from_signal_handler(error):
            raise
        cause = error.__cause__ if isinstance(error, _WriteError) else error
        raise _WriteError(f"{folder}: cannot write here: {getattr(cause, 'strerror', None) or cause}") from cause


def write_text(path: Path, text: str) -> None:
    """Write or replace the one file that the caller names."""
    draft = path.parent / f".epicontrol-{uuid.uuid4().hex}"
    with writing_in(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def as_csv(table: "pd.DataFrame") -> str:
    """CSV in which no text can run as a spreadsheet formula. A meaningful index becomes the first column."""
    table = with_index(table).rename(columns=_defused)
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "biufc":
            table.isetitem(place, table.iloc[:, place].map(_defused))
    return str(table.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_MINIMAL))


def with_index(table: "pd.DataFrame") -> "pd.DataFrame":
    """A copy with the index as columns, unless it is row numbers: whole numbers with no name."""
    index = table.index
    is_named = any(name not in (None, "") for name in index.names)
    is_numbering = not is_named and (index.empty or index.inferred_type == "integer")
    return table.copy() if is_numbering else table.reset_index(allow_duplicates=True)


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
