"""The parameters that set a time, such as that of a lockdown, and the values that spread it over the data."""

import numpy as np

from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import COMPARISONS, Node, names_in, reference, walk
from epicontrol._problem.rewriting import dependents, expressions_of, with_values

_MOST_TIMES = 24  # of a scan; a descent from the best of them covers the rest of the way
_STEP = 1e-3  # relative, of the difference that shows how a parameter moves the time
_TIME = reference("t")


def scans_of(equations: Equations, given: list[Node], names: list[str], times: Array) -> dict[int, Array]:
    """By the place of each such parameter, the values that put its time between those of the data.

    `given` are the expressions of the controls.
    """
    edges = np.union1d(0.0, times)
    between = (edges[:-1] + edges[1:]) / 2
    wanted = between[np.unique(np.linspace(0, len(between) - 1, _MOST_TIMES).round().astype(int))]
    gaps, found = _gaps(equations, given), {}
    for place, name in enumerate(names):
        moved = dependents([name], equations.parameters)
        for gap in (gap for gap in gaps if moved.intersection(names_in(gap))):
            if (values := _roots(equations, gap, name, wanted)).size:
                found[place] = values
                break
    return found


def _gaps(equations: Equations, given: list[Node]) -> list[Node]:
    """Expressions of time and parameters that are zero when something changes, suddenly or as tanh(t - tc) does."""
    events, controls = equations.events.values(), equations.controls.values()
    moments = [time for event in events for time in (*event.at, event.start, event.stop)]
    moments += [time for control in controls for time in (control.start, control.stop)]
    gaps = [Node("chain", (_TIME, time), ("-",)) for time in moments if time]
    for part in (part for tree in (*expressions_of(equations), *given) for part in walk(tree)):
        if part.op in COMPARISONS:
            gaps.append(Node("chain", part.args, ("-",)))
        elif part.op == "chain" and set(part.value) & {"+", "-"} and _TIME in part.args:
            gaps.append(part)
    return [gap for gap in dict.fromkeys(gaps) if set(names_in(gap)) - equations.values.keys() == {"t"}]


def _roots(equations: Equations, gap: Node, name: str, times: Array) -> Array:
    """The values of a parameter at which the gap, taken as linear in it, closes at these times."""
    value = equations.values[name]
    step = _STEP * (abs(value) or 1.0)
    try:
        here, there = (
            np.array([to_number(gap, {**values, "t": time}) for time in times])
            for values in (equations.values, with_values(equations, {name: value + step}).values)
        )
    except ProblemError:
        return np.empty(0)
    return np.unique((value - step * here / (there - here))[there != here])
