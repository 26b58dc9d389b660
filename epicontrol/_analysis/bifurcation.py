"""Equilibria along a parameter or a control, and phase portraits."""

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._analysis.equilibria import Equilibrium, as_table, equilibria_of, searchable_field
from epicontrol._analysis.field import Field
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import caption
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._tabulated import Tabulated
from epicontrol._text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 100_000  # each is a search of its own, so this is some hours
# Where a portrait's orbits start, as shares of the range in each direction: from near the axis to above the own orbit.
_STARTS_ACROSS, _STARTS_UP = (0.1, 0.3, 0.5, 0.7, 0.9), (0.02, 0.4, 0.8, 1.2)
# Orbits are only drawn, so they need no more points or digits than a figure shows.
_ORBIT_POINTS, _ORBIT_TOLERANCE = 1500, 1e-7
# A compartment this share of its size below zero is empty but for rounding.
_ROUNDING = 1e-9


class Bifurcation(Tabulated):
    """The equilibria along a parameter or a control.

    It is returned by `bifurcation`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    table : pandas.DataFrame
        A row for each equilibrium at each value: the value, ``kind``, ``stable``, ``isolated`` (as in `Equilibrium`),
        ``largest_real_part`` of the eigenvalues, and each state.

    Examples
    --------
    >>> import epicontrol as ec
    >>> branches = ec.bifurcation(ec.load("sis"), "alpha", [0.1, 0.2])
    >>> branches.table.query("stable")["I"].round().tolist()
    [667.0, 333.0]
    """

    _name = "bifurcation"

    def __init__(self, problem: Problem, name: str, found: list[tuple[float, Equilibrium]]) -> None:
        self.problem, self._varied, self._found = problem, name, found
        self._named = [name, *equations_of(problem).states]
        self.table = as_table([equilibrium for _, equilibrium in found])
        self.table.insert(0, name if name not in self.table else f"{name} (varied)", [value for value, _ in found])

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one state along the values: stable branches solid, unstable ones dashed.

        Parameters
        ----------
        state : str, optional
            By default the first infected one. A grouped state is summed.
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
        from epicontrol._drawing.analysis import draw_branches
        from epicontrol._drawing.runs import total

        equations = equations_of(self.problem)
        state = state or base_name([*equations.infected, *equations.states][0])
        states = pd.DataFrame([each.state for _, each in self._found], columns=list(equations.states))
        points = pd.DataFrame(
            {
                "value": [value for value, _ in self._found],
                "level": total(states, state),
                "stable": [each.stable for _, each in self._found],
                "face": [_branch_of(each, equations.infected) for _, each in self._found],
            }
        )
        level = f"{caption(equations, state, summed=True)} (at equilibrium)"
        return draw_branches(points, caption(equations, self._varied), level, ax)


def _branch_of(equilibrium: Equilibrium, infected: list[str]) -> str:
    present = equilibrium.state[infected or slice(None)] > 0
    return equilibrium.kind if equilibrium.kind == "endemic" else str(present.tolist())


def bifurcation(
    problem: Problem, name: str, values: Iterable[float], controls: Mapping[str, float] | None = None
) -> Bifurcation:
    """The `equilibria` at each value of a parameter or of a constant control.

    Parameters
    ----------
    problem : Problem
        A model with up to 400 states.
    name : str
        The parameter, control or decision to vary. A grouped one's name gives all its elements the value.
    values : iterable of float
        Up to 100,000 values. Each search also starts from the equilibria of the value before.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.

    Returns
    -------
    Bifurcation
        With a ``table`` and a ``plot``.

    Raises
    ------
    ProblemError
        If `name` is unknown, a value is not allowed, there are too many states, or no value has an equilibrium.

    Warns
    -----
    EpicontrolWarning
        If the equations change in time, and so are held as at t = 0, or if a control probably needs ``off``.

    Examples
    --------
    >>> import epicontrol as ec
    >>> table = ec.bifurcation(ec.load("sis"), "alpha", [0.2, 0.4]).table
    >>> table.query("stable")["kind"].tolist()
    ['endemic', 'disease-free']
    """
    require_problem(problem)
    equations, name = equations_of(problem), plain(name)
    known = [*equations.controls, *equations.values]
    if name not in known and name not in map(base_name, known):
        raise unknown("control or parameter", name, known)
    found: list[tuple[float, Equilibrium]] = []
    previous: list[Equilibrium] = []
    for value in limits.listed(values, _MOST_VALUES, "values"):
        with located(origin_of(problem)):
            if base_name(name) in map(base_name, [*equations.controls, *equations.decisions]):
                field = searchable_field(problem, {**(controls or {}), name: value}, "bifurcation")
            else:
                field = searchable_field(problem.with_parameters(**{name: value}), controls, "bifurcation")
            previous = equilibria_of(field, [each.state.fillna(0).to_numpy() for each in previous])
        found += [(float(value), each) for each in previous]
    if not found:
        raise ProblemError(f"no equilibrium was found at any of the values of {name}")
    field.warn_of_assumptions()
    return Bifurcation(problem, name, found)


def phase_portrait(
    problem: Problem, x: str, y: str, controls: Mapping[str, float] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw orbits in the plane of two states, with the problem's own orbit and the equilibria.

    The other states start at their initial values, adjusted to keep conserved totals. Where they act on the
    two, the picture is a projection and orbits may cross. Equations that change in time are held as at t = 0.

    Parameters
    ----------
    problem : Problem
        A model with up to 400 states. Orbits are followed for its horizon.
    x, y : str
        The states along the horizontal and the vertical axis.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, which are not shown.

    Raises
    ------
    ProblemError
        If `x` and `y` are not two different states, there are too many states, or a control is not a constant within
        its bounds. Also for events and delays.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ax = ec.phase_portrait(ec.load("sirs"), "S", "I")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('S: susceptible', 'I: infectious')
    """
    from epicontrol._drawing.analysis import draw_orbits

    with located(origin_of(problem)):
        field = searchable_field(problem, controls, "phase_portrait", delays=False)
        for name in (x, y):
            if plain(name) not in field.model.states:
                raise unknown("state", name, field.model.states)
        plane = [field.model.states.index(plain(name)) for name in (x, y)]
        if plane[0] == plane[1]:
            raise ProblemError("a phase portrait needs two different states")
    times = field.model.schedule.horizon * np.linspace(0, 1, _ORBIT_POINTS) ** 2
    own, found = field.follow(field.x0, times), equilibria_of(field, [])
    marks = [(each.state.to_numpy()[plane], each.stable) for each in found]
    seen = np.vstack([field.x0[plane], *(mark for mark, _ in marks), *([] if own is None else [own[:, plane]])])
    low, high = np.minimum(np.nanmin(seen, axis=0), 0), np.nanmax(seen, axis=0)
    high = np.where(high > low, high, field.sizes[plane])
    shares = itertools.product(_STARTS_ACROSS, _STARTS_UP)
    starts = (_placed(field, plane, low + (high - low) * np.array(share)) for share in shares)
    orbits = [field.follow(start, times, rtol=_ORBIT_TOLERANCE) for start in starts if start is not None]
    return draw_orbits(
        [orbit[:, plane] for orbit in orbits if orbit is not None],
        None if own is None else own[:, plane],
        marks,
        (caption(equations_of(problem), plain(x)), caption(equations_of(problem), plain(y))),
        ax,
    )


def _placed(field: Field, plane: list[int], point: Array) -> Array | None:
    """A full state with these two values and the initial totals; None if that needs a negative compartment."""
    state, others = field.x0.copy(), ~np.isin(np.arange(len(field.x0)), plane)
    state[plane] = point
    if field.laws[:, others].any():
        state[others] += np.linalg.lstsq(field.laws[:, others], field.laws @ (field.x0 - state), rcond=None)[0]
    return None if (state < -_ROUNDING * field.sizes)[field.model.positive].any() else state
