"""The run with no control, against which studies set an optimum."""

from epicontrol._control.settings import make_settings
from epicontrol._control.solve import solve_quietly
from epicontrol._errors import SolveError
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import periodic_starts
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, uncontrolled
from epicontrol._text import plain


def baseline_of(run: Trajectory) -> Trajectory | None:
    """None if, without control, the model breaks down or has no periodic state within the decisions' ranges."""
    try:
        start = periodic_start(run.problem)
    except SolveError:
        return None
    return uncontrolled(run.problem, run.final_time, start).get(NO_CONTROL)


def periodic_start(problem: Problem, tolerance: float = 1e-6, time_limit: float | None = None) -> dict[str, float]:
    """The decisions that make the uncontrolled run repeat. At their `off` it would start from an arbitrary state."""
    starts = periodic_starts(equations_of(problem))
    if not starts:
        return {}
    ties = set(map(base_name, starts))
    constraints = {name: text for name, text in problem.constraints.items() if base_name(plain(name)) in ties}
    try:
        found = solve_quietly(
            problem.with_controls().replace(constraints=constraints), make_settings(tolerance, time_limit)
        )
    except SolveError as error:
        raise SolveError(f"with no control, no periodic state was found: {error}") from None
    return {name: found.decisions[name] for names in starts.values() for name in names}
