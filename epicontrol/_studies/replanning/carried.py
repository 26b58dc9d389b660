"""A control part of the way through a run: where its window and periods now lie, and what binds it from before."""

import math
from typing import NamedTuple

import numpy as np

from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Control, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import Node, number
from epicontrol._simulation.policy import Policy

SAME_TIME = 1e-9  # of the horizon, or of a period: times this close differ by rounding
_SAME_VALUE = 1e-9  # of a control's range: a value this close to a bound is on it


class Carried(NamedTuple):
    """Times count from the start of the plan. Until `release` the control keeps its `value`, whatever is planned."""

    control: Control
    release: float = 0.0
    value: float = 0.0
    change: float = 0.0  # change(u) in the period that is under way
    period_end: float = 0.0


def carried(equations: Equations, name: str, past: Policy | None, end: float, is_priced: bool) -> Carried:
    """For the plan from the end of `past` until `end`."""
    control, now = equations.controls[name], past.end if past else 0.0
    horizon = to_number(equations.horizon[1], equations.values)
    start, stop = max(_setting(equations, control.start, 0), 0), _setting(equations, control.stop, math.inf)
    gap, has_memory = SAME_TIME * horizon, bool(control.rise or control.fall or is_priced)
    changes_left = _setting(equations, control.max_changes, 0)
    if past and start < now - gap < stop - 2 * gap:
        place = list(equations.controls).index(name)
        value = _last_value(past, place)
        found = Carried(control._replace(initial=number(value)) if has_memory or control.levels else control, 0, value)
        if control.hold:
            found, changes = _held(equations, found, past, place, start)
            changes_left -= changes
        start = now + found.release
    elif past and control.levels and not control.initial and abs(start - now) <= gap:
        # Leaving `off` is a change, which a plan that starts here would not know.
        found = Carried(control if has_memory else control._replace(initial=control.off))
        changes_left -= has_memory
    else:
        found = Carried(control)
    changes_left -= end - gap <= stop < horizon - gap  # one is kept for a return to `off` that is not yet in sight
    placed = _placed(found.control, start - now, stop - now, end - now, changes_left)
    return found._replace(control=placed, release=min(found.release, stop - now))


def _setting(equations: Equations, node: Node | None, default: float) -> float:
    return to_number(node, equations.values) if node else default


def _last_value(past: Policy, place: int) -> float:
    value, low, high = past.at(past.edges[-1:])[0, place], past.lower[place], past.upper[place]
    near = _SAME_VALUE * (high - low) if np.isfinite(high - low) else 0.0
    return float(low if value - low <= near else high if high - value <= near else value)


def _held(equations: Equations, found: Carried, past: Policy, place: int, start: float) -> tuple[Carried, int]:
    """It finishes its period, and its stay at a level. Also how often it has changed."""
    control, now = list(equations.controls.values())[place], past.end
    hold = _setting(equations, control.hold, 0)
    starts = start + hold * np.arange(math.ceil((now - start) / hold - SAME_TIME))
    values = past.at((starts + np.minimum(starts + hold, now)) / 2)[:, place]
    steps = np.diff(values, prepend=_setting(equations, control.initial, values[0]))
    is_new = _is_new(steps, values)
    is_new[0] |= not control.initial and start > 0 and values[0] != _setting(equations, control.off, 0)
    stays = starts[is_new] if control.initial or start > 0 else np.append(start, starts[is_new])
    release = starts[-1] + hold
    if control.dwell and stays.size:
        release = max(release, stays[-1] + hold * math.ceil(_setting(equations, control.dwell, 0) / hold - SAME_TIME))
    release, period_end = (
        time - now if time - now > SAME_TIME * hold else 0.0 for time in (release, starts[-1] + hold)
    )
    return found._replace(release=release, change=steps[-1] / hold, period_end=period_end), int(is_new.sum())


def _is_new(steps: Array, values: Array) -> Array:
    return np.asarray(np.abs(steps) > _SAME_VALUE * np.abs(values).max())


def _placed(control: Control, start: float, stop: float, length: float, changes_left: float) -> Control:
    """With its window in the plan's time. If none of that lies within the plan, there is nothing to choose."""
    gap = SAME_TIME * length
    if max(start, 0) >= min(stop, length) - gap:
        return Control(control.off, control.off, control.off, number(length), None, None, control.label)
    return control._replace(
        start=number(start) if start > gap else None,
        stop=number(stop) if stop < length - gap else None,
        max_changes=control.max_changes and number(max(changes_left, 0)),
    )
