"""Controls with `rise`, `fall` or a price on `change(u)`."""

from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations
from epicontrol._problem.rewriting import expressions_of, parts_of
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run


def with_rates(equations: Equations) -> Equations:
    """The same problem, with no limit or price on the change of a control that the optimiser cannot take."""
    if any(c.rise or c.fall for c in equations.controls.values()) or parts_of(expressions_of(equations), "change"):
        raise ProblemError("solve cannot take `rise`, `fall` or change()")
    return equations


def controls_of(equations: Equations, run: Run) -> Policy:
    """The controls of `equations`, in their order, from a run of the problem as it was rewritten."""
    policy, places = run.policy, [run.model.controls.index(name) for name in equations.controls]
    return Policy(policy.edges, policy.coefficients[:, :, places], policy.lower[places], policy.upper[places])
