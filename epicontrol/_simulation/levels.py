"""Whether a policy keeps to the levels of its controls, their `dwell` and their `max_changes`."""

from collections.abc import Iterator

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.schedule import midpoints
from epicontrol._problem.evaluate import to_number
from epicontrol._simulation.policy import Policy

_SAMPLES = 5  # of each piece
_ROUNDING = 1e-9  # of the levels' size, and of the horizon


def broken_rules(model: Model, policy: Policy) -> list[str]:
    """A warning for each. A control that stays off is no policy, and breaks nothing."""
    return [
        f"control '{name}' {fault}"
        for place, (name, control) in enumerate(model.equations.controls.items())
        if control.levels
        for fault in _faults(model, policy, place)
    ]


def _faults(model: Model, policy: Policy, place: int) -> Iterator[str]:
    control, known = model.equations.controls[model.controls[place]], model.equations.values
    edges, window = model.schedule.edges(policy.end, policy.edges), model.schedule.windows[place]
    times = np.linspace(edges[:-1], edges[1:], _SAMPLES, axis=1).ravel()
    values = policy.at(times, policy.piece_at(midpoints(edges)).repeat(_SAMPLES))[:, place]
    if (values == model.off[place]).all():
        return
    levels = np.array([to_number(level, known) for level in control.levels])
    nearest = levels[np.abs(values[:, None] - levels).argmin(axis=1)]
    if (is_between := np.abs(values - nearest) > _ROUNDING * np.abs(levels).max()).any():
        yield f"is {values[is_between][0]:g} at t = {times[is_between][0]:g}, which is none of its levels"
        return
    is_free = control.initial is None and window.start == 0  # then the first stay begins at 0, with no change
    before = np.nan if is_free else to_number(control.initial or control.off, known)
    is_begun = midpoints(edges).repeat(_SAMPLES) > window.start
    starts = times[is_begun][np.diff(nearest[is_begun], prepend=before) != 0]
    if control.dwell and (is_short := np.diff(starts) < to_number(control.dwell, known) - _ROUNDING * policy.end).any():
        stay = is_short.argmax()
        yield f"keeps a level for only {np.diff(starts)[stay]:g} from t = {starts[stay]:g}, less than its dwell"
    if control.max_changes and (changes := len(starts) - is_free) > to_number(control.max_changes, known):
        yield f"changes level {changes} times, which is more than its max_changes"
