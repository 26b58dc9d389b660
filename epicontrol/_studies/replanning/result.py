"""The result of `receding`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from epicontrol._problem.problem import Problem
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.trajectory import Trajectory, uncontrolled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Plan:
    """What the planner expected at one time. It is found in `RecedingRun.plans`, and not built by users.

    Attributes
    ----------
    start, final_time : float
        When it was made, and how far it looked.
    cost : float
        The cost that it expected from t = 0 until `final_time`, with what had been spent by `start`.
    states, controls : pandas.DataFrame
        Its course, by the time of the whole run: on about 100 rows, and just before and at each jump.
    violations : dict
        The relative excess over each constraint that it could not meet. It is empty for a feasible plan.

    Examples
    --------
    >>> import epicontrol as ec
    >>> plan = ec.receding(ec.load("sir"), every=20, lookahead=30).plans[1]
    >>> plan.start, plan.final_time, plan.violations
    (20.0, 50.0, {})
    """

    start: float
    final_time: float
    cost: float
    states: pd.DataFrame = field(repr=False)
    controls: pd.DataFrame = field(repr=False)
    violations: dict[str, float]


class Findings(NamedTuple):
    """What is known of a receding run besides its policy."""

    every: float
    lookahead: float
    plans: list[Plan]
    violations: dict[str, float]
    warnings: list[str]


class RecedingRun(Trajectory):
    """What happened under a policy that was planned again and again: a `Trajectory` of the world.

    It is returned by `receding` and `load_result`, and not built by users. Its problem and cost are the world's.

    Attributes
    ----------
    plans : list of Plan
        In order of time.
    table : pandas.DataFrame
        A row per plan, by its start: its ``final_time``, its ``cost``, and its worst relative ``violation``.
    every, lookahead : float
        As they were given.
    violations : dict
        The relative excess over each constraint that the realised run breaks. It is empty if all were kept.
    warnings : list of str
        What `receding` warned of.

    Examples
    --------
    >>> import epicontrol as ec
    >>> run = ec.receding(ec.load("sir"), every=20, lookahead=30)
    >>> run.table.index[:3].tolist(), run.violations
    ([0.0, 20.0, 40.0], {})
    """

    _label = "what happened"

    def __init__(self, problem: Problem, policy: Policy, findings: Findings) -> None:
        super().__init__(problem, policy)
        self.every, self.lookahead, self.plans, self.violations, self.warnings = findings
        rows = [(p.start, p.final_time, p.cost, max(p.violations.values(), default=0.0)) for p in self.plans]
        self.table = pd.DataFrame(rows, columns=["start", "final_time", "cost", "violation"]).set_index("start")

    def plot(
        self, states: "Sequence[str] | None" = None, *, baseline: bool = False, figure: "Figure | None" = None
    ) -> "Figure":
        """Draw each plan against what happened.

        Parameters
        ----------
        states : sequence of str, optional
            The states, definitions or flows to draw; a grouped one is summed. By default all states, or of more than
            eight the infected ones. Plans are drawn for states and controls.
        baseline : bool, default False
            Whether to add the run with no control.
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
        from epicontrol._drawing.plans import draw_plans

        runs = {self._label: self} | (uncontrolled(self.problem, self.final_time) if baseline else {})
        return draw_plans(self.problem, runs, [_course(plan) for plan in self.plans], states, figure)

    def _tables(self) -> dict[str, pd.DataFrame]:
        courses = pd.concat({plan.start: _course(plan) for plan in self.plans}, names=["plan"])
        return super()._tables() | {"plans": self.table, "planned": courses}

    def _summary(self) -> dict[str, Any]:
        found = {key: getattr(self, key) for key in ("every", "lookahead", "violations", "warnings")}
        return super()._summary() | found | {"plans": self.table}

    def _record(self) -> dict[str, Any]:
        plans = [
            vars(plan) | {key: getattr(plan, key).to_dict("split") for key in ("states", "controls")}
            for plan in self.plans
        ]
        return super()._record() | {"kind": "receding", "plans": plans}

    def _overview(self) -> pd.DataFrame:
        rows = [("plans", len(self.plans)), *((f"excess: {name}", value) for name, value in self.violations.items())]
        return pd.concat([super()._overview(), pd.DataFrame(rows, columns=["quantity", "value"])], ignore_index=True)


def _course(plan: Plan) -> pd.DataFrame:
    return pd.concat([plan.states, plan.controls], axis=1)


def restored_run(problem: Problem, policy: Policy, content: dict[str, Any]) -> RecedingRun:
    plans = [
        Plan(**plan | {key: pd.DataFrame(**plan[key]).rename_axis("time") for key in ("states", "controls")})
        for plan in content["plans"]
    ]
    findings = Findings(*(content[key] for key in Findings._fields))
    return RecedingRun(problem, policy, findings._replace(plans=plans))
