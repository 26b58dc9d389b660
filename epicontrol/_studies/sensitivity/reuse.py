"""When a model that was compiled for one set of parameter values serves for another."""

from collections.abc import Sequence

import numpy as np

from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import Node, names_in, walk
from epicontrol._problem.rewriting import dependents, expressions_of, settings_of

# A value is the compiled one plus a shift. Within this factor, that sum loses no digit that matters.
_FARTHEST = 100


def can_reuse(equations: Equations, free: Sequence[str]) -> bool:
    """Not if the free parameters may move a jump, a pulse or a bound: compiling finds those from the numbers."""
    moved = dependents(free, equations.parameters)
    settings = [*equations.horizon, *(node for control in equations.controls.values() for node in settings_of(control))]
    return not (
        equations.events
        or any(moved.intersection(names_in(node)) for node in settings)
        or any(_is_timed(part, equations) for tree in expressions_of(equations) for part in walk(tree))
    )


def _is_timed(node: Node, equations: Equations) -> bool:
    if node.op == "name":
        return node.value[0] == "t" or node.value[0] in equations.series
    return node.op in ("delay", "change") or (node.op == "final" and len(node.args) > 1)


def shift_between(compiled: Equations, wanted: Equations, free: Sequence[str]) -> Array | None:
    """None if a value is far off, changes its sign or vanishes, or if more than the free parameters has changed."""
    old, new = (np.array([own.values[name] for name in compiled.values]) for own in (compiled, wanted))
    is_near = (np.sign(old) == np.sign(new)) & (abs(old) <= _FARTHEST * abs(new)) & (abs(new) <= _FARTHEST * abs(old))
    changed = {name for name, node in compiled.parameters.items() if node != wanted.parameters[name]}
    if not is_near.all() or changed.difference(free):
        return None
    return np.array([wanted.values[name] - compiled.values[name] for name in free])
