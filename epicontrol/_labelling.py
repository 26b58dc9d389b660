"""Tables for people: the problem's labels beside its names."""

from collections.abc import Collection

import pandas as pd

from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import caption, label_of, label_of_strategy
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._writing import with_index

_NAMES = ("state", "parameter", "control", "decision", "definition", "flow")
_DECISION = "decision: "  # begins a decision's row in the overview of a run


def labelled(table: pd.DataFrame, problem: Problem, columns: Collection[str] = ()) -> pd.DataFrame:
    """A copy with the index as a column, and then a column `label` if the first holds names that have labels.

    Its title tells whether it does: "state", "parameter", "control" and so on. `columns` are those of the other titles
    that are names. They are not guessed, since a term or a column such as `cost` may share its name with a parameter.
    """
    equations, table = equations_of(problem), with_index(table)
    labels = [_row_label(equations, table.columns[0], str(cell)) for cell in table.iloc[:, :1].to_numpy().ravel()]
    # Where a name is taken by another column, its own has a word in brackets.
    taken = {str(title).partition(" (")[0] for title in table if " (" in str(title)}
    table = table.rename(columns={name: caption(equations, name) for name in columns if name not in taken})
    if any(labels):
        # In an overview most rows have none, and a gap would part them from their values.
        table.insert(
            len(table.columns) if table.columns[0] == "quantity" else 1, "label", labels, allow_duplicates=True
        )
    return table


def _row_label(equations: Equations, title: str, cell: str) -> str:
    if title == "strategy":
        return label_of_strategy(equations, cell)
    if title == "quantity" and cell.startswith(_DECISION):
        return label_of(equations, cell.removeprefix(_DECISION))
    if title in _NAMES or (title == "equilibrium" and cell in equations.states):
        name = base_name(cell)
        is_entry = cell.replace(" ", "") == f"{name}[{','.join(equations.shapes.get(name, ()))}]"
        return label_of(equations, name if is_entry else cell)
    return ""
