"""Printing and saving what a command found."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from epicontrol._errors import ProblemError, unknown


class Output:
    """Made before the work begins, so that a bad option costs no time."""

    def __init__(self, as_json: bool, form: str | None, folder: Path | None) -> None:
        self.as_json, self.form, self.folder = as_json, form, folder
        if form not in (None, "csv", "markdown", "latex"):
            raise unknown("format", form, ["csv", "markdown", "latex"])
        if as_json and form:
            raise ProblemError("give --json or --format, not both")
        if folder is not None:
            existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            if not existing.is_dir():
                raise ProblemError(f"--out: {existing} is a file, not a folder")

    def result(self, result: Any, tables: Mapping[str, Any] | None = None, notes: Sequence[str] = ()) -> None:
        """Save and print a result object."""
        self.save(result.save)
        self.show(result._summary(), tables or {result.problem.title: result.table}, notes)

    def save(self, write: Callable[[Path], None]) -> None:
        if self.folder is None:
            return
        from epicontrol._simulation import record
        from epicontrol._writing import staged

        use_file_backend()
        with staged(self.folder) as scratch:
            write(scratch)
            record.write(scratch / "command.json", {"kind": "command", "arguments": sys.argv[1:]})

    def show(self, document: Any, tables: Mapping[str, Any], notes: Sequence[str] = ()) -> None:
        from epicontrol._export import FORMATS
        from epicontrol._simulation.record import to_json

        if self.as_json:
            print(to_json(document))
        elif self.form:
            print("\n".join(FORMATS[self.form](table) for table in tables.values()), end="")
        else:
            width = min(shutil.get_terminal_size().columns, 110)
            blocks = [f"{caption}\n{_as_text(table)}".strip("\n") for caption, table in tables.items()]
            print("\n\n".join(blocks + ["\n".join(textwrap.fill(note, width) for note in notes)] * bool(notes)))


def use_file_backend() -> None:
    import matplotlib

    matplotlib.use("agg")


def _as_text(table: Any) -> str:
    """Aligned columns, without the empty ones. No cell is ever cut short."""
    from epicontrol._export import as_cells

    cells, numeric = as_cells(table)
    columns = []
    for place, right in enumerate(numeric):
        if any(texts := list(cells.iloc[:, place])):
            width = max(map(len, [cells.columns[place], *texts]))
            columns.append(
                [
                    text.rjust(width) if right else text.ljust(width)
                    for text in (cells.columns[place], "-" * width, *texts)
                ]
            )
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns))


@contextmanager
def spinner() -> Iterator[Callable[[str], None] | None]:
    """A line on a terminal that shows what the solver is doing."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(file=sys.stderr).status("solving") as status:
        yield lambda message: status.update(Text(message))
