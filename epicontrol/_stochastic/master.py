"""The exact distribution of a small jump process, from its master equation."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol._errors import ProblemError, SolveError, located, unknown
from epicontrol._integration.methods import Steps, runge_kutta
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.labels import caption
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._stochastic.process import JumpProcess
from epicontrol._tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONFIGURATIONS = 100_000  # they are listed one by one, and each is an equation
_MOST_WORK = 2e9  # configurations times flows times the steps that the fastest rate forces
_OVERHEAD = 2000  # of one step, in those units
_MOST_LOST = 1e-9  # of the probability; a little above the error of the integration, so that it can be met
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-10, 1e-14  # of the integration; the second is for each of many configurations
# Counts are first capped at this multiple of the deterministic peak, plus a margin for states that stay small.
_CAP_FACTOR, _CAP_MARGIN = 2, 10
_MOST_MOMENTS = 12  # at which the possible jumps are first sought; each costs a pass over all configurations
_MOST_ROUNDS = 60  # of widening the set of configurations
_STAGES = 8  # a step of the integrator may be this much longer, since it looks at the rates that often
_ADVICE = "use a smaller population or simulate_stochastic"


class Distribution(Tabulated):
    """The exact distribution of a jump process over time.

    It is returned by `master_equation`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    mean, table : pandas.DataFrame
        Both hold the expected value of each state, by time.

    Examples
    --------
    >>> import epicontrol as ec
    >>> exact = ec.master_equation(ec.load("yule"), times=[1])
    >>> exact.probabilities("I").loc[1, [1, 2, 3]].round(3).tolist()
    [0.368, 0.233, 0.147]
    """

    _name = "distribution"

    def __init__(self, problem: Problem, times: Array, configurations: Array, probabilities: Array) -> None:
        self.problem, self._configurations, self._probabilities = problem, configurations, probabilities
        self._states, self._index = list(equations_of(problem).states), pd.Index(times, name="time")
        self._named = self._states
        self.mean = self.table = pd.DataFrame(probabilities @ configurations, index=self._index, columns=self._states)

    def probabilities(self, state: str) -> pd.DataFrame:
        """The distribution of one state over time.

        Parameters
        ----------
        state : str
            A state, or one element of a grouped state.

        Returns
        -------
        pandas.DataFrame
            The probability of each count (columns, from 0) at each time (rows).

        Raises
        ------
        ProblemError
            If the state is unknown.
        """
        if state not in self._states:
            raise unknown("state", state, self._states)
        counts = self._configurations[:, self._states.index(state)].astype(int)
        return pd.DataFrame([np.bincount(counts, row) for row in self._probabilities], index=self._index).rename_axis(
            columns=state
        )

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution of one state at the last time.

        Parameters
        ----------
        state : str, optional
            By default the first infected one.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, which are not shown.

        Raises
        ------
        ProblemError
            If the state is unknown.
        """
        from epicontrol._drawing.spread import draw_probabilities

        state = state or [*equations_of(self.problem).infected, *self._states][0]
        last, name = self.probabilities(state).iloc[-1], caption(equations_of(self.problem), state, summed=True)
        return draw_probabilities(last, f"{name} (at t = {self._index[-1]:g})", ax)


def master_equation(problem: Problem, controls: Any = None, *, times: Sequence[float] | None = None) -> Distribution:
    """The exact distribution of a small jump process, over up to 100,000 configurations.

    It accounts for all but 1e-9 of the probability; an unbounded process is cut off there.

    Parameters
    ----------
    problem : Problem
        A model with flows alone, no ``derivatives``, whose initial states are whole numbers.
    controls : mapping or Trajectory, optional
        In any form that `simulate` takes, so also a solved policy. By default all are off.
    times : sequence of float, optional
        When to give the distribution, within the horizon. By default 201 evenly spaced times.

    Returns
    -------
    Distribution
        The means, and the probabilities of each state's counts.

    Raises
    ------
    ProblemError
        If the model is no jump process, a flux is negative, an argument is invalid, or there are too many
        configurations or the work would take too long.
    SolveError
        If more probability is lost, or the equation cannot be integrated.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.master_equation(ec.load("yule"), times=[1]).mean["I"].round(3).tolist()
    [2.718]
    """
    require_problem(problem)
    with located(origin_of(problem)):
        process = JumpProcess(problem, controls, times)
        caps, moments = np.ceil(_CAP_FACTOR * process.deterministic.sizes + _CAP_MARGIN), _first_moments(process)
        for _ in range(_MOST_ROUNDS):
            configurations, targets = _reachable(process, caps, moments)
            probabilities, missed = _integrate(process, configurations, targets, caps)
            if np.abs(1 - probabilities.sum(axis=1)).max() <= _MOST_LOST:
                return Distribution(problem, process.times, configurations, probabilities)
            is_capped = (configurations >= caps).any(axis=0)
            if not missed and not is_capped.any():
                break
            caps, moments = caps if missed else np.where(is_capped, 2 * caps, caps), moments + missed
        raise SolveError(
            f"the master equation accounts for a probability of only {probabilities[-1].sum():.10g}; "
            "use simulate_stochastic"
        )


class _Moment(NamedTuple):
    """A time at which the rates show which jumps are possible, and a time inside its piece."""

    time: float
    phase: float


def _first_moments(process: JumpProcess) -> list[_Moment]:
    """One in each piece of the policy, or a dozen of them. Jumps that they miss show up in the integration."""
    phases = midpoints(process.edges)
    phases = phases[np.unique(process.policy.piece_at(phases), return_index=True)[1]]
    return [_Moment(phase, phase) for phase in phases[:: -(-len(phases) // _MOST_MOMENTS)]]


def _reachable(process: JumpProcess, caps: Array, moments: list[_Moment]) -> tuple[Array, Array]:
    """The configurations within the caps, and the one each jump leads to; past the last if it leaves them."""
    places, frontier = {tuple(process.initial): 0}, process.initial[None]
    while len(frontier):
        t, phases = np.repeat(moments, len(frontier), axis=0).T
        rates = process.propensities(t, phases, np.tile(frontier, (len(moments), 1)))
        rates = rates.reshape(len(moments), len(frontier), -1)
        successors = (frontier[:, None] + process.changes)[rates.any(axis=0)]
        fresh = [
            row for row in dict.fromkeys(map(tuple, successors[(successors <= caps).all(axis=1)])) if row not in places
        ]
        places.update((row, place) for place, row in enumerate(fresh, start=len(places)))
        if len(places) > _MOST_CONFIGURATIONS:
            raise ProblemError(f"the master equation has over {_MOST_CONFIGURATIONS:,} configurations; {_ADVICE}")
        frontier = np.array(fresh).reshape(-1, len(caps))
    configurations = np.array(list(places))
    targets = [
        [places.get(tuple(row), len(places)) for row in (configurations + change).tolist()]
        for change in process.changes
    ]
    return configurations, np.array(targets).T


def _integrate(process: JumpProcess, configurations: Array, targets: Array, caps: Array) -> tuple[Array, list[_Moment]]:
    """The probabilities at the process's times, and for each flow that left the set within the caps, when it did."""
    count, edges = len(configurations), process.edges
    is_inside = np.array([(configurations + change <= caps).all(axis=1) for change in process.changes]).T
    is_unforeseen, missed = is_inside & (targets == count), dict[int, tuple[float, _Moment]]()

    def rates_at(t: float, phase: float) -> Array:
        return process.propensities(np.array([t]), np.array([phase]), configurations)

    def change(phase: float, rates: Array | None, t: float, probabilities: Array) -> Array:
        flows = (rates_at(t, phase) if rates is None else rates) * probabilities[:, None]
        for flow, loss in enumerate(flows.sum(axis=0, where=is_unforeseen)):
            if loss > missed.get(flow, (0.0,))[0]:
                missed[flow] = loss, _Moment(t, phase)
        return np.bincount(targets.ravel(), flows.ravel(), count + 1)[:count] - flows.sum(axis=1)

    phases = midpoints(edges)
    steps = sum(rates_at(phase, phase).sum(axis=1).max() * length for phase, length in zip(phases, np.diff(edges)))
    if steps * (targets.size + _OVERHEAD) > _MOST_WORK:
        raise ProblemError(
            f"the master equation, with {count:,} configurations and fast rates, would take too long; {_ADVICE}"
        )
    slots = np.searchsorted(phases, process.times)
    current = np.eye(1, count)[0]
    recorded = [current] * int((slots == 0).sum())
    for piece, phase in enumerate(phases):
        rates = None if process.varies else rates_at(phase, phase)
        span = edges[piece : piece + 2]
        longest = _STAGES * process.model.schedule.longest_step(span[1] - span[0]) if process.varies else np.inf
        accuracy = Steps(_RELATIVE_ERROR, _ABSOLUTE_ERROR, longest)
        course = runge_kutta(partial(change, phase, rates), current, span, accuracy)
        if not course.is_done:
            raise SolveError(
                f"the master equation cannot be integrated past t = {span[0]:.6g}; "
                "look for a rate that jumps with both t and a state"
            )
        current = course.values[-1]
        recorded += [current.clip(0)] * int((slots == piece + 1).sum())
    return np.array(recorded), [moment for _, moment in missed.values()]
