"""What an expression depends on, by names without groups."""

from collections import defaultdict
from collections.abc import Iterable

from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name, element_name
from epicontrol._problem.parser import Node, names_in, walk
from epicontrol._problem.rewriting import settings_of


class Dependence:
    """Which of some names an expression depends on, also through parameters, definitions and a control's settings."""

    def __init__(self, equations: Equations, names: Iterable[str]) -> None:
        self.names = list(names)
        self.found: dict[str, set[str]] = defaultdict(set, {name: {name} for name in self.names})
        settings = {name: Node("max", tuple(settings_of(control))) for name, control in equations.controls.items()}
        for name, node in (equations.parameters | settings | equations.definitions).items() if self.names else ():
            used = {base_name(name)}.intersection(self.names).union(*map(self._behind, set(names_in(node))))
            self.found[name] |= used
            self.found[base_name(name)] |= used

    def _behind(self, name: str) -> set[str]:
        return self.found[name if name in self.found else base_name(name)]

    def of(self, *trees: Node) -> list[str]:
        parts = (part.value for each in trees for part in walk(each) if part.op == "name")
        written = (element_name(name, tuple(index.strip('"') for index in indices)) for name, *indices in parts)
        used = set[str]().union(*map(self._behind, written))
        return [name for name in self.names if name in used]
