"""What a Problem holds: its keys as checked data, their equations, and the edits that make its variants."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem.attachments import inline_files
from epicontrol._problem.data import as_data
from epicontrol._problem.expand import check_parameters, expand
from epicontrol._problem.groups import Key, base_name, elements, parse_key
from epicontrol._problem.labels import read_labels, still_valid
from epicontrol._problem.rewriting import expressions_of, interventions, parts_of
from epicontrol._problem.schema import FORMAT, Schema, validated
from epicontrol._text import plain

# Evaluating every parameter in every scenario takes their product in time. Past this many entries, a second's work,
# a scenario's values are checked when it is used.
_CHECKED_AT_ONCE = 30_000


class Contents:
    """Errors begin with `origin`, and data files are relative to `folder`."""

    def __init__(self, keys: Mapping[str, Any], origin: str, folder: Path) -> None:
        with located(origin):
            data: dict[str, Any] = as_data(keys)
            if (version := data.pop("format", FORMAT)) != FORMAT:
                raise ProblemError(f"format: this release reads format {FORMAT}, not {version!r}; upgrade epicontrol")
            inline_files(data, folder)
            self.data, self.origin, self.equations = data, origin, expand(validated(Schema, data))

    def changed(self, keys: Mapping[str, Any]) -> "Contents":
        return Contents({**self.data, **keys}, self.origin, Path())

    def replaced(self, keys: Mapping[str, Any]) -> "Contents":
        """As `changed`, but the labels that it inherits go with their names."""
        if "labels" in keys or not self.data.get("labels"):
            return self.changed(keys)
        contents = self.changed({**keys, "labels": None})
        if kept := still_valid(self.data["labels"], new := contents.equations):
            contents.data["labels"] = kept
            contents.equations = dataclasses.replace(new, labels=read_labels(kept, new.groups, new.shapes))
        return contents

    def check_scenarios(self) -> None:
        outline: dict[str, Any] = self.data | {"scenarios": {}}
        size = len(self.equations.shapes) + len(self.equations.values) + sum(map(len, self.equations.groups.values()))
        for place, (name, values) in enumerate(self.data.get("scenarios", {}).items()):
            with located(self.origin), located(f"scenarios.{name}"):
                if place * size > _CHECKED_AT_ONCE:
                    for text in values:
                        self.parameter_key(text)
                else:
                    check_parameters(validated(Schema, outline | {"parameters": self.overridden(values)}))

    def only_using(self, names: Sequence[str]) -> dict[str, Any]:
        """The tables of controls and decisions, with all other interventions pinned to their `off`."""
        known, kept = interventions(self.equations), set(map(plain, names))
        for name in names:
            if plain(name) not in known:
                raise unknown("control", name, known)
        tables: dict[str, Any] = {"controls": {}} | copy.deepcopy(
            {key: self.data[key] for key in ("controls", "decisions") if key in self.data}
        )
        for key, entry in (item for table in tables.values() for item in table.items()):
            if (name := base_name(plain(key)).strip()) in known and name not in kept:
                self._pin(entry)
        return tables

    def _pin(self, entry: dict[str, Any]) -> None:
        levels = entry.pop("levels", None)
        lowest = f"min({', '.join(map(str, [levels[0], *levels]))})" if levels else entry.get("min", 0)
        off = entry.get("off", lowest)
        entry.update(min=off, max=off, off=off)
        for key in ("dwell", "max_changes", "rise", "fall", "initial", *["hold"] * (not self._reads_steps)):
            entry.pop(key, None)

    @cached_property
    def _reads_steps(self) -> bool:
        """Whether a control may be read at one instant, for which it needs its `hold`."""
        finals = parts_of(expressions_of(self.equations), "final")
        return bool(self.equations.events) or any(len(part.args) > 1 for part in finals)

    @cached_property
    def _parameter_entries(self) -> dict[str, dict[str, Key]]:
        """For each parameter, the entries that give it or one of its elements."""
        entries: dict[str, dict[str, Key]] = {}
        for text in self.data.get("parameters", {}):
            key = parse_key(text, self.equations.groups)
            entries.setdefault(key.name, {})[text] = key
        return entries

    def parameter_key(self, text: str) -> Key:
        groups, values = self.equations.groups, self.equations.values
        key = parse_key(text, groups)
        if key.name in map(base_name, self.equations.decisions):
            raise ProblemError(
                f"'{text}' is a decision, not a parameter; a simulation takes its value among the controls, and to fix "
                "it elsewhere, move it to [parameters]"
            )
        if key.name not in self._parameter_entries:
            raise unknown("parameter", text, self._parameter_entries)
        if key.is_element and not all(name in values for name, _, _ in elements(key, groups)):
            raise unknown("parameter", text, values)
        return key

    def overridden(self, values: dict[str, Any]) -> dict[str, Any]:
        """The table of parameters with these values. A whole parameter takes the place of its elements' entries."""
        parameters = dict(self.data.get("parameters", {}))
        written: dict[str, dict[Key, str]] = {}
        for text, value in values.items():
            key = self.parameter_key(text)
            entries = self._parameter_entries[key.name]
            if key.name not in written:
                written[key.name] = {own: old for old, own in entries.items() if own.is_element}
            for replaced in [key] if key.is_element else list(written[key.name]):
                parameters.pop(written[key.name].pop(replaced, None), None)
            if key.is_element:
                parameters[text], written[key.name][key] = value, text
            else:
                parameters[next(old for old, own in entries.items() if not own.is_element)] = value
        inline_files({"parameters": parameters, "groups": self.equations.groups}, Path())
        return parameters
