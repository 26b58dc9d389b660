"""`r0_formula`: derive R0 near the problem's values, and check the formula against `r0` there and far from there."""

import math
import warnings

import casadi as ca
import numpy as np
import sympy as sp

from epicontrol import _limits as limits
from epicontrol._analysis.reproduction_number import r0
from epicontrol._analysis.sparse import reached
from epicontrol._errors import EpicontrolWarning, ProblemError, located
from epicontrol._model.pointwise import involves
from epicontrol._problem.problem import Problem, equations_of, origin_of
from epicontrol._symbolic.printing.passage import Display, Line, Passage, Sentence
from epicontrol._symbolic.printing.style import R0, Style
from epicontrol._symbolic.r0.algebra import NoClosedForm, tidy
from epicontrol._symbolic.r0.conversion import Converter
from epicontrol._symbolic.r0.disease_free import Values, disease_free, number
from epicontrol._symbolic.r0.radius import cycles_of, next_generation, radius, require_solvable
from epicontrol._symbolic.r0.settings import Knob, Outcome, Settings

# How far the knobs move: for the derivation, just enough to end coincidences such as a factor of 0; then for checks.
_NEAR, _FAR = 0.05, (0.3, 0.6, 0.9, 0.9)
_SAME = 1e-6  # relative; the disease-free state is found to far better than this
_MOST_NAMED = 6


def r0_formula(problem: Problem) -> sp.Expr:
    """The basic reproduction number in closed form, checked against `r0` at several values of the parameters.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.

    Returns
    -------
    sympy.Expr
        In plain symbols named after the parameters, and after the controls and decisions, taken as constant. It holds
        while the same classes are occupied at the `disease_free_state`: as long as mosquitoes persist, say.

    Raises
    ------
    ProblemError
        If no closed form is found, as for three or more groups that mix freely; and as for `r0`.

    Warns
    -----
    EpicontrolWarning
        If the formula needs some values to stay as they are, such as no vaccination in a closed population, or fails
        far from the problem's values; and as for `r0`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.r0_formula(ec.load("sir_vaccination"))
    beta*(1 - p)/(alpha + mu)
    """
    with located(origin_of(problem)):
        _require_small(problem)
    r0(problem)  # for its refusals and warnings
    formula, caveats = formula_with_caveats(problem)
    for message in caveats:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return formula


def formula_with_caveats(problem: Problem) -> tuple[sp.Expr, list[str]]:
    with located(origin_of(problem)):
        _require_small(problem)
        settings = Settings(problem)
        own = settings.outcome(settings.moved([], 0))
        try:
            formula, held = _with_fewest_held(settings, own)
            return formula, _caveats(formula, held, settings, own)
        except NoClosedForm as cause:
            raise ProblemError(f"no closed form of R0 was found: {cause}") from None


def _require_small(problem: Problem) -> None:
    equations = equations_of(problem)
    limits.require_at_most(len(equations.states), limits.FORMULA_STATES, "states for a closed form of R0")
    limits.require_at_most(len(equations.values), limits.FORMULA_PARAMETERS, "parameters for a closed form of R0")


def r0_passage(problem: Problem, formula: sp.Expr) -> Passage:
    controls = " under constant controls" * any(
        each.name in equations_of(problem).controls for each in formula.free_symbols
    )
    words = f"The spectral radius of the next-generation matrix at the disease-free state{controls} is"
    return Passage(
        "Basic reproduction number", [Sentence(words), Display([Line(R0, "=", formula)])], Style(equations_of(problem))
    )


def _with_fewest_held(settings: Settings, own: Outcome) -> tuple[sp.Expr, set[Knob]]:
    """The formula, and the knobs that keep their values in it."""
    held = set()
    if not settings.outcome_like(settings.moved(settings.knobs, _NEAR), own):
        held = {knob for knob in settings.knobs if not settings.outcome_like(settings.moved([knob], _NEAR), own)}
    zeros = {knob for knob in settings.knobs if knob.is_zero}
    try:
        return _derived(settings, own, held), held
    except NoClosedForm:
        if zeros <= held:
            raise
    return _derived(settings, own, held | zeros), held | zeros


def _derived(settings: Settings, own: Outcome, held: set[Knob]) -> sp.Expr:
    near = settings.outcome_like(settings.moved([knob for knob in settings.knobs if knob not in held], _NEAR), own)
    if near is None:
        raise NoClosedForm("the disease-free state is lost at the least change of the parameters")
    matrix, names = settings.generation.unchecked(near.state), settings.generation.names
    cycles = cycles_of(matrix)
    for cycle in cycles:
        require_solvable(cycle, matrix, names)
    zeros = {settings.names[place] for knob in held if knob.is_zero for place in settings.knobs[knob]}
    convert = Converter(settings, near, zeros)
    gains, transitions = _linearised(settings, near, convert)
    radii = [radius(cycle, next_generation(gains, transitions, cycle.members)) for cycle in cycles]
    different = dict.fromkeys(convert.restored(_with_positive_factors(each, convert.values)) for each in radii)
    formula = sp.Max(*different, evaluate=False) if different else sp.S.Zero
    if not (_holds(formula, near) and _holds(formula, own)):
        raise NoClosedForm("the one that was derived does not give the value of R0")
    return formula


def _linearised(settings: Settings, near: Outcome, convert: Converter) -> tuple[sp.Matrix, sp.Matrix]:
    """F and V at the disease-free state. A class that infects nobody gets a way out, which changes nothing."""
    model, places = settings.model, np.flatnonzero(settings.model.infected).tolist()
    gains, slopes = (
        sp.Matrix(len(places), len(places), convert(ca.vec(each.T)))
        for each in (settings.generation.infections.matrix, ca.jacobian(model.rate[places], model.x[places]))
    )
    gains = gains.applyfunc(lambda gain: gain if number(gain, convert.values) > 0 else 0)
    transitions = gains - slopes
    matters = reached(np.array(transitions.tolist()) != 0, (np.array(gains.tolist()) != 0).any(axis=0))
    for place in np.flatnonzero(~matters).tolist():
        transitions[place, :] = sp.eye(len(places))[place, :]
    unknowns = {state for state in convert.states if gains.has(state) or transitions.has(state)} - {0}
    state = disease_free(settings, near, convert) if unknowns else {}
    gains, transitions = (each.applyfunc(tidy).xreplace(state).applyfunc(tidy) for each in (gains, transitions))
    for name, symbol in zip(model.states, convert.states):
        if symbol != 0 and (gains.has(symbol) or transitions.has(symbol)):
            raise NoClosedForm(f"the disease-free value of '{name}' could not be solved for")
    return gains, transitions


def _with_positive_factors(expression: sp.Expr, values: Values) -> sp.Expr:
    """(1 - u) x, and not -(u - 1) x."""
    parts = [_with_positive_factors(part, values) for part in expression.args]
    if expression.is_Pow and parts[0].is_Add and parts[1].is_Integer and number(parts[0], values) < 0:
        return (-1) ** parts[1] * (-parts[0]) ** parts[1]
    if not expression.is_Mul:
        return expression.func(*parts) if parts else expression
    is_negative = [part.is_Add and number(part, values) < 0 for part in parts]
    return sp.Mul((-1) ** sum(is_negative), *(-part if own else part for part, own in zip(parts, is_negative)))


def _holds(formula: sp.Expr, outcome: Outcome) -> bool:
    value = number(formula, {sp.Symbol(name): value for name, value in outcome.values.items()})
    return math.isclose(value, outcome.r0, rel_tol=_SAME, abs_tol=_SAME**2)


def _caveats(formula: sp.Expr, held: set[Knob], settings: Settings, own: Outcome) -> list[str]:
    def fails(knob: Knob) -> bool:
        outcome = settings.outcome_like(settings.moved([knob], _NEAR), own)
        return outcome is None or not _holds(formula, outcome)

    messages = []
    if needed := [knob for knob in settings.knobs if knob in held and fails(knob)]:
        names = [settings.names[place] for knob in needed for place in settings.knobs[knob]]
        listed = ", ".join(f"{name} = {own.values[name]:.6g}" for name in names[:_MOST_NAMED])
        messages.append(
            f"the formula for R0 holds with {listed}{', ...' * (len(names) > _MOST_NAMED)}, and not in general"
        )
    free = [knob for knob in settings.knobs if knob not in held]
    outcomes = (settings.outcome_like(settings.moved(free, reach), own) for reach in _FAR)
    if lost := _dying_out(settings, own, free):
        messages.append(f"the formula for R0 holds for values at which '{lost[0]}' dies out without infection")
    if _has_cases(settings, own):
        messages.append(
            "R0 depends on which case of a min, max, abs or condition holds; the formula is for the present one"
        )
    elif any(outcome and not _holds(formula, outcome) for outcome in outcomes):
        messages.append("the formula for R0 holds near the problem's values, but not at some that are far from them")
    return messages


def _dying_out(settings: Settings, own: Outcome, free: list[Knob]) -> list[str]:
    """The uninfected classes that start occupied and breed, but too slowly to last, as a predator may."""
    model, near = settings.model, settings.outcome_like(settings.moved(free, _NEAR), own) or own
    is_cleared = model.infected | settings.generation.classes.recovered | settings.field.unused
    places = np.flatnonzero((model.x0 > 0) & (near.state == 0) & ~is_cleared).tolist()
    if not places:
        return []
    settings.take(settings.moved([], 0))
    convert = Converter(settings, own, set())
    growth = convert(ca.sum2(ca.jacobian(model.rate[places], model.x[places])))
    return [
        model.states[place]
        for place, rate in zip(places, growth)
        if any(number(term, convert.values) > 0 for term in sp.Add.make_args(sp.expand_mul(rate)))
    ]


def _has_cases(settings: Settings, own: Outcome) -> bool:
    """Whether other parameters could take the disease-free state across a threshold, as in min(S, cap)."""
    surfaces = settings.model.switching_surfaces
    surfaces = surfaces[np.flatnonzero(involves(surfaces, settings.model.x)).tolist(), 0]
    if not surfaces.numel():
        return False
    settings.take(settings.moved([], 0))
    gaps = Converter(settings, own, set())(surfaces)
    return any(
        len({term.could_extract_minus_sign() for term in sp.Add.make_args(gap)}) > 1 for gap in gaps if gap.free_symbols
    )
