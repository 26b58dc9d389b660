"""`simulate`: a run under given controls."""

import warnings
from typing import Any

from epicontrol._errors import EpicontrolWarning, located
from epicontrol._model.model import Model
from epicontrol._model.off import misplaced_offs
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._simulation.given import by_control
from epicontrol._simulation.trajectory import Trajectory, broken_rules, policy_for, policy_of, simulated, with_decisions


def simulate(problem: Problem, controls: Any = None, *, final_time: float | None = None) -> Trajectory:
    """Run a problem forward under given controls. Its constraints are not enforced.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    controls : mapping or Trajectory, optional
        By default every control is off. A mapping gives some of them by name, each as one of:

        - a number;
        - an expression of ``t``, parameters and series;
        - a pandas Series indexed by time that covers the run: linear between its entries, or in steps if the control
          has ``hold``;
        - a function of time. It is scanned at 8,000 points for jumps; write a shorter pulse as an expression.

        These are off outside the control's ``start`` and ``stop``. A grouped control's name stands for all its
        elements, and also takes a list with an entry for each; ``"u[65+]"`` is one element. A decision takes a
        number or an expression of parameters, and is otherwise at its ``off``.

        A `Solution`, or any other `Trajectory`, has its policy and its decisions replayed, also in another problem.
    final_time : float, optional
        When to stop, at most the horizon. By default the run lasts to the horizon; with a free one to its ``max``,
        or to the end of a replayed policy.

    Returns
    -------
    Trajectory
        The states, the controls and the cost.

    Raises
    ------
    ProblemError
        If a control is unknown or outside its bounds, or a replayed policy ends too early or acts outside ``start``
        and ``stop``. If the model breaks down (NaN, a negative compartment), the error is a `SolveError` too, and
        names the flow and the time.

    Warns
    -----
    EpicontrolWarning
        If a control that is left off has its highest price at its ``min``, and so probably needs ``off``; or if a
        control breaks its ``levels``, ``dwell``, ``max_changes``, ``rise`` or ``fall``.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.load("sir")
    >>> run = ec.simulate(problem, {"v": "0.05 if 10 <= t < 40 else 0"})
    >>> round(run.terms["effort"])
    150
    >>> ec.simulate(problem.with_parameters(beta=0.6), run).cost > run.cost
    True
    """
    require_problem(problem)
    with located(origin_of(problem)):
        model = Model(with_decisions(equations_of(problem), controls))
        trajectory = simulated(problem, model, policy_for(model, controls, final_time))
    if not isinstance(controls, Trajectory):
        for message in misplaced_offs(model, by_control(model, {} if controls is None else controls)):
            warnings.warn(message, EpicontrolWarning, stacklevel=2)
    for message in broken_rules(model, policy_of(trajectory)):
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return trajectory
