"""From the best sequence to a verified optimum, or to the reason that there is none."""

from dataclasses import replace

import numpy as np

from epicontrol._control.levels.ladders import Ladders
from epicontrol._control.levels.sequences import SequenceSearch
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.verification.candidate import Candidate, Multipliers
from epicontrol._control.verification.check import Optimum, SearchCheck, Verifier
from epicontrol._errors import InfeasibleError, ModelError, SolveError
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import names_in
from epicontrol._problem.rewriting import dependents
from epicontrol._simulation.policy import Policy, piece_at
from epicontrol._simulation.run import Run

_NO_PRICES = "{} no shadow price, since the cost moves in steps with a bound that only levels can meet"


def policy_with(ladders: Ladders, sequence: Array, curves: Policy) -> Policy:
    """`curves` must break wherever a period ends. Those of the controls with levels are replaced."""
    stages, coefficients = piece_at(ladders.edges, midpoints(curves.edges)), curves.coefficients.copy()
    coefficients[:, :, ladders.places] = 0
    coefficients[:, 0, ladders.places] = ladders.by_stage(sequence[None])[stages, 0]
    return replace(curves, coefficients=coefficients)


def verified(scan: Scan, search: SequenceSearch, conditions: str, tolerance: float) -> Optimum:
    """For a problem in which only levels are chosen."""
    model, best = scan.model, search.best
    policy = policy_with(search.runs.ladders, best.sequence, Policy.constant(model, model.off, model.schedule.horizon))
    empty = Multipliers(*[np.zeros(0)] * len(Multipliers._fields))
    candidate = Candidate(policy, best.objective, search.cost_size, 0.0, empty, None, policy.edges[1:-1])
    check, optimum = Verifier(scan, tolerance).verify(candidate)
    if optimum is None:
        raise SolveError(f"the best sequence of levels fails the check by simulation ({check}); loosen tolerance")
    optimum.run.require_nonnegative()
    optimum = optimum._replace(candidate=candidate._replace(multipliers=_multipliers(optimum.run)))
    return described(optimum, conditions, list(model.equations.constraints))


def described(optimum: Optimum, conditions: str, unpriced: list[str]) -> Optimum:
    """`unpriced` are the constraints that only controls with levels bear on."""
    constraints, own = optimum.run.model.equations.constraints, optimum.check
    if stated := [name for name in unpriced if constraints[name].text]:
        conditions += ". " + _NO_PRICES.format(
            f"The constraint '{stated[0]}' has" if len(stated) == 1 else f"{len(stated)} constraints have"
        )
    check = SearchCheck(own.cost_error, own.constraint_violation, own.optimality, conditions)
    return optimum._replace(check=check, unpriced=tuple(unpriced))


def _multipliers(run: Run) -> Multipliers:
    """Of the cost under this very sequence, which stays the best under a small change. No constraint has a part."""
    model, paths = run.model, len(run.model.path.names)
    objectives = np.eye(model.objectives.numel())[run.outcome.objectives.argmax()]
    overall = np.zeros(len(model.overall.names))
    totals = np.append(objectives, overall) @ model.outer_gradient(run.totals)
    weights = model.split_totals(totals).peaks
    # The first row is empty, which gives a saved table its width.
    times, phases, masses = *np.zeros((2, 1 + len(weights))), np.zeros((1 + len(weights), paths + len(weights)))
    for peak, weight in enumerate(weights):
        heights = run.heights(paths + peak)
        top = heights.values.argmax()
        times[1 + peak], phases[1 + peak], masses[1 + peak, paths + peak] = (
            heights.times[top],
            heights.phases[top],
            weight,
        )
    return Multipliers(times, phases, masses, objectives, overall, totals)


def moving_inner_levels(equations: Equations) -> list[str]:
    """The parameters that move a level other than the lowest and the highest. The adjoint follows only those two."""
    used = {name for c in equations.controls.values() for level in c.levels[1:-1] for name in names_in(level)}
    return [name for name in equations.parameters if used and used & dependents([name], equations.parameters)]


def infeasibility(search: SequenceSearch) -> SolveError:
    runs, best = search.runs, search.best
    if np.isinf(best.violation):
        return ModelError(
            "the model breaks down under every sequence of levels that was tried; simulate one to see why"
        )
    excess = search.fine_scores(best.sequence[None]).excess[0]
    names, constraints = [*runs.limits, *runs.model.overall.names], runs.model.equations.constraints
    worst = int(excess.argmax())
    if runs.is_compartment(worst):
        return ModelError(f"every sequence of levels that was tried makes the compartment {names[worst]} negative")
    others = ", ".join(name for name in constraints if name != names[worst])
    tried = "any allowed sequence of levels" if search.is_exhaustive else "any sequence of levels that the search found"
    return InfeasibleError(
        f"{names[worst]}: {constraints[names[worst]].text or 'this limit'} cannot be met"
        + f" together with {others}" * bool(others)
        + f" by {tried}; the nearest misses it by {100 * excess[worst]:.3g}%. Relax it, or allow other levels, "
        "a shorter `hold` or `dwell`, or more changes"
    )
