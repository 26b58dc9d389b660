"""`simulate` and its result."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ModelError, ProblemError, located, unknown
from epicontrol._folder.saving import staged
from epicontrol._labelling import labelled
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.digest import digest
from epicontrol._problem.equations import Equations
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.parser import Node
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import decided, decision_values, periodic_starts
from epicontrol._simulation import record
from epicontrol._simulation.given import given_decisions, policy_from
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.replay import NamedPolicy, bound_violations, replayed
from epicontrol._simulation.run import Run
from epicontrol._simulation.stays import broken_levels
from epicontrol._simulation.steps import broken_limits
from epicontrol._writing import as_csv

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

NO_CONTROL = "no control"  # the label of the run with every control off, in tables and legends

# Tables have at least this many steps, each a round multiple of a power of ten, so that their times read well.
_FEWEST_STEPS, _ROUND_FACTORS = 1000, (1, 2, 2.5, 5)
# A step may exceed its limit by this share, so that rounding cannot rule out one that fits exactly.
_STEP_ROUNDING = 1e-9
# A jump gets rows of its own if it would show in a figure: above this share of the control's range, and above nothing.
_VISIBLE_JUMP, _TINY = 0.01, 1e-300
# The row before a jump is this share of the run earlier: too close to see, but a different number.
_BEFORE_JUMP = 1e-9
# Round times make way for this many jumps only, since each is compared with all of them.
_MOST_JUMPS_CLEARED = 200


class Trajectory:
    """The course of a problem under one policy. At a jump, values are those just after it.

    It is returned by `simulate`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem that was run.
    cost : float
        The sum of the terms.
    terms : dict
        The value of each term of the objective, by name.
    final_time : float
        The time at which the run ends.
    states, controls : pandas.DataFrame
        By time, on a grid of 1,000 to 2,500 times, with a row just before and at each event and jump of a control.
    decisions : pandas.Series
        The value of each decision, by name.
    events : pandas.DataFrame
        A row for each event that fired, in order: its ``time``, and its name as ``event``.

    Examples
    --------
    >>> import epicontrol as ec
    >>> run = ec.simulate(ec.load("sir"))
    >>> round(run.cost), round(run.evaluate("peak(I)"))
    (892, 234)
    >>> run.at([10, 20])[["S", "I"]].round().astype(int).to_dict("list")
    {'S': [968, 641], 'I': [19, 182]}
    """

    _label = "given controls"

    def __init__(self, problem: Problem, policy: Policy, run: Run | None = None) -> None:
        self.problem, self._policy = problem, policy
        self.final_time = policy.end
        if run is not None:
            self._run = run
        values = self._run.outcome.terms.tolist()
        self.terms: dict[str, float] = dict(zip(equations_of(problem).terms, values))
        self.cost = math.fsum(values) if np.isfinite(values).all() else math.nan

    @cached_property
    def _run(self) -> Run:
        return Run(Integrator(Model(self._equations)), self._policy)

    @property
    def _equations(self) -> Equations:
        return decided(equations_of(self.problem), self._policy.decisions)

    @property
    def decisions(self) -> pd.Series:
        """The value of each decision.

        Returns
        -------
        pandas.Series
            By name, with each element of a grouped one. It is empty if the problem has none.
        """
        return pd.Series(decision_values(self._equations), name="value", dtype=float).rename_axis("decision")

    @property
    def events(self) -> pd.DataFrame:
        """What fired, and when.

        Returns
        -------
        pandas.DataFrame
            A row for each firing, in order, with the columns ``time`` and ``event``.
        """
        names = self._run.model.impulses.names
        rows = [(each.time, names[event]) for each in self._run.events.fired for event in np.flatnonzero(each.flags)]
        return pd.DataFrame(rows, columns=["time", "event"]).astype({"time": float, "event": str})

    def __getstate__(self) -> dict[str, Any]:
        # CasADi symbols do not pickle; the run is repeated when it is next needed.
        return {key: value for key, value in vars(self).items() if key != "_run"}

    @cached_property
    def _grid(self) -> pd.Index:
        """Round times, and a pair around each jump so that a straight line between rows stays true."""
        end, policy = self.final_time, self._policy
        decade = 10.0 ** math.floor(math.log10(end / _FEWEST_STEPS))
        longest = end / _FEWEST_STEPS * (1 + _STEP_ROUNDING)
        step = max(factor for factor in _ROUND_FACTORS if factor * decade <= longest) * decade
        regular = np.round(np.arange(0, end, step), 3 - math.floor(math.log10(decade)))
        spans = np.ptp(self._run.samples.u, axis=0)
        jumps = policy.edges[1:-1][(np.abs(policy.jumps()) > _VISIBLE_JUMP * spans + _TINY).any(axis=1)]
        jumps = np.union1d(jumps, [firing.time for firing in self._run.events.fired if firing.time > 0])
        taken, gap = np.append(jumps[:_MOST_JUMPS_CLEARED], end), _BEFORE_JUMP * end
        regular = regular[np.abs(regular[:, None] - taken).min(axis=1) > 2 * gap]
        return pd.Index(np.unique(np.concatenate([[0, end], regular, jumps, jumps - gap]).clip(0)), name="time")

    @cached_property
    def states(self) -> pd.DataFrame:
        """Each state over time, on a fine grid. `at` gives any other times.

        Returns
        -------
        pandas.DataFrame
            A row per time and a column per state.
        """
        return self.at(self._grid)[list(equations_of(self.problem).states)]

    @cached_property
    def controls(self) -> pd.DataFrame:
        """Each control over time, on the grid of `states`.

        Returns
        -------
        pandas.DataFrame
            A row per time and a column per control.
        """
        values = self._policy.at(self._grid.to_numpy())
        return pd.DataFrame(values, index=self._grid, columns=list(equations_of(self.problem).controls))

    def at(self, times: Any) -> pd.DataFrame:
        """Everything in the model at any times, at the integrator's full accuracy.

        Parameters
        ----------
        times : float or array-like
            From 0 to `final_time`, in any order.

        Returns
        -------
        pandas.DataFrame
            A row per time, and a column per state, control, definition, flow and series.

        Raises
        ------
        ProblemError
            If a time is no number, or lies outside the run.
        """
        wanted = self._checked_times(times)
        model, equations = self._run.model, equations_of(self.problem)
        names = [*model.states, *model.controls, *equations.reported, *equations.series]
        values = np.empty((0, len(names)))
        if wanted.size:
            points = self._run.at(np.clip(wanted, 0, self.final_time))
            # Anything more negative than rounding has been refused already.
            points = points._replace(x=np.where(model.compartments, np.maximum(points.x, 0), points.x))
            values = np.hstack([points.x, points.u, *model.compile(model.reported, model.series)(*points)])
        return pd.DataFrame(values, index=pd.Index(wanted, name="time"), columns=names)

    def _checked_times(self, times: Any) -> Array:
        try:
            wanted = np.asarray(times, dtype=float).ravel()
        except (TypeError, ValueError):
            raise ProblemError(f"times must be numbers, not {times!r:.60}") from None
        inside = (wanted >= 0) & (wanted <= self.final_time * (1 + limits.TIME_ROUNDING))
        if not inside.all():
            raise ProblemError(f"t = {wanted[~inside][0]:g} lies outside this run, 0 to {self.final_time:g}")
        return wanted

    def evaluate(self, expression: str) -> float:
        """The value of an expression over this run.

        Parameters
        ----------
        expression : str
            Anything that could be a term of the cost, such as "peak(I)" or "integral(infection) / N".

        Returns
        -------
        float
            Its value.

        Raises
        ------
        ProblemError
            If the expression is invalid, or has a state or a control outside ``integral``, ``final`` and ``peak``.
        """
        with located(f'"{expression}"'):
            tree = resolve_alone(self._equations, expression, overall=True)
        return value_of(self, tree)

    def plot(
        self, states: "Sequence[str] | None" = None, *, baseline: bool = True, figure: "Figure | None" = None
    ) -> "Figure":
        """Draw states, controls and events over time, and the decisions, beside the run with no control.

        A constraint's limit is drawn where a run comes near it, if need be in a panel of its own.

        Parameters
        ----------
        states : sequence of str, optional
            The states, definitions or flows to draw; a grouped one is summed. By default all states, or of more than
            eight the infected ones.
        baseline : bool, default True
            Whether to add the run with no control, where this run uses any.
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in; by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Raises
        ------
        ProblemError
            If a name is unknown.
        """
        from epicontrol._drawing.runs import draw_trajectories

        runs = {self._label: self}
        written, chosen = equations_of(self.problem), decision_values(self._equations)
        start = {name: chosen[name] for names in periodic_starts(written).values() for name in names}
        is_decided = chosen != decision_values(written) | start
        if baseline and (is_decided or (self._run.samples.u != self._run.model.off).any()):
            runs |= uncontrolled(self.problem, self.final_time, start)
        return draw_trajectories(self.problem, runs, states, figure)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables as CSV, a figure, the problem, and a record from which `load_result` restores the run.

        Parameters
        ----------
        folder : str or path-like
            Made if need be. It holds one result: an earlier one is replaced, and your own files stay.

        Raises
        ------
        ProblemError
            If the folder cannot be written, or a file is in the way that epicontrol did not write or that was changed
            since. The folder is then as it was.
        """
        from epicontrol._drawing.style import save_figure

        with staged(Path(folder)) as scratch:
            self.problem.save(scratch / "problem.toml")
            for name, table in self._tables().items():
                (scratch / f"{name}.csv").write_text(as_csv(table), encoding="utf-8")
            record.write(scratch / "result.json", self._record())
            save_figure(self.plot(), scratch / "trajectory")

    def _tables(self) -> dict[str, pd.DataFrame]:
        terms = pd.Series(self.terms, name="value", dtype=float).rename_axis("term").to_frame()
        tables = {"states": self.states, "controls": self.controls, "terms": terms}
        further = {"decisions": self.decisions.to_frame(), "events": self.events.set_index("time")}
        return tables | {name: table for name, table in further.items() if getattr(self.problem, name)}

    def _summary(self) -> dict[str, Any]:
        further = {"decisions": self.decisions.to_dict(), "events": self.events.to_dict("records")}
        summary = {"cost": self.cost, "terms": self.terms, "final_time": self.final_time}
        return summary | {name: found for name, found in further.items() if getattr(self.problem, name)}

    def _record(self) -> dict[str, Any]:
        identity = {"kind": "trajectory", "problem_digest": digest(self.problem)}
        return {**identity, **self._summary(), "policy": self._policy.to_record()}

    def _overview(self) -> pd.DataFrame:
        rows = [("cost", self.cost), *((f"term: {name}", value) for name, value in self.terms.items())]
        rows += [(f"decision: {name}", value) for name, value in self.decisions.items()]
        fired = Counter(self.events["event"]) if self.problem.events else Counter()
        rows += [(f"firings: {name}", fired[name]) for name in equations_of(self.problem).events]
        return pd.DataFrame([*rows, ("final time", self.final_time)], columns=["quantity", "value"])

    def __repr__(self) -> str:
        numbers, sentences = apart_from_sentences(self._overview())
        table = labelled(numbers, self.problem).to_string(index=False, header=False, float_format="{:.8g}".format)
        return "\n".join([f"{type(self).__name__}: {self.problem.title}", table, *sentences])

    def _repr_html_(self) -> str:
        return str(labelled(self._overview(), self.problem).to_html(index=False, float_format="{:.8g}".format))


# The rest of the package reads a run through these functions, which keeps them off its public attributes.


def apart_from_sentences(overview: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The rows of an overview that hold numbers, and the others as lines, which are too long for a column."""
    is_text = overview["value"].map(lambda value: isinstance(value, str)).astype(bool)
    numbers = overview[~is_text].astype({"value": float}).reset_index(drop=True)
    return numbers, [f"{quantity}: {text}" for quantity, text in overview[is_text].to_numpy()]


def run_of(trajectory: Trajectory) -> Run:
    return trajectory._run  # noqa: SLF001


def policy_of(trajectory: Trajectory) -> Policy:
    return trajectory._policy  # noqa: SLF001


def value_of(trajectory: Trajectory, tree: Node) -> float:
    """Of an expression over the run that is written out already."""
    model = Model(dataclasses.replace(trajectory._equations, terms={"value": tree}, constraints={}))  # noqa: SLF001
    require_times_within(model, trajectory.final_time)
    return float(Run(Integrator(model), policy_of(trajectory)).outcome.terms[0])


def times_of(trajectory: Trajectory, times: Any = None) -> Array:
    """`times`, which must lie within the run, or else the times of its tables."""
    return trajectory._grid.to_numpy() if times is None else trajectory._checked_times(times)  # noqa: SLF001


def simulated(problem: Problem, model: Model, policy: Policy) -> Trajectory:
    require_times_within(model, policy.end)
    run = Run(Integrator(model), policy)
    run.require_nonnegative()
    trajectory = Trajectory(problem, policy, run)
    for name, value in trajectory.terms.items():
        if not math.isfinite(value):
            raise ModelError(f"the cost term '{name}' is NaN or infinite at the end of the run, t = {policy.end:g}")
    return trajectory


def broken_rules(model: Model, policy: Policy) -> list[str]:
    """What a policy does that the controls' levels, or the limits on their changes, do not allow."""
    return broken_levels(model, policy) + broken_limits(model, policy)


def require_times_within(model: Model, end: float) -> None:
    times = model.schedule.final_times
    if (late := times[np.isfinite(times) & (times > end * (1 + limits.TIME_ROUNDING))]).size:
        raise ModelError(f"a value is read at t = {late[0]:g}, after the end of the run at {end:g}")


def with_decisions(equations: Equations, controls: Any) -> Equations:
    """With the decisions that `controls` give. A model that is to follow `controls` is made from these."""
    if isinstance(controls, Trajectory):
        controls = policy_of(controls).decisions
        if missing := [name for name in controls if name not in equations.decisions]:
            raise unknown("decision", missing[0], equations.decisions)
    return decided(equations, given_decisions(equations, controls))


def policy_for(model: Model, controls: Any, final_time: float | None = None) -> Policy:
    """The policy that `controls` stand for, which must keep the model's bounds and windows."""
    policy = policy_as_given(model, controls, final_time)
    if isinstance(controls, Trajectory) and (found := bound_violations(model, policy)):
        raise ProblemError(found[0].text)
    return policy


def policy_as_given(model: Model, controls: Any, final_time: float | None = None) -> Policy:
    """As `policy_for`, but the policy of another run is taken as it is."""
    end = model.schedule.horizon if final_time is None else final_time
    if not 0 < end <= model.schedule.horizon:
        raise ProblemError(f"final_time must lie between 0 and the horizon, {model.schedule.horizon:g}")
    if isinstance(controls, Trajectory):
        policy = replayed(model, policy_of(controls), list(equations_of(controls.problem).controls), final_time)
    elif isinstance(controls, NamedPolicy):
        policy = replayed(model, *controls, final_time)
    else:
        policy = policy_from(model, {} if controls is None else controls, end)
    return dataclasses.replace(policy, decisions=decision_values(model.equations))


def uncontrolled(problem: Problem, end: float, start: Mapping[str, float] | None = None) -> dict[str, Trajectory]:
    """The run with no control under its label, or nothing if the model breaks down without control.

    Decisions are at their `off`, but for those in `start`.
    """
    try:
        model = Model(decided(equations_of(problem), start or {}))
        if end > model.schedule.horizon:  # a decision has lengthened it
            return {}
        return {NO_CONTROL: simulated(problem, model, policy_for(model, None, end))}
    except ModelError:
        return {}
