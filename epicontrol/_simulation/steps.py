"""Whether a policy keeps to the limits on how fast its controls change."""

from collections.abc import Iterator

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import Window, midpoints
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.rewriting import expressions_of, parts_of
from epicontrol._simulation.policy import Policy

_SAMPLES = 17  # of each piece
_ALLOWED = 1e-4  # of a control's size: a solution, or a table of it, is far closer to its limits than this


def broken_limits(model: Model, policy: Policy) -> list[str]:
    """A warning for each. A control that stays off is no policy, and breaks nothing."""
    return [
        message
        for place, control in enumerate(model.equations.controls.values())
        if control.rise or control.fall or control.initial
        for message in _broken_by(model, policy, place)
    ]


def _broken_by(model: Model, policy: Policy, place: int) -> Iterator[str]:
    name, window, equations = model.controls[place], model.schedule.windows[place], model.equations
    control = equations.controls[name]
    times, values = _course(model, policy, place, window)
    if (values == model.off[place]).all():
        return
    if control.initial:
        times, values = (
            np.append(times[0] - window.hold, times),
            np.append(to_number(control.initial, equations.values), values),
        )
    allowed = _ALLOWED * np.abs(values).max()
    for key, limit, sign in (("rise", control.rise, 1), ("fall", control.fall, -1)):
        if limit:
            rate = to_number(limit, equations.values)
            ahead = sign * values - rate * times  # within the limit, this never grows
            if (is_broken := ahead - np.minimum.accumulate(ahead) > allowed).any():
                time = times[is_broken.argmax()]
                yield f"control '{name}' {key}s faster than {key} = {rate:g} allows, at t = {time:.6g}"
    is_priced = any(part.args[0].value[0] == name for part in parts_of(expressions_of(equations), "change"))
    if is_priced and control.initial and not window.hold and abs(values[1] - values[0]) > allowed:
        yield f"control '{name}' jumps from its initial value {values[0]:g}, which change({name}) does not count"


def _course(model: Model, policy: Policy, place: int, window: Window) -> tuple[Array, Array]:
    """The times and values within the window. A held value stands at the start of its period."""
    edges = model.schedule.edges(policy.end, policy.edges)
    times = np.linspace(edges[:-1], edges[1:], _SAMPLES, axis=1).ravel()
    phases = np.repeat(midpoints(edges), _SAMPLES)
    values, is_open = policy.at(times, policy.piece_at(phases))[:, place], window.is_open(phases)
    times = window.start + window.period(phases) * window.hold if window.hold else times
    return times[is_open], values[is_open]
