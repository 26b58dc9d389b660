"""Whether the equations are continuous where a run crosses a condition on states or controls."""

import numpy as np

from epicontrol._model.pointwise import Array, Compiled, Points, column, involves, used_by
from epicontrol._simulation.run import Run

_HALVINGS = 60  # of the way between two samples, after which the two sides differ only by rounding
_JUMP = 1e-7  # of a value's largest on the run: a smaller step is rounding, or a root's steep start


def crosses_a_jump(run: Run) -> bool:
    model = run.model
    conditions = model.compile(model.state_conditions)
    branches = conditions(*run.samples)[0]
    is_changed = branches[:-1] != branches[1:]
    if model.impulses and not used_by(model.impulses.after, model.u).any():  # a state that events use as a switch
        is_changed &= (np.diff(run.times) > 0)[:, None] | (run.samples.x[:-1] == run.samples.x[1:]).all(
            axis=1, keepdims=True
        )
    samples, changed = np.nonzero(is_changed)
    if not samples.size:
        return False
    values = model.compile(column([model.rate, model.integrands, model.finals, model.path_and_peaks]))
    before, after = (values(*side)[0] for side in _sides(run, conditions, samples, changed))
    sizes = np.nan_to_num(np.abs(values(*run.samples)[0])).max(axis=0)
    return bool((np.abs(after - before) > _JUMP * sizes).any())


def _sides(run: Run, conditions: Compiled, samples: Array, changed: Array) -> tuple[Points, Points]:
    """The two sides of a condition's border, on the line from each of these samples to the next."""
    *moving, constants = run.samples
    is_lagged = involves(run.model.constants, run.model.lagged)

    def at(shares: Array) -> Points:
        t, x, u = ((1 - shares) * part[samples] + shares * part[samples + 1] for part in moving)
        return Points(t, x, u, constants[samples] + shares * is_lagged * (constants[samples + 1] - constants[samples]))

    def branch(shares: Array) -> Array:
        return np.take_along_axis(conditions(*at(shares))[0], changed[:, None], axis=1)

    low, high = np.zeros((len(samples), 1)), np.ones((len(samples), 1))
    first = branch(low)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = branch(middle) == first
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return at(low), at(high)
