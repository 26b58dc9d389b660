"""What happens around a jump in time when a parameter moves it.

Several events may share one time, such as a control's start and a condition on t. A parameter that moves only some of
them draws them apart, and between them holds a regime that is found on neither side of the jump.
"""

from typing import NamedTuple

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import Window, midpoints

_STEP = 1e-7  # of the horizon: how far the fastest event is moved, to read off the regimes


class Regime(NamedTuple):
    """One stretch between events that are drawn apart. Times are from the jump, per unit of the parameter's change."""

    start: float
    stop: float
    constants: Array
    controls: Array  # from the side of the jump that belongs to this stretch
    is_open: Array

    @property
    def side(self) -> int:
        """What it takes the place of: 0 for the piece before the jump, 1 for the piece after."""
        return int(self.start >= 0)


def regimes(model: Model, time: float, change: Array, controls: Array) -> list[Regime]:
    """The stretches, in order, when the free parameters move along `change`. `controls` are those before and after."""
    schedule = model.schedule
    borders = np.unique(np.append(schedule.speeds_at(time) @ change, 0.0))
    if len(borders) == 1:
        return []
    length = _STEP * schedule.horizon
    step = length / np.abs(borders).max()
    moved, found = schedule.shifted(schedule.shift + step * change), []
    for start, stop, phase in zip(borders, borders[1:], time + step * midpoints(borders)):
        windows = [window.shifted(step * change) for window in schedule.windows]
        is_open = np.array([window.is_open(phase) for window in windows], bool)
        sides = [_side(*pair, phase, time, length) for pair in zip(schedule.windows, windows)]
        values = np.where(is_open, controls[sides, np.arange(len(sides))], model.off)
        found.append(Regime(start, stop, moved.constants(np.array([phase])), values, is_open))
    return found


def _side(window: Window, moved: Window, phase: float, time: float, length: float) -> int:
    """Whether a control that is open at `phase` has its value from before the jump (0) or from after it (1)."""
    around = time + length * np.array([-1, 1])
    is_open = window.is_open(around)
    if is_open[0] != is_open[1]:
        return int(is_open[1])
    if window.hold and np.ptp(periods := window.period(around)):
        return int(moved.period(np.array(phase)) == periods[1])
    return int(phase > time)
