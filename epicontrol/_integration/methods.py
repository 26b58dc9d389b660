"""SciPy's integrators behind one result type."""

import itertools
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.integrate import _odepack, solve_ivp

from epicontrol._deadline import checkpoint
from epicontrol._model.pointwise import Array

Rate = Callable[[float, Array], Array]

_BDF_CALLS = 200_000  # some seconds; a model that needs more is stuck at a singularity
_BDF_STEPS = 200  # at least, so that the point of a breakdown is found closely
_BDF_RTOL = 1e-10  # SciPy's BDF stalls on rounding below this
_BDF_ATOL = 1e-100  # its error norm squares the weights, which would overflow
_BLOWN_UP = 1e100  # a rate beyond any model's, but far from overflow


class Status(Enum):
    DONE = auto()
    STUCK = auto()  # too many steps, or no step that meets the tolerance
    NOT_FINITE = auto()


class Steps(NamedTuple):
    """How closely to integrate."""

    rtol: float | Array
    atol: float | Array
    longest: float = np.inf
    most: int = 20_000  # between two of the times asked for; LSODA only


class Course(NamedTuple):
    """`values` has a row for each of the times asked for, and means nothing unless the status is DONE."""

    status: Status
    values: Array
    last_tried: tuple[float, Array] | None = None  # the time and state of a failure, where the method tells

    @property
    def is_done(self) -> bool:
        return self.status is Status.DONE


def lsoda(rate: Rate, start: Array, times: Array, steps: Steps, jacobian: Rate | None = None) -> Course:
    """Adams' method, or BDF while the model is stiff. It never steps past the last time."""
    checkpoint()
    # The routine behind `odeint`, which gives its status only as a warning. Catching that would take a filter,
    # and filters belong to the whole process.
    values, code = _odepack.odeint(
        rate,
        np.array(start, float),
        np.array(times, float),
        Dfun=jacobian,
        rtol=steps.rtol,
        atol=steps.atol,
        tcrit=np.array(times[-1:], float),
        hmax=steps.longest if np.isfinite(steps.longest) else 0.0,
        mxstep=steps.most,
        tfirst=1,
    )
    return Course(Status.STUCK, values) if code < 0 else _finite(values)


class _Abandoned(Exception):
    pass


def bdf(rate: Rate, start: Array, times: Array, steps: Steps, jacobian: Rate) -> Course:
    """Implicit throughout: slow, but LSODA can overlook stiffness. If this fails too, it shows where."""
    last, calls = (float(times[0]), start), itertools.count()

    def watched(t: float, y: Array) -> Array:
        nonlocal last
        checkpoint()
        value, last = rate(t, y).copy(), (t, y.copy())
        if not (np.abs(value) < _BLOWN_UP).all():
            raise _Abandoned(Status.NOT_FINITE)
        if next(calls) > _BDF_CALLS:
            raise _Abandoned(Status.STUCK)
        return value

    options = {
        "rtol": np.maximum(steps.rtol, _BDF_RTOL),
        "atol": np.maximum(steps.atol, _BDF_ATOL),
        "max_step": min(steps.longest, (times[-1] - times[0]) / _BDF_STEPS),
    }
    try:
        with np.errstate(all="ignore"):
            result = solve_ivp(watched, times[[0, -1]], start, "BDF", times, jac=jacobian, **options)
    except _Abandoned as stop:
        return Course(stop.args[0], start[None], last)
    return Course(Status.DONE, result.y.T) if result.success else Course(Status.STUCK, start[None], last)


def runge_kutta(rate: Rate, start: Array, times: Array, steps: Steps) -> Course:
    """Explicit and of order 8, for a system too large to hold its Jacobian."""
    options = {"rtol": steps.rtol, "atol": steps.atol, "max_step": steps.longest}
    with np.errstate(invalid="ignore"):  # its error estimate is 0 / 0 where the rates all but underflow
        result = solve_ivp(rate, times[[0, -1]], start, "DOP853", times, **options)
    return _finite(result.y.T) if result.success else Course(Status.STUCK, start[None])


def _finite(values: Array) -> Course:
    return Course(Status.DONE if np.isfinite(values).all() else Status.NOT_FINITE, values)
