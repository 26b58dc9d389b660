"""Parameter samples, and the spread of a policy's outcomes over them."""

import difflib
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol._deadline import checkpoint
from epicontrol._errors import EpicontrolWarning, located, unknown
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._problem.rewriting import decided
from epicontrol._simulation.replay import bound_violations
from epicontrol._simulation.trajectory import (
    Trajectory,
    broken_rules,
    policy_as_given,
    policy_of,
    run_of,
    simulated,
    with_decisions,
)
from epicontrol._simulation.violations import own_sizes, violations
from epicontrol._tables.cells import readings
from epicontrol._tables.reader import read_table
from epicontrol._tables.table import Table
from epicontrol._tabulated import Tabulated, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERINGS = ("sample", "id", "draw", "index")
# A relative excess up to this meets a constraint: ten times the default tolerance, to which a solved policy keeps it.
MET = 1e-5
# A title this similar to a parameter's name is a misspelling of it, as "betta" or "gama" is.
_MISSPELT = 0.7
_BAND_POINTS = 301  # enough for smooth bands in a figure
_BESIDE = 1e-9  # of the run: too close to an event to see
_ROUNDING = 1e-9  # of its size, by which a decision may pass a bound


def read_samples(problem: Problem, source: Any, options: dict[str, Any]) -> pd.DataFrame:
    """One row per sample and one column per parameter, from a DataFrame or a file."""
    table, equations = read_table(source, **options), equations_of(problem)
    values = [name for name in equations.values if name not in equations.decisions]
    if chosen := [
        title for title in table.header if title in (*equations.decisions, *map(base_name, equations.decisions))
    ]:
        raise table.error(f"'{chosen[0]}' is a decision, which belongs to the policy and cannot differ between samples")
    known = list(dict.fromkeys([*values, *map(base_name, values)]))
    columns = {}
    for place in table.named_columns():
        if (name := _parameter_of(table, place, known)) in columns:
            raise table.error(f"two columns are called '{name}'")
        if name:
            columns[name] = table.numbers(place, required=True)
    if not columns:
        raise table.error(unknown("parameter", table.header[-1], known))
    return pd.DataFrame({name: columns[name] for name in sorted(columns)}).rename_axis("sample")


def _parameter_of(table: Table, place: int, known: list[str]) -> str | None:
    """The parameter that a column holds. Other columns are passed over, but never one that looks misspelt."""
    title = table.header[place]
    alike = [name for name in known if name.casefold() == title.casefold()]
    if title in known or len(alike) == 1:
        return title if title in known else alike[0]
    if difflib.get_close_matches(title.casefold(), [name.casefold() for name in known], cutoff=_MISSPELT):
        raise table.error(unknown("parameter", title, known))
    if any(readings(row.cells[place]) for row in table.rows) and title.casefold() not in _NUMBERINGS:
        warnings.warn(
            f"{table.origin}: the column '{title}' is no parameter, and is not used", EpicontrolWarning, stacklevel=4
        )
    return None


def sampled(problem: Problem, samples: pd.DataFrame) -> list[Problem]:
    problems = []
    for number, row in samples.iterrows():
        checkpoint()
        with located(f"sample {number}"):
            problems.append(problem.with_parameters(**row))
    return problems


class Spread(Tabulated):
    """One policy's outcomes over parameter samples.

    It is returned by `spread`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    table : pandas.DataFrame
        A row per ``sample``: its parameters, ``cost``, each term, the relative excess over each constraint as
        ``excess: name`` (negative where there is room), and ``feasible``, which allows an excess of 1e-5. A control
        whose bounds or window a replayed policy breaks has ``excess: control name``, and a decision outside a sample's
        range ``excess: decision name``. With ``levels``, ``rise`` or ``fall``, ``broken rules`` says which of them the
        policy does not keep.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.load("sir").replace(constraints={"beds": "I <= 200"})
    >>> ec.spread(problem, None, {"beta": [0.3, 0.5]}).table[["beta", "excess: beds", "feasible"]].round(2)
       beta  excess: beds  feasible
    0   0.3         -0.68      True
    1   0.5          0.17     False
    """

    _name = "spread"

    def __init__(self, problem: Problem, samples: pd.DataFrame, controls: Any) -> None:
        self.problem, self._named = problem, list(samples)
        rows, courses = [], list[Array]()
        for (number, values), own in zip(samples.iterrows(), sampled(problem, samples)):
            with located(f"sample {number}"):
                run = run_as_given(own, controls)
            rows.append(
                joined(
                    {"sample": number},
                    (values.to_dict(), "parameter"),
                    {"cost": run.cost},
                    (run.terms, "term"),
                    _compliance(run),
                )
            )
            if not courses:
                shares, self._first = _band_shares(run), run
            self._times, samples_of_run = shares * run.final_time, run_of(run).samples
            courses.append(
                np.column_stack([np.interp(self._times, samples_of_run.t[:, 0], x) for x in samples_of_run.x.T])
            )
        self.table, self._courses = _table(rows), np.array(courses)

    def plot(self, states: Sequence[str] | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the median and the central 50% and 90% of each state over the samples.

        A limit on a state is drawn too, if it is the same in every sample.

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
        from epicontrol._drawing.constraints import limited_quantities
        from epicontrol._drawing.spread import draw_bands

        equations = equations_of(self.problem)
        shared = limited_quantities(
            {"": self._first}, [*self._named, *equations.states, *equations.controls, *equations.decisions]
        )
        return draw_bands(self.problem, self._times, self._courses, states, figure, shared)


def _band_shares(run: Trajectory) -> Array:
    """Even shares of the run, and a pair around each scheduled event so that its jump is upright."""
    fired = [each.time / run.final_time for each in run_of(run).events.fired if not each.is_located]
    beside = np.add.outer(fired[:_BAND_POINTS], [-_BESIDE, _BESIDE]).ravel()
    return np.union1d(np.linspace(0, 1, _BAND_POINTS), beside.clip(0, 1))


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """A control has a column of its excess only if some sample does not allow it; in the others that is 0."""
    table = pd.DataFrame(rows)
    table = table.fillna({name: 0.0 for name in table if not all(name in row for row in rows)})
    return table[[*table.columns.drop("feasible"), "feasible"]]


def run_as_given(problem: Problem, controls: Any) -> Trajectory:
    """A sample whose bounds or windows a solved policy breaks is a finding, not an error."""
    with located(origin_of(problem)):
        equations = equations_of(problem)
        is_replayed = (
            isinstance(controls, Trajectory) and policy_of(controls).decisions.keys() <= equations.decisions.keys()
        )
        model = Model(
            decided(equations, policy_of(controls).decisions) if is_replayed else with_decisions(equations, controls)
        )
        return simulated(problem, model, policy_as_given(model, controls))


def _compliance(trajectory: Trajectory) -> dict[str, Any]:
    run = run_of(trajectory)
    found = violations(run, own_sizes(run))
    excess = {f"excess: {each.name}": float(each.excess) for each in found}
    broken = {f"excess: control {each.control}": each.excess for each in bound_violations(run.model, run.policy)}
    broken |= {f"excess: decision {name}": value for name, value in outside_ranges(run.model.equations).items()}
    faults = broken_rules(run.model, run.policy)
    has_rules = any(c.levels or c.rise or c.fall or c.initial for c in run.model.equations.controls.values())
    is_feasible = not broken and not faults and all(value <= MET for value in excess.values())
    return excess | broken | ({"broken rules": "; ".join(faults)} if has_rules else {}) | {"feasible": is_feasible}


def outside_ranges(equations: Equations) -> dict[str, float]:
    """The relative excess of each decision that lies outside its range."""
    found = {}
    for name, decision in equations.decisions.items():
        value, (low, high) = equations.values[name], (to_number(end, equations.values) for end in decision[:2])
        excess = max(low - value, value - high)
        if excess > _ROUNDING * abs(value):
            found[name] = excess / max(abs(value), excess)
    return found


def spread(
    problem: Problem,
    controls: Any,
    samples: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Spread:
    """Simulate one policy in each sample of the parameters.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    controls : mapping, Trajectory or None
        The policy, in any form that `simulate` takes. A solution that breaks a sample's bounds or windows is run as
        it is, and is not feasible there.
    samples : pandas.DataFrame, dict of columns, str or path-like
        A table, or a CSV, TSV or xlsx file, with a row per sample and a column per parameter that varies, such as
        `Fit.samples` gives. Other columns are passed over, unless they look like a misspelt parameter.
    sheet : str, optional
        The sheet of a workbook; needed if several hold numbers.
    encoding : str, optional
        The code page of a text file, such as "cp1253". Unicode and Windows-1252 are recognised without it.
    decimal : {".", ","}, optional
        The decimal mark; needed if the cells leave it open, as "1,234" does.
    dates : {"dmy", "mdy"}, optional
        The order in dates. The reader takes it, but samples hold no dates.

    Returns
    -------
    Spread
        The cost and the feasibility in each sample.

    Raises
    ------
    ProblemError
        If the samples cannot be read, or a sample cannot be simulated, as for `simulate`.

    Warns
    -----
    EpicontrolWarning
        If a column of numbers is no parameter, or the file's code page is in doubt.

    Examples
    --------
    >>> import epicontrol as ec
    >>> outcomes = ec.spread(ec.load("sir"), {"v": 0.02}, {"beta": [0.4, 0.5, 0.6]})
    >>> outcomes.table["cases"].round().tolist()
    [111.0, 348.0, 539.0]
    """
    require_problem(problem)
    reading = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "dates": dates}
    return Spread(problem, read_samples(problem, samples, reading), controls)
