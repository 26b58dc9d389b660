"""Knowing epicontrol's files where no manifest lists them: in folders of release 0.1.0, and a sweep's journal.

A record says which kind of run wrote the folder, and so which names are its own. With no digests, an edit shows
only in a file's date, a table's header or the problem's layout.
"""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from epicontrol._folder import names
from epicontrol._problem.writer import to_toml

_SAVE_SECONDS = 60  # the files of one save are at most this much younger than its record
_RECORDS = sorted({name for files in names.FILES.values() for name in files if name.endswith(".json")})
_HEADERS = {
    **dict.fromkeys(["states.csv", "controls.csv", "costates.csv", "data.csv", "fitted.csv"], b"time"),
    "terms.csv": b"term,value",
    "sensitivities.csv": b"parameter,sensitivity",
}
_JOURNAL_HEADER = re.compile(rb'\{"format": 1, "problem": "[0-9a-f]{64}"\}\r?\n')


def unlisted_files(folder: Path) -> dict[str, bool]:
    """The files that the folder's records account for, and whether each looks as it was written."""
    paths = [folder / name for name in (*_RECORDS, "reproduction.json", names.COMMAND)]
    records = {path: record for path in paths if (record := _record(path))}
    if not records:
        return {}
    latest = max(path.stat().st_mtime for path in records) + _SAVE_SECONDS
    written = {name for record in records.values() for name in _files_of(record)}
    found = {name: _looks_unchanged(folder / name, latest) for name in sorted(written) if (folder / name).exists()}
    for inner in names.scenario_folders(_scenarios(records.get(folder / "comparison.json", {}))):
        found |= {f"{inner}/{name}": is_same for name, is_same in unlisted_files(folder / inner).items()}
    return found


def is_journal(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_JOURNAL_HEADER.fullmatch(file.readline(200)))


def holds_only_cells(journal: Path) -> bool:
    """An interruption may have cut a line short, so only its beginning can be judged."""
    with journal.open("rb") as file:
        file.readline()
        return all(b'["['.startswith(line.rstrip()[:3]) for line in file)


def _record(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else {}
        return dict(content) if "epicontrol" in content["versions"] and isinstance(content["kind"], str) else {}
    except (ValueError, KeyError, TypeError, RecursionError):
        return {}


def _files_of(record: dict[str, Any]) -> list[str]:
    kind = record["kind"]
    if kind == "command":  # a portrait has no other record
        return [names.COMMAND, *names.FILES["portrait"] * (record.get("arguments", [])[:1] == ["portrait"])]
    if kind == "reproduction":
        tables = {f"{key}.csv" for key in record.keys() - {"format", "versions", "kind", "notes"}}
        papers = names.PAPER_FILES.values()
        return next((files for files in papers if tables == {name for name in files if name.endswith(".csv")}), [])
    if kind == "pareto":
        return [*names.FILES[kind], *names.point_files(len(record.get("table", [])))]
    if kind == "fit" and not all(row.get("identified") for row in record.get("table", [])):
        return [name for name in names.FILES[kind] if name != "samples.csv"]
    return names.FILES.get(kind, [])


def _scenarios(comparison: dict[str, Any]) -> list[str]:
    return [str(row.get("scenario")) for row in comparison.get("table", [])]


def _looks_unchanged(path: Path, latest: float) -> bool:
    if path.is_symlink() or not path.is_file() or path.stat().st_mtime > latest:
        return False
    if path.name == names.PROBLEM:
        return _has_saved_layout(path)
    with path.open("rb") as file:
        return file.read(100).startswith(_HEADERS.get(path.name, b""))


def _has_saved_layout(problem: Path) -> bool:
    try:
        text = problem.read_text("utf-8")
        data = tomllib.loads(text)
        return text.startswith("format = 1\n") and (text == tomli_w.dumps(data) or text == to_toml(data))
    except (ValueError, RecursionError):
        return False
