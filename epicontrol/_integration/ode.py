"""A system of differential equations, integrated over one smooth piece of time.

A positive state is followed in relative terms however deep it falls, since it may grow again: a trough of 1e-76
decides when the next epidemic comes. Where no tolerance reaches that deep, its logarithm is integrated.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._deadline import checkpoint
from epicontrol._integration.logarithms import logarithmic_rate
from epicontrol._integration.methods import Course, Rate, Steps, bdf, lsoda
from epicontrol._model.pointwise import Array, Compiled, InPlace, column

_LEAST_ATOL = 1e-250  # leaves room above underflow for the products in a rate
_RESOLVED = 1e7  # times its absolute tolerance: a smaller value is not known to seven digits
_ATOL_SHARE = 1e-2  # of rtol times a value's size
_UNKNOWN_SIZE = 1e-40  # the absolute tolerance of an integral that has not begun to grow
_MOMENT = 1e-6  # of a piece: enough for an integrand that is a difference to rise above its rounding
_UNWATCHED = 1e300  # an absolute tolerance that turns error control off
_UNWATCHED_STEPS = 2000  # over the piece, in place of that control
_FIRST_TRY_STEPS = 12_000  # enough to follow a decay down to the least tolerance
_ROUGH_RTOL, _ROUGH_ATOL = 1e-6, 1e-9  # of a pass that only finds the sizes of the values
_ABSOLUTE_SHARES = 1e-3, 1e2  # of rtol times those sizes; a jump in a rate needs the second, as time has few digits
_LEAST_CHANGE = 1e-3  # of what a value's first rate would add over the piece: it counts as at least that large
_BDF_SHARE, _BDF_ATOL = 1e-6, 1e-100  # of rtol times the sizes, and the least that BDF can keep to
_RATE_SAMPLES = 33  # over the piece, to find a size for values that start at zero
_TINY, _CONTINUOUS = 1e-100, 1e-80  # a state this small changes no rate by more than that, unless it has a jump or root
_LOG_RTOL = 1e-3  # times rtol, since a logarithm's absolute error is the state's relative one
_LEAST_RTOL = 1e-13  # LSODA refuses to start near the rounding error


class Start(NamedTuple):
    values: Array
    logarithms: Array  # of the positive values, which may have underflowed to 0; minus infinity for others

    @classmethod
    def of(cls, values: Array) -> "Start":
        return cls(values, np.log(values, out=np.full(len(values), -np.inf), where=values > 0))


class Piece(NamedTuple):
    course: Course
    end: Start  # for the next piece
    regrew: bool = False  # whether a state came back from below the range of plain numbers


class Ode:
    """dy/dt = `rate`. The first entries of `y` are states, one for each entry of `keeps_sign`; then come integrals."""

    def __init__(self, time: ca.SX, y: ca.SX, settings: Sequence[ca.SX], rate: ca.SX, keeps_sign: Array) -> None:
        self._inputs, self._y, self._rate = [time, y, *settings], y, rate
        self._is_state = np.arange(y.numel()) < len(keeps_sign)
        self._keeps_sign = np.pad(keeps_sign, (0, y.numel() - len(keeps_sign)))
        self._plain = Compiled(self._inputs, [rate])

    @cached_property
    def _jacobian(self) -> tuple[Compiled, tuple[Array, Array]]:
        """Its entries that are not always zero, and their places."""
        matrix = ca.jacobian(self._rate, self._y)
        rows, columns = (np.array(places, int) for places in matrix.sparsity().get_triplet())
        return Compiled(self._inputs, [column(matrix.nonzeros())]), (rows, columns)

    @cached_property
    def _logarithmic(self) -> Compiled:
        time, y, *settings = self._inputs
        logged = ca.SX.sym("logged", y.numel())
        return Compiled([time, y, logged, *settings], [logarithmic_rate(y, self._rate, logged)])

    def advance(
        self, start: Start, times: Array, settings: Array, rtol: float, sizes: Array, longest: float = np.inf
    ) -> Piece:
        """The solution at `times`, which begin at 0. `sizes` are the largest magnitudes so far.

        A trough is noticed at those times only. Settings that are left out at the end are zero.
        """
        rate = _rate_of(self._plain, len(sizes), settings)
        change = self._first_change(rate, start.values, times[-1])
        steps = Steps(rtol, self._tolerances(start, change, sizes, rtol), longest, _FIRST_TRY_STEPS)
        jacobian = self._jacobian_at(settings)
        course = lsoda(rate, start.values, times, steps, jacobian)
        if not course.is_done:
            course, steps = self._second_try(rate, jacobian, start.values, times, steps, sizes)
        if not course.is_done:
            return Piece(course, start)
        return self._in_logarithms(start, times, settings, steps, course) or Piece(course, Start.of(course.values[-1]))

    def attempt(self, start: Array, times: Array, settings: Array, steps: Steps) -> Course:
        """One try with these tolerances, for a caller that would rather give up than wait."""
        return lsoda(_rate_of(self._plain, len(start), settings), start, times, steps, self._jacobian_at(settings))

    def _first_change(self, rate: Rate, start: Array, length: float) -> Array:
        """What the first rates would add over the piece. An integrand that starts at zero is read a moment later."""
        change = rate(length / 2, start) * length
        if (is_idle := ~self._is_state & (change == 0) & (start == 0)).any():
            change = np.where(is_idle, rate(length / 2, start + _MOMENT * change) * length, change)
        return np.abs(change)

    def _jacobian_at(self, settings: Array) -> Rate:
        def jacobian(t: float, y: Array) -> Array:
            checkpoint()
            function, places = self._jacobian
            entries = _rate_of(function, len(y), settings)(t, y)
            matrix = np.zeros((len(y), len(y)))
            # A root has an infinite slope at zero, but any finite matrix serves Newton's iteration.
            matrix[places] = np.where(np.isfinite(entries), entries, 0)
            return matrix

        return jacobian

    def _tolerances(self, start: Start, change: Array, sizes: Array, rtol: float) -> Array:
        states = start.values[self._is_state]
        smallest = np.abs(states[states != 0]).min(initial=1.0)
        atol = _ATOL_SHARE * rtol * np.maximum(sizes, _LEAST_CHANGE * np.nan_to_num(change, posinf=0))
        atol = np.where(atol > 0, atol, np.where(self._is_state, _ATOL_SHARE * rtol * smallest, _UNKNOWN_SIZE))
        return np.where(self._keeps_sign & (start.values != 0), _LEAST_ATOL, np.maximum(atol, _LEAST_ATOL))

    def _second_try(
        self, rate: Rate, jacobian: Rate, start: Array, times: Array, steps: Steps, sizes: Array
    ) -> tuple[Course, Steps]:
        """Give up relative accuracy, which is out of reach where a value sets off abruptly from zero."""
        changes = [np.abs(rate(t, start)) * times[-1] for t in np.linspace(0, times[-1], _RATE_SAMPLES)]
        scale = np.maximum(np.nan_to_num(np.max(changes, axis=0), posinf=0), sizes.max() + _TINY / _ROUGH_ATOL)
        rough = Steps(_ROUGH_RTOL, np.where(self._is_state, _ROUGH_ATOL * scale, _UNWATCHED), steps.longest)
        if (first_pass := lsoda(rate, start, times, rough, jacobian)).is_done:
            reached = steps.rtol * np.abs(first_pass.values).max(axis=0)
            steps, looser = (steps._replace(atol=np.maximum(steps.atol, share * reached)) for share in _ABSOLUTE_SHARES)
            # An integrand that hovers at zero is all rounding; then short steps stand in for its error control.
            unwatched = steps._replace(
                atol=np.where(self._is_state, steps.atol, _UNWATCHED), longest=times[-1] / _UNWATCHED_STEPS
            )
            for choice in (steps, looser, unwatched):
                if (course := lsoda(rate, start, times, choice, jacobian)).is_done:
                    return course, choice
        steps = steps._replace(atol=np.maximum(steps.atol, np.maximum(_BDF_SHARE * steps.rtol * sizes, _BDF_ATOL)))
        return bdf(rate, start, times, steps, jacobian), steps

    def _in_logarithms(self, start: Start, times: Array, settings: Array, steps: Steps, plain: Course) -> Piece | None:
        """The piece again, if `plain` lost sight of a positive state. None if it did not, or if that is truly zero."""
        lowest, floor = plain.values.min(axis=0), _RESOLVED * np.where(self._is_state, steps.atol, 0)
        lost = self._keeps_sign & np.isfinite(start.logarithms) & (lowest < floor)
        for state in np.flatnonzero(lost).tolist():
            row = (plain.values[:, state] < floor[state]).argmax()
            lost[state] = self._fades_smoothly(state, times[row], plain.values[row], settings)
        # A logarithm cannot follow an abrupt inflow, beside which the little that was left counts for nothing.
        refilled = lost & (start.values < floor) & (plain.values.max(axis=0) > floor)
        for logged in [lost, lost & ~refilled][: 1 + refilled.any()]:
            if logged.any() and (piece := self._with_logged(logged, start, times, settings, steps)):
                return piece
        return None

    def _fades_smoothly(self, state: int, time: float, values: Array, settings: Array) -> bool:
        """False for a state that is emptied in finite time, as by a flux of `50 if S > 0 else 0`."""
        rate, is_own = _rate_of(self._plain, len(values), settings), np.arange(len(values)) == state
        empty, nearly = (rate(time, np.where(is_own, level, values))[state] for level in (0.0, _TINY))
        return bool(abs(nearly - empty) <= _CONTINUOUS + np.finfo(float).eps * abs(empty))

    def _with_logged(self, logged: Array, start: Start, times: Array, settings: Array, steps: Steps) -> Piece | None:
        rate = _rate_of(self._logarithmic, len(logged), np.concatenate([logged, settings]))
        steps = steps._replace(
            rtol=np.where(logged, np.maximum(_LOG_RTOL * steps.rtol, _LEAST_RTOL), steps.rtol),
            atol=np.where(logged, steps.rtol, steps.atol),
        )
        course = lsoda(rate, np.where(logged, start.logarithms, start.values), times, steps)
        if not course.is_done:
            return None
        logarithms, values = course.values[:, logged], course.values.copy()
        values[:, logged] = np.exp(logarithms)
        end = Start(values[-1], np.where(logged, course.values[-1], Start.of(values[-1]).logarithms))
        is_deep = logarithms < np.log(_LEAST_ATOL)
        regrew = bool((np.maximum.accumulate(is_deep) & (logarithms > np.log(_RESOLVED * _LEAST_ATOL))).any())
        return Piece(course._replace(values=values), end, regrew)


def _rate_of(function: Compiled, count: int, settings: Array) -> Rate:
    """`function` of the time and `count` values. It has arrays of its own, so that threads do not meet in them."""
    call = InPlace(function)
    argument, result, run = call.argument, call.result, call.run
    argument[1 + count :][: len(settings)] = settings

    def rate(t: float, y: Array, _keep_alive: InPlace = call) -> Array:
        argument[0] = t
        argument[1 : 1 + count] = y
        run()
        return result

    return rate
