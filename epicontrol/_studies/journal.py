"""A sweep's finished cells, from which it resumes."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from epicontrol._errors import ProblemError
from epicontrol._folder.names import JOURNAL
from epicontrol._folder.ownership import refusal
from epicontrol._folder.unlisted import is_journal
from epicontrol._problem.problem import Problem, data_of
from epicontrol._simulation import record
from epicontrol._studies.jobs import Outcome, Status
from epicontrol._writing import write_text, writing_in


class Journal:
    """The finished cells, also as one line each in a file if there is a folder. The file is only ever added to."""

    def __init__(self, folder: Path | None, problem: Problem, tolerance: float) -> None:
        self._cells: dict[str, Outcome[Any]] = {}
        self._path = folder and folder / JOURNAL
        if self._path is None:
            return
        # Events at one instant fire in the order written, which sorting the keys would lose.
        entries = {key: value for key, value in data_of(problem).items() if key != "labels"}
        identity = [entries, float(tolerance), *problem.events]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        header = json.dumps({"format": record.FORMAT, "problem": digest})
        if os.path.lexists(self._path):
            with writing_in(self._path.parent):
                self._resume(self._path, header)
        else:
            write_text(self._path, header + "\n")

    def get(self, cell: Any) -> Outcome[Any] | None:
        return self._cells.get(_key(cell)) if self._cells else None

    def add(self, cell: Any, outcome: Outcome[Any]) -> None:
        self._cells[_key(cell)] = outcome
        self._append(json.dumps([_key(cell), *outcome]))

    def _resume(self, path: Path, header: str) -> None:
        if not is_journal(path):
            raise refusal(path, "not written by epicontrol")
        first, *lines = path.read_text("utf-8", "replace").split("\n")
        if first != header:
            raise ProblemError(f"{path}: holds a sweep of another problem or tolerance; choose another folder")
        if lines[-1]:
            self._append("")  # ends a line that an interruption cut short
        for line in lines:
            try:
                key, status, value, reason = json.loads(line)
                if status != Status.FAILED:  # with more time it may succeed
                    self._cells[key] = Outcome(Status(status), value, reason)
            except (ValueError, TypeError):
                continue

    def _append(self, line: str) -> None:
        if self._path is not None:
            with writing_in(self._path.parent), self._path.open("a", encoding="utf-8") as file:
                file.write(line + "\n")


def _key(cell: Any) -> str:
    return json.dumps(cell, sort_keys=True)
