"""The exact distribution of a small jump process, from its master equation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from epicontrol._errors import ProblemError, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.problem import Problem, require_problem
from epicontrol._stochastic.process import JumpProcess
from epicontrol._tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONFIGURATIONS = 100_000
_MOST_WORK = 2e9  # configurations times flows times the steps that the fastest rate forces
_MOST_LOST = 1e-9
_ADVICE = "use a smaller population or simulate_stochastic"


class Distribution(Tabulated):
    """The probability of each configuration over time. `table` and `mean` hold the expected states."""

    _name = "distribution"

    def __init__(self, problem: Problem, times: Array, configurations: Array, probabilities: Array) -> None:
        self.problem, self._configurations, self._probabilities = problem, configurations, probabilities
        self._states, self._index = list(problem._equations.states), pd.Index(times, name="time")
        self.mean = self.table = pd.DataFrame(probabilities @ configurations, index=self._index, columns=self._states)

    def probabilities(self, state: str) -> pd.DataFrame:
        """The probability of each count of one state (columns) at each time (rows)."""
        if state not in self._states:
            raise unknown("state", state, self._states)
        counts = self._configurations[:, self._states.index(state)].astype(int)
        return pd.DataFrame([np.bincount(counts, row) for row in self._probabilities], index=self._index).rename_axis(
            columns=state
        )

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The distribution of one state, the first infected one by default, at the last time."""
        from epicontrol._drawing.spread import draw_probabilities

        state = state or [*self.problem._equations.infected, *self._states][0]
        return draw_probabilities(self.probabilities(state).iloc[-1], f"{state} at t = {self._index[-1]:g}", ax)


def master_equation(problem: Problem, controls: Any = None, *, times: Sequence[float] | None = None) -> Distribution:
    """The exact distribution at `times`. An unbounded process is cut off where less than 1e-9 is lost."""
    require_problem(problem)
    with located(problem._origin):
        process = JumpProcess(problem, controls, times)
        caps = np.ceil(2 * process.deterministic.sizes + 10)
        while True:
            configurations, targets = _reachable(process, caps)
            probabilities = _integrate(process, configurations, targets)
            if 1 - probabilities[-1].sum() <= _MOST_LOST or not (configurations >= caps).any():
                return Distribution(problem, process.times, configurations, probabilities)
            caps = np.where((configurations >= caps).any(axis=0), 2 * caps, caps)


def _reachable(process: JumpProcess, caps: Array) -> tuple[Array, Array]:
    """The configurations within the caps, and the one each jump leads to; past the last if it leaves them."""
    places = {tuple(process.initial): 0}
    frontier, edges = process.initial[None], process.edges
    moments = midpoints(edges) if process.varies or len(process.policy.edges) > 2 else edges[1:2] / 2
    moments = (
        moments[np.unique(process.policy.piece_at(moments), return_index=True)[1]] if not process.varies else moments
    )
    while len(frontier):
        t = np.repeat(moments, len(frontier))
        rates = process.propensities(t, t, np.tile(frontier, (len(moments), 1))).reshape(
            len(moments), len(frontier), -1
        )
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


def _integrate(process: JumpProcess, configurations: Array, targets: Array) -> Array:
    count, edges = len(configurations), process.edges

    def rates_at(t: float, phase: float) -> Array:
        return process.propensities(np.array([t]), np.array([phase]), configurations)

    def change(t: float, probabilities: Array, phase: float, rates: Array | None) -> Array:
        flows = (rates_at(t, phase) if rates is None else rates) * probabilities[:, None]
        return np.bincount(targets.ravel(), flows.ravel(), count + 1)[:count] - flows.sum(axis=1)

    phases = midpoints(edges)
    steps = sum(rates_at(phase, phase).sum(axis=1).max() * length for phase, length in zip(phases, np.diff(edges)))
    if steps * (targets.size + 2000) > _MOST_WORK:
        raise ProblemError(
            f"the master equation, with {count:,} configurations and fast rates, would take too long; {_ADVICE}"
        )
    slots = np.searchsorted(phases, process.times)
    current = np.eye(1, count)[0]
    recorded = [current] * int((slots == 0).sum())
    for piece, phase in enumerate(phases):
        rates = None if process.varies else rates_at(phase, phase)
        span = edges[piece : piece + 2]
        current = solve_ivp(
            change, span, current, "DOP853", t_eval=span[1:], args=(phase, rates), rtol=1e-10, atol=1e-14
        ).y[:, -1]
        recorded += [current.clip(0)] * int((slots == piece + 1).sum())
    return np.array(recorded)
