"""A problem's equations as CasADi expressions of time, states and controls."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol._model.impulses import Impulses
from epicontrol._model.pointwise import Array, Compiled, Points, column, involves, used_by
from epicontrol._model.schedule import Schedule, midpoints
from epicontrol._model.symbols import Symbols
from epicontrol._problem.equations import Constraint, Equations
from epicontrol._problem.meaning import rounding_of
from epicontrol._problem.parser import Node

_TRIALS = 12  # random points at which each state is tried at zero
_WIDEST = 1e6  # how far from off a control without a bound is tried
_EMPTY_SIZE = 1e-3  # of the smallest initial state: what an empty one is given in those trials
_PROBED_SIZES = np.geomspace(1e-6, 1e9, 16)  # of the states; at one size alone, a max() could hide a difference


class Constraints(NamedTuple):
    """Constraints as `excess <= 0`, or `excess == 0` where `equal`."""

    names: list[str]
    excess: ca.SX
    bound: ca.SX
    equal: Array
    sign: Array  # excess = sign * (quantity - bound)


class Instant(NamedTuple):
    """What a run needs of each instant, one row per point."""

    rates: Array
    integrands: Array  # the arguments of integral(), final() and peak()
    finals: Array
    peaks: Array
    excess: Array  # of the path constraints
    bounds: Array


class Outcome(NamedTuple):
    """What follows from the totals of a run."""

    terms: Array
    objectives: Array
    excess: Array  # of the overall constraints
    bounds: Array
    objective_slopes: Array  # with respect to the totals, row by row
    excess_slopes: Array


class Totals(NamedTuple):
    integrals: Array
    finals: Array
    peaks: Array


class Model:
    """Every expression is one of `inputs`, or of `totals`: the integrals, finals and peaks of a run.

    Parameters are compiled in as numbers. Each one named in `free` is its number plus an entry of
    `shift`, so that a derivative with respect to it reaches the parameters derived from it as well.
    """

    def __init__(self, equations: Equations, free: Sequence[str] = ()) -> None:
        self.equations, self.free = equations, list(free)
        self.states, self.controls = list(equations.states), list(equations.controls)
        self._symbols = symbols = Symbols(equations, free)
        self.t, self.x, self.u, self.shift = symbols.t, symbols.x, symbols.u, symbols.shift
        self.initial = symbols.column(equations.states.values())
        self.fluxes = symbols.column(part.flux for part in equations.transfers)
        self.derivatives = symbols.column(equations.derivatives.values())
        self.rate = self._rate()
        self.reported = column([symbols.values[name] for name in equations.reported])
        self.series = column([symbols.values[name] for name in equations.series])
        self.terms = symbols.column(equations.terms.values())
        self.sense = -1.0 if equations.maximize else 1.0
        self.objectives = self._objectives()
        self.path = self._constraints(at_every_instant=True)
        self.overall = self._constraints(at_every_instant=False)
        self.impulses = Impulses(symbols)
        self.lags, self.lagged = symbols.lags, symbols.lagged()
        self.integrands, self.finals, self.peaks, self.totals = symbols.totals()
        self.path_and_peaks = column([self.path.excess, self.peaks])
        self.kinks = column(symbols.kinks)
        self.switching_surfaces = column([*symbols.kinks, *symbols.thresholds])
        self.state_conditions = column(symbols.state_conditions)
        self.constants = symbols.constants()
        self.inputs = [self.t, self.x, self.u, self.constants]
        self.schedule = Schedule(equations, symbols)
        if self.schedule.earliest_end == self.schedule.horizon:  # final(x if t >= 60 else 0) is read at the end itself
            self.finals = ca.substitute(self.finals, symbols.phase, self.t)
        self.control_settings = [symbols.control_setting(field) for field in ("min", "max", "off")]
        self.has_movable_bounds = bool(involves(column(self.control_settings), self.shift).any())
        self.settings = Compiled([self.shift], [self.initial, *self.control_settings])
        x0, self.lower, self.upper, self.off = self.settings.once(np.zeros(len(free)))
        self.x0 = np.where(
            np.abs(x0) < [rounding_of(node, equations.values) for node in equations.states.values()], 0, x0
        )

    def _rate(self) -> ca.SX:
        rates: dict[Any, Any] = dict.fromkeys([*self.states, None], ca.SX(0))
        for part, flux in zip(self.equations.transfers, ca.vertsplit(self.fluxes)):
            rates[part.source] = rates[part.source] - flux
            rates[part.target] = rates[part.target] + flux
        for name, derivative in zip(self.equations.derivatives, ca.vertsplit(self.derivatives)):
            rates[name] = rates[name] + derivative
        return column([rates[name] for name in self.states])

    def _objectives(self) -> ca.SX:
        """The largest of these is minimised. There are several when the cost is a worst case."""
        terms: list[Node] = list(self.equations.terms.values())
        if len(terms) == 1 and terms[0].op == ("min" if self.equations.maximize else "max"):
            return self.sense * self._symbols.column(terms[0].args)
        return self.sense * ca.sum1(ca.vertcat(self.terms, 0))

    def _constraints(self, at_every_instant: bool) -> Constraints:
        chosen: dict[str, Constraint] = {
            name: c for name, c in self.equations.constraints.items() if c.at_every_instant == at_every_instant
        }
        sign = np.array([-1.0 if c.relation == ">=" else 1.0 for c in chosen.values()])
        bound = self._symbols.column(c.bound for c in chosen.values())
        excess = (self._symbols.column(c.quantity for c in chosen.values()) - bound) * ca.DM(sign)
        return Constraints(
            list(chosen), excess, bound, np.array([c.relation == "==" for c in chosen.values()], bool), sign
        )

    def shifted(self, shift: Array) -> "Model":
        """The same compiled model at other values of the free parameters. Its `equations` keep the old ones."""
        _ = (
            self.positive,
            self.can_pulse,
            self._instant,
            self._outcome,
            self.triggers,
            self.after_events,
        )  # to be shared
        other = copy.copy(self)
        other.x0, other.lower, other.upper, other.off = self.settings.once(shift)
        if self._has_moving_jumps and shift.any():
            other.schedule = Schedule(self.equations, self._symbols, shift)
            vars(other).pop("binds_at_instants", None)
        else:
            other.schedule = self.schedule.shifted(shift)
        return other

    @cached_property
    def _has_moving_jumps(self) -> bool:
        return self.schedule.moves

    def expression(self, node: Node) -> ca.SX:
        """A part of one of the problem's own expressions."""
        return self._symbols(node)

    def without_delays(self, expression: ca.SX) -> ca.SX:
        """With the present value in place of each delayed one."""
        if not self.lags:
            return expression
        present = [0 if lag.delay is None else self._symbols.values[lag.source] for lag in self.lags]
        return ca.substitute(expression, self.lagged, column(present))

    def compile(self, *outputs: ca.SX) -> Compiled:
        return Compiled(self.inputs, outputs)

    def split_totals(self, values: Array) -> Totals:
        """The parts of values that follow `totals`."""
        return Totals(*np.split(values, np.cumsum([self.integrands.numel(), self.finals.numel()])))

    def at(self, t: Array, x: Array, u: Array, constants: Array) -> Instant:
        return Instant(*self._instant(t, x, u, constants))

    @cached_property
    def _instant(self) -> Compiled:
        return self.compile(self.rate, self.integrands, self.finals, self.peaks, self.path.excess, self.path.bound)

    @cached_property
    def triggers(self) -> Compiled:
        """Whether each event's condition holds."""
        return self.compile(self.impulses.conditions)

    @cached_property
    def after_events(self) -> Compiled:
        """The states after events, from the inputs and a flag for each event."""
        return Compiled([*self.inputs, self.impulses.flags], [self.impulses.after])

    def outcome(self, totals: Array | float, constants: Array | float) -> Outcome:
        return Outcome(*self._outcome.once(totals, constants))

    @cached_property
    def _outcome(self) -> Compiled:
        objectives, excess = self.objectives, self.overall.excess
        gradients = [ca.jacobian(output, self.totals) for output in (objectives, excess)]
        return Compiled([self.totals, self.constants], [self.terms, objectives, excess, self.overall.bound, *gradients])

    def outer_gradient(self, totals: Array | float) -> Array:
        """The derivatives of the objectives, then of the overall constraints, with respect to the totals."""
        outcome = self.outcome(totals, 0.0)
        slopes = np.append(outcome.objective_slopes, outcome.excess_slopes)
        return slopes.reshape(self.objectives.numel() + len(self.overall.names), self.totals.numel())

    @cached_property
    def binds_at_instants(self) -> Array:
        """[instant of the schedule, path constraint or peak]: whether it reads there as on neither side."""
        schedule, values = self.schedule, self.path_and_peaks
        found = np.zeros((len(schedule.instants), values.numel()), bool)
        if not found.size:
            return found
        function, rng, edges = self.compile(values), np.random.default_rng(0), schedule.edges(schedule.horizon)
        places, middles = np.searchsorted(edges, schedule.instants), midpoints(edges)
        sides = [middles[np.clip(places - step, 0, len(middles) - 1)] for step in (1, 0)]
        for size in _PROBED_SIZES:
            x, u = (size * rng.random(len(names)) for names in (self.states, self.controls))
            at, before, after = (
                function(schedule.instants[:, None], x, u, schedule.constants(phases))[0]
                for phases in (schedule.instants, *sides)
            )
            found |= (at != before) & (at != after) & ~np.isnan(at)
        return found

    @cached_property
    def infected(self) -> Array:
        return np.isin(self.states, self.equations.infected)

    @cached_property
    def compartments(self) -> Array:
        joined = {name for part in self.equations.transfers for name in (part.source, part.target)}
        return np.array([name in joined for name in self.states])

    @cached_property
    def can_pulse(self) -> bool:
        """Whether the rates may change briefly with no warning, so that an integrator must keep its steps short."""
        of_states = involves(column(self._symbols.pulse_arguments), column([self.x, self.u]))
        return bool(of_states.any() or involves(ca.vertcat(self.rate, self.integrands), self.t).any())

    @cached_property
    def absent(self) -> Array:
        """The states that start at zero and that nothing can ever fill, such as a strain that is absent.

        They are held at zero, since rounding errors in them would grow into an outbreak.
        """
        found = np.array([value.is_zero() for value in ca.vertsplit(self.initial)])
        while found.any():
            rates, after = ca.substitute([self.rate, self.impulses.after], [self.x], [self.x * ca.DM(~found * 1.0)])
            still = found & [rate.is_zero() and new.is_zero() for rate, new in zip(*map(ca.vertsplit, (rates, after)))]
            if (still == found).all():
                break
            found = still
        return found

    @cached_property
    def x_present(self) -> ca.SX:
        """The states, with zero in place of the absent ones."""
        return self.x * ca.DM(~self.absent * 1.0)

    @cached_property
    def relevant(self) -> Array:
        """The states on which the cost or a constraint depends, directly or through other states."""
        found = used_by(ca.vertcat(self.integrands, self.finals, self.peaks, self.path.excess), self.x)
        found |= np.isin(self.states, [lag.source for lag in self.lags])
        moves = self.rate + self.impulses.after if self.impulses else self.rate
        row, col = map(
            np.array, ca.jacobian_sparsity(ca.substitute(moves, self.x, self.x_present), self.x).get_triplet()
        )
        while row.size and not found[needed := col[found[row]]].all():
            found[needed] = True
        return found & ~self.absent

    @cached_property
    def negative(self) -> Array:
        """The states that start below zero and stay there, because their rate vanishes with them."""
        found = np.zeros(len(self.states), bool)
        for place in np.flatnonzero((self.x0 < 0) & ~self.impulses.is_set).tolist():
            found[place] = ca.substitute(self.rate[place], self.x[place], 0).is_zero()
        return found

    @cached_property
    def positive(self) -> Array:
        """The states that the equations keep from turning negative, found by trying each at zero."""
        rng, size, trials = np.random.default_rng(0), len(self.states), _TRIALS
        smallest = np.abs(self.x0[self.x0 != 0]).min(initial=1.0)
        x = np.where(self.x0 == 0, _EMPTY_SIZE * smallest, np.abs(self.x0)) * rng.uniform(0.2, 0.9, (trials, size))
        ends = np.clip([self.lower, self.upper], self.off - _WIDEST, self.off + _WIDEST)
        u = np.where(rng.random((trials, len(self.controls))) < 0.5, *ends)
        u[:2] = ends
        t = np.resize(rng.permutation(midpoints(self.schedule.edges(self.schedule.horizon))), trials)
        t[1::2] = self.schedule.horizon * (np.arange(trials // 2) + rng.random(trials // 2)) / (trials // 2)
        constants, rate = self.schedule.constants(t), self.compile(self.rate)
        sources = dict(zip([*self.states, *self.controls], [*x.T, *u.T]))
        for place, lag in enumerate(self.lags, start=constants.shape[1] - len(self.lags)):
            constants[:, place] = sources.get(lag.source, 1.0)
        positive = self.x0 >= 0
        while True:
            signed = np.where(positive | self.compartments, x, x * rng.choice([-1, 1], x.shape))
            rates = [
                np.diag(rate(t[trial], signed[trial] * (1 - np.eye(size)), u[trial], constants[trial])[0]).copy()
                for trial in range(trials)
            ]
            leaks = (
                (np.array(rates) < 0).any(axis=0) | self._drained(Points(t[:, None], signed, u, constants))
            ) & positive
            if not leaks.any():
                return positive
            positive = positive & ~leaks

    def _drained(self, points: Points) -> Array:
        """The states that an event makes negative at one of these points, if they are empty before."""
        found, count = np.zeros(len(self.states), bool), len(points.t)
        for flags, event in zip(np.eye(len(self.impulses)), self.equations.events.values()):
            places = np.flatnonzero(np.isin(self.states, list(event.set))).repeat(count)
            t, x, u, constants = (np.tile(part, (len(places) // count, 1)) for part in points)
            x[np.arange(len(places)), places] = 0
            found[places[self.after_events(t, x, u, constants, flags)[0][np.arange(len(places)), places] < 0]] = True
        return found
