"""Printing and saving what a command found."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epicontrol._errors import ProblemError, unknown
from epicontrol._folder.names import COMMAND, FILES, PROBLEM, policy_files
from epicontrol._results import named_columns, overview_of, summary_of

if TYPE_CHECKING:
    from epicontrol._problem.problem import Problem


class Output:
    """Made before the work begins, so that a bad option costs no time."""

    def __init__(self, as_json: bool, form: str | None, folder: Path | None) -> None:
        self.as_json, self.form, self.folder = as_json, form, folder
        self._problem: Problem | None = None
        if form not in (None, "csv", "markdown", "latex"):
            raise unknown("format", form, ["csv", "markdown", "latex"])
        if as_json and form:
            raise ProblemError("give --json or --format, not both")
        if folder is not None:
            existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            if not existing.is_dir():
                raise ProblemError(f"--out: {existing} is a file, not a folder")

    def expect(
        self,
        files: Iterable[str],
        source: str = "",
        problem: "Problem | None" = None,
        inputs: Iterable[Path | None] = (),
        keep: Collection[str] = (),
    ) -> None:
        """Refuse before the work if writing `files` would cost a user's file, or one that this command reads.

        `inputs` are data files and saved policies. `source` may be replaced, but only by the same `problem`.
        The tables that follow show the labels of `problem`.
        """
        self._problem = problem
        if self.folder is None:
            return
        from epicontrol._folder.ownership import refusal
        from epicontrol._folder.saving import require_room
        from epicontrol._problem.files import find, load

        going = require_room(self.folder, [*files, COMMAND], keep)
        read = {(path / "result.json" if path.is_dir() else path).resolve() for path in inputs if path}
        for path in (self.folder / name for name in going):
            is_source = bool(source) and path.resolve() == find(source).resolve()
            is_rewritten = is_source and path == self.folder / PROBLEM and load(path) == problem
            if path.resolve() in read or (is_source and not is_rewritten):
                raise refusal(path, "an input of this command")

    def result(self, result: Any, tables: Mapping[str, Any] | None = None, notes: Sequence[str] = ()) -> None:
        """Save and print a result object."""
        self.save(result.save)
        self._problem = result.problem
        self.show(summary_of(result), tables or {result.problem.title: result.table}, notes, named_columns(result))

    def overview(self, run: Any) -> tuple[dict[str, Any], list[str]]:
        """The first tables of a run, and the notes that go with them."""
        from epicontrol._export import firing_table
        from epicontrol._simulation.trajectory import apart_from_sentences

        table, notes = (overview_of(run), []) if self.form else apart_from_sentences(overview_of(run))
        return {run.problem.title: table} | ({"Events": firing_table(run.events)} if len(run.events) else {}), notes

    def save(self, write: Callable[[Path], None]) -> None:
        if self.folder is None:
            return
        from epicontrol._folder.saving import staged
        from epicontrol._simulation import record

        use_file_backend()
        with staged(self.folder) as scratch:
            write(scratch)
            record.write(scratch / COMMAND, {"kind": "command", "arguments": sys.argv[1:]})

    def show(
        self, document: Any, tables: Mapping[str, Any], notes: Sequence[str] = (), named: Collection[str] = ()
    ) -> None:
        """`named` are the titles of columns that are names of the problem."""
        from epicontrol._export import formatted
        from epicontrol._labelling import labelled
        from epicontrol._simulation.record import to_json

        if self.as_json:
            print(to_json(document))
        elif self.form:
            print("\n".join(formatted(table, self.form, self._problem, named) for table in tables.values()), end="")
        else:
            if self._problem is not None:
                tables = {caption: labelled(table, self._problem, named) for caption, table in tables.items()}
            width = min(shutil.get_terminal_size().columns, 110)
            blocks = [f"{caption}\n{_as_text(table)}".strip("\n") for caption, table in tables.items()]
            print("\n\n".join(blocks + ["\n".join(textwrap.fill(note, width) for note in notes)] * bool(notes)))


def run_files(kind: str, problem: "Problem") -> list[str]:
    return [*FILES[kind], *policy_files(bool(problem.decisions), bool(problem.events))]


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
