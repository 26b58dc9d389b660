"""The minimum of the Hamiltonian over the whole range of the controls.

The error estimate measures H(u) - min H by a parabola at u, which is enough where H is convex. Where it is not, a
better value may lie beyond a hill. The scan adds what the parabola cannot see: how far H falls below both its present
value and its tangent.
"""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.preparation.reformulation import slack_rows, slacks, with_tight_slacks
from epicontrol._control.verification.candidate import Candidate
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, column, used_by
from epicontrol._model.schedule import Window

_EVEN_LEVELS = 25  # across a control's range
_UNBOUNDED_LEVELS = np.linspace(-4, 4, 33)  # times what the policy uses, in place of those if the range is endless
_SCALED_LEVELS = np.geomspace(1 / 64, 1024, 9)  # times what the policy uses, for a range that is far wider or endless
_JOINT_LEVELS = 24  # for controls that act on one another: so many corners of their box, and points within it
_SHORTEST_PULSE = 1e-4  # of the horizon: an hour in a year
_ALLOWED = 1e-7  # the relative excess over a constraint on the controls that a trial value may have
_ROUNDING = 1e-11  # of H's terms


class Minima(NamedTuple):
    """By point of the extremal. Gaps are relative to the cost."""

    controls: Array  # with the lowest H that was found
    gaps: Array
    is_held: Array  # whether that value is a held control's, to which the principle applies only locally

    @property
    def residual(self) -> float:
        return float(self.gaps[~self.is_held].sum())


def hamiltonian_minima(candidate: Candidate) -> Minima:
    along = _Hamiltonian(candidate)
    gaps, best_controls, is_held = np.zeros(len(along.u)), along.u, np.zeros(len(along.u), bool)
    for values, window in _trial_values(along):
        controls = np.where(np.isfinite(values[:, None]) & along.is_open, values[:, None], along.u)
        gains = along.gains(controls, window)
        best = gains.argmax(axis=0), np.arange(len(gaps))
        is_lower = gains[best] > gaps
        best_controls = np.where(is_lower[:, None], controls[best], best_controls)
        gaps, is_held = np.maximum(gains[best], gaps), np.where(is_lower, window.hold > 0, is_held)
    return Minima(best_controls, gaps / candidate.cost_size, is_held)


class _Hamiltonian:
    """H of the problem as it was written, at the points of an extremal, as a function of the controls."""

    def __init__(self, candidate: Candidate) -> None:
        assert candidate.extremal
        extremal, system = candidate.extremal, candidate.extremal.system
        self.system, self.model = system, system.model
        model, schedule = system.model, system.model.schedule
        self.u, self.phases, self.weights = extremal.controls, extremal.phases, extremal.weights
        self.is_open = schedule.is_open(self.phases) & (model.lower < model.upper)
        costates = ca.SX.sym("costate", system.y.numel())
        self._fixed = column([model.t, system.y, model.constants, costates])
        self._fixed_values = np.column_stack(
            [extremal.times, extremal.coordinates, schedule.constants(self.phases), extremal.costates]
        )
        rows = [row for row in np.flatnonzero(system.is_mixed).tolist() if row not in slack_rows(model).values()]
        levels, sizes = system.path_levels(extremal.totals), system.scales.of_path(extremal.totals)
        excess = ((system.path - ca.DM(levels)) / ca.DM(sizes))[rows, 0]
        weights = model.split_totals(candidate.multipliers.totals).integrals
        hamiltonian = ca.dot(ca.DM(weights), system.integrands) + ca.dot(costates, system.rate)
        hamiltonian, excess = with_tight_slacks(model, [hamiltonian, excess], system.path)
        self.slope, self._equal = ca.gradient(hamiltonian, model.u), system.is_equality[rows]
        self._outputs = column([hamiltonian, excess])

    def evaluate(self, expression: ca.SX) -> Array:
        """At the iterate's own controls."""
        return Compiled([self._fixed, self.model.u], [expression])(self._fixed_values, self.u)[0]

    @cached_property
    def _of_controls(self) -> tuple[Compiled, Array]:
        """H and the constraints on the controls, and the parts of them that are the same for every trial."""
        outputs, symbols, parts = ca.extract_parametric(self._outputs, self._fixed, {"extract_trivial": True})
        return Compiled([column(symbols), self.model.u], [outputs]), self.evaluate(column(parts))

    @cached_property
    def _tangent(self) -> tuple[Array, Array]:
        values = self.evaluate(column([self._outputs[0], self.slope]))
        return values[:, 0], values[:, 1:]

    @cached_property
    def _relaxation(self) -> Compiled:
        """The rate at which each state relaxes."""
        rates = ca.diag(ca.jacobian(self.system.rate, self.system.y))
        return Compiled([self._fixed, self.model.u], [rates])

    def gains(self, controls: Array, window: Window) -> Array:
        """[trial, point]: each point's share of the gain. `window` is that of the controls that were changed."""
        (function, parts), (own, slopes) = self._of_controls, self._tangent
        outputs = function(np.tile(parts, (len(controls), 1)), controls.reshape(-1, controls.shape[-1]))[0]
        outputs = outputs.reshape(*controls.shape[:2], -1)
        value, excess = outputs[..., 0], np.where(self._equal, np.abs(outputs[..., 1:]), outputs[..., 1:])
        with np.errstate(all="ignore"):  # far from the policy, anything can happen
            rise = np.where(controls != self.u, slopes * (controls - self.u), 0).sum(axis=-1)
            drop = own - value - _ROUNDING * (np.abs(value) + np.abs(own) + np.abs(rise))
            drops = np.where((excess <= _ALLOWED).all(axis=-1), [drop, drop + rise], -np.inf) * self.weights
            if window.hold:
                period = np.unique(window.period(self.phases), return_inverse=True)[1]
                starts = np.flatnonzero(np.diff(period, prepend=-1))
                drops = (np.add.reduceat(drops, starts, axis=-1) / np.bincount(period))[..., period]
        gains = np.nan_to_num(drops.min(axis=0), posinf=0).clip(0)
        trial, point = np.nonzero(gains)
        gains[trial, point] *= self._lasts(controls[trial, point], point, window)
        return gains

    def _lasts(self, controls: Array, points: Array, window: Window) -> Array:
        """Whether a pulse of these controls still has the effect that H promises when the shortest pulse ends.

        H holds the states fixed. A value that makes a state relax far faster than the policy does spends its effect
        at once, so it gains only from pulses too short to be a policy.
        """
        if not points.size:
            return np.zeros(0, bool)
        rates, own = (self._relaxation(self._fixed_values[points], u)[0] for u in (controls, self.u[points]))
        pulse = window.hold or _SHORTEST_PULSE * self.model.schedule.horizon
        return np.asarray(((np.abs(rates) - 2 * np.abs(own)) * pulse < 1).all(axis=1))


def _trial_values(along: _Hamiltonian) -> list[tuple[Array, Window]]:
    """Batches of values to try, each with its controls' window. A control that stays as it is has NaN."""
    model, windows = along.model, along.model.schedule.windows
    is_free, places = ~slacks(model) & (model.lower < model.upper), np.arange(len(windows))
    # H does not hold what a held control does through an event or a final value.
    is_free &= ~used_by(column([model.impulses.after, model.finals]), model.u) | [not window.hold for window in windows]
    levels = [_levels(model, *each) for each in enumerate(along.system.scales.of_controls(along.u))]
    hessian = ca.jacobian(along.slope, model.u)
    batches = [
        (np.where(places == control, levels[control][:, None], np.nan), windows[control])
        for control in np.flatnonzero(is_free & ~_is_convex(model, along, hessian))
    ]
    rows, columns = (np.array(part, int) for part in hessian.sparsity().get_triplet())
    can_join = is_free & np.array([not window.hold for window in windows])
    if (is_coupled := can_join & np.isin(places, rows[(rows != columns) & can_join[columns]])).any():
        rng = np.random.default_rng(0)
        corners = np.array([rng.choice(own[[0, -1]], _JOINT_LEVELS) for own in levels]).T
        inside = np.array([rng.choice(own, _JOINT_LEVELS) for own in levels]).T
        batches.append((np.where(is_coupled, np.vstack([corners, inside]), np.nan), windows[is_coupled.argmax()]))
    return batches


def _is_convex(model: Model, along: _Hamiltonian, hessian: ca.SX) -> Array:
    """The controls in which H is a line, or a parabola that opens upward, at every point."""
    # CasADi gives a corner no curvature, so there the form shows nothing.
    has_corner = used_by(ca.vertcat(model.kinks, model.state_conditions), model.u) | slacks(model).any()
    curvature = ca.densify(ca.diag(hessian))
    is_parabola = [not ca.depends_on(*pair) for pair in zip(ca.vertsplit(curvature), ca.vertsplit(model.u))]
    return ~has_corner & is_parabola & (along.evaluate(curvature) >= 0).all(axis=0)


def _levels(model: Model, control: int, size: float) -> Array:
    low, high, off = (bound[control] for bound in (model.lower, model.upper, model.off))
    even = np.linspace(low, high, _EVEN_LEVELS) if np.isfinite(high - low) else off + size * _UNBOUNDED_LEVELS
    scaled = off + size * np.append(-_SCALED_LEVELS, _SCALED_LEVELS) if high - low > size else []
    return np.unique(np.clip(np.concatenate([even, scaled]), low, high))
