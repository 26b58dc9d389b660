"""Exact stochastic simulation, all runs at once: Gillespie's method, with thinning where rates vary in time."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._stochastic.process import JumpProcess
from epicontrol._tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WORK = 2e9  # events times flows over all runs: some minutes
_OVERHEAD = 1000  # of one step, in those units
# A run under way stops only at this multiple of the limit, since thinning and windows add steps that are no events.
_GRACE = 3
_MOST_VALUES = 100_000_000  # recorded counts: 800 MB
# The bound on the total rate over a window is this multiple of its values at three times, for what lies between them.
_HEADROOM = 1.2
# The numbers of windows that are tried in turn: a rate that breaks its bound varies less within a shorter one.
_WINDOWS = (400, 4_000, 40_000)
_ROUNDING = 1e-9  # relative; the same rates, summed in another order, may pass their bound by this
# A minor outbreak does not grow with the population and a major one is in proportion to it. This power lies between.
_MINOR_OUTBREAK = 2 / 3


class _BoundExceeded(Exception):
    pass


class Ensemble(Tabulated):
    """Many stochastic runs.

    It is returned by `simulate_stochastic`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem that was run.
    times : numpy.ndarray
        The times at which the runs were recorded, from 0.
    counts : numpy.ndarray
        The heads, as ``counts[run, time, state]``.
    seed : int
        The seed of the random numbers.
    mean : pandas.DataFrame
        Each state's mean across the runs, by time.
    table : pandas.DataFrame
        A row per ``state``, with its ``final_mean`` and its ``5%``, ``50%`` and ``95%`` quantiles at the last time.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ensemble = ec.simulate_stochastic(ec.load("si"), runs=100, times=[3, 6])
    >>> ensemble.counts.shape
    (100, 3, 2)
    >>> ensemble.run(0).sum(axis=1).tolist()
    [20, 20, 20]
    """

    _name = "ensemble"

    def __init__(self, problem: Problem, times: Array, counts: Array, cases: Array, seed: int) -> None:
        self.problem, self.times, self.counts, self.seed = problem, times, counts, seed
        self._cases, self._states = cases, list(equations_of(problem).states)
        self.mean = self._frame(counts.mean(axis=0))
        ends = {f"{share:.0%}": np.quantile(counts[:, -1], share, axis=0) for share in (0.05, 0.5, 0.95)}
        self.table = pd.DataFrame({"state": self._states, "final_mean": counts[:, -1].mean(axis=0), **ends})

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=pd.Index(self.times, name="time"), columns=self._states)

    def run(self, number: int) -> pd.DataFrame:
        """One run's states over time.

        Parameters
        ----------
        number : int
            The run, counted from 0.

        Returns
        -------
        pandas.DataFrame
            A row per time and a column per state.

        Raises
        ------
        IndexError
            If there is no such run.
        """
        return self._frame(self.counts[number])

    def quantile(self, share: float) -> pd.DataFrame:
        """Each state's quantile across the runs, over time.

        Parameters
        ----------
        share : float
            From 0 to 1; 0.5 gives the median.

        Returns
        -------
        pandas.DataFrame
            A row per time and a column per state.

        Raises
        ------
        ValueError
            If `share` lies outside 0 to 1.
        """
        return self._frame(np.quantile(self.counts, share, axis=0))

    def early_extinction(self, cases: float | None = None) -> float:
        """The share of runs in which infection died out after few cases.

        Parameters
        ----------
        cases : float, optional
            The most new infections that count as few. The default, the initial population to the power 2/3, parts
            minor outbreaks from major ones.

        Returns
        -------
        float
            The share of runs with no more cases than that, and with nobody infected at the last time.

        Raises
        ------
        ProblemError
            If the problem lists no ``infected``.
        """
        infected = np.isin(self._states, equations_of(self.problem).infected)
        if not infected.any():
            raise ProblemError('the problem does not say which states carry infection; add infected = ["I", ...]')
        limit = self.counts[0, 0].sum() ** _MINOR_OUTBREAK if cases is None else cases
        return float(np.mean(~self.counts[:, -1, infected].any(axis=1) & (self._cases <= limit)))

    def plot(self, states: Sequence[str] | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the median and the central 50% and 90% of each state over the runs.

        Parameters
        ----------
        states : sequence of str, optional
            The states to draw; a grouped one is summed. By default all, or of more than eight the infected ones.
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in; by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Raises
        ------
        ProblemError
            If a state is unknown.
        """
        from epicontrol._drawing.spread import draw_bands

        return draw_bands(self.problem, self.times, self.counts, states, figure)

    def _summary(self) -> dict[str, Any]:
        extinction = self.early_extinction() if self.problem.infected else None
        return {"runs": len(self.counts), "seed": self.seed, "early_extinction": extinction, "table": self.table}


def simulate_stochastic(
    problem: Problem, controls: Any = None, *, runs: int = 1000, seed: int = 0, times: Any = None
) -> Ensemble:
    """Exact runs of the flows as a jump process, in which each moves one head at a time, at its flux.

    This is Gillespie's method, with thinning where rates vary in time.

    Parameters
    ----------
    problem : Problem
        A model with flows alone, no ``derivatives``, whose initial states are whole numbers.
    controls : mapping or Trajectory, optional
        In any form that `simulate` takes, so also a solved policy. By default all are off.
    runs : int, default 1000
        The number of runs.
    seed : int, default 0
        The seed of the random numbers, from 0 up.
    times : array-like, optional
        When to record the states, within the horizon; 0 is always added. The runs end at the last. By default 201
        evenly spaced times.

    Returns
    -------
    Ensemble
        Every run, with means, quantiles and the chance of early extinction.

    Raises
    ------
    ProblemError
        If the model is no jump process, a flux is negative or changes too abruptly to be bounded, an argument is
        invalid, or the runs would take more than some minutes or record over 100 million values.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ensemble = ec.simulate_stochastic(ec.load("sir"), runs=200, seed=1)
    >>> 0.25 < ensemble.early_extinction() < 0.55  # about 1 / R0
    True
    """
    require_problem(problem)
    if not (isinstance(runs, numbers.Integral) and runs >= 1 and isinstance(seed, numbers.Integral) and seed >= 0):
        raise ProblemError("runs must be a whole number from 1 up, and seed one from 0 up")
    with located(origin_of(problem)):
        process = JumpProcess(problem, controls, times if times is None else np.append(0, times))
        limits.require_at_most(runs * len(process.times) * len(process.initial), _MOST_VALUES, "values to record")
        _require_affordable(process, process.deterministic.integrals[0], runs)
        for windows in _WINDOWS if process.varies else (1,):
            try:
                return Ensemble(problem, process.times, *_simulate(process, windows, runs, seed), seed)
            except _BoundExceeded:
                continue
        raise ProblemError("a rate changes too abruptly in time to be bounded; write the change with `if`")


def _require_affordable(process: JumpProcess, events: float, runs: int) -> None:
    if events * (runs * len(process.changes) + _OVERHEAD) > _MOST_WORK:
        raise ProblemError(
            f"about {events:.2g} events in each of {runs} runs would take too long; use fewer runs or a smaller "
            "population, or simulate, since chance matters little among so many"
        )


def _simulate(process: JumpProcess, windows: int, runs: int, seed: int) -> tuple[Array, Array]:
    """Each step takes every unfinished run to its next candidate event, or to the end of its window."""
    rng, infected = np.random.default_rng(seed), process.model.equations.infected
    edges = process.model.schedule.edges(
        process.edges[-1], np.append(process.edges, np.linspace(0, process.edges[-1], windows + 1))
    )
    slots = np.full(len(edges), -1)
    slots[np.searchsorted(midpoints(edges), process.times)] = np.arange(len(process.times))
    is_case = np.array(
        [part.target in infected and part.source not in infected for part in process.model.equations.transfers]
    )
    counts, cases = np.tile(process.initial, (runs, len(process.times), 1)), np.zeros(runs)
    run, t, window, x = np.arange(runs), np.zeros(runs), np.zeros(runs, int), counts[:, 0].copy()
    steps = 0
    while run.size:
        _require_affordable(process, (steps := steps + 1) / _GRACE, run.size)
        end = edges[window + 1]
        phase = (edges[window] + end) / 2
        rates = process.propensities(t, phase, x)
        bound = _bound(process, rates, t, end, phase, x)
        t = np.minimum(
            t + np.divide(rng.exponential(size=run.size), bound, out=np.full(run.size, np.inf), where=bound > 0), end
        )
        cumulative = np.cumsum(process.propensities(t, phase, x) if process.varies else rates, axis=1)
        if (cumulative[:, -1] > bound * (1 + _ROUNDING)).any():
            raise _BoundExceeded
        jump = (cumulative <= (rng.random(run.size) * bound)[:, None]).sum(axis=1)
        fires = (t < end) & (jump < len(is_case))
        x[fires] += process.changes[jump[fires]]
        cases[run[fires]] += is_case[jump[fires]]
        window += t == end
        record = (t == end) & (slots[window] >= 0)
        counts[run[record], slots[window[record]]] = x[record]
        going = window < len(edges) - 1
        run, t, window, x = run[going], t[going], window[going], x[going]
    return counts.astype(np.int64), cases


def _bound(process: JumpProcess, rates: Array, t: Array, end: Array, phase: Array, x: Array) -> Array:
    """At least the total rate from now to the end of the window, as long as nothing jumps."""
    if not process.varies:
        return rates.sum(axis=1)
    later = process.propensities(np.append((t + end) / 2, end), np.tile(phase, 2), np.tile(x, (2, 1)))
    return _HEADROOM * np.max([rates, *np.split(later, 2)], axis=0).sum(axis=1)
