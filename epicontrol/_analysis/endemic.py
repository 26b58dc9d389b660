"""How a quantity at an endemic equilibrium moves with the parameters, by the implicit function theorem."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epicontrol._analysis.equilibria import Equilibrium, equilibria_of, searchable_field
from epicontrol._analysis.field import Field
from epicontrol._analysis.next_generation import Controls
from epicontrol._errors import ProblemError, located
from epicontrol._model.pointwise import Array, column, involves, used_by
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.parser import reference
from epicontrol._problem.problem import Problem, equations_of

# A rate or a departure from a total, as a share of its terms, that a given equilibrium may have.
_AT_REST = 1e-8
# A parameter that changes the rate of a total by this share of its terms ends its conservation.
_BROKEN = 1e-9
# The weights are fitted at this many more random states than there are weights.
_SPARE_STATES = 40
# Singular values of the rates below this share of the largest belong to the conserved totals.
_DEPENDENT = 1e-12
_NUDGE, _CORNER = 1e-9, 1e-3  # a slope that changes by the second share for the first has jumped
_CANCELLED = 1e-10  # of its terms: a smaller quantity is zero


def endemic_elasticities(
    problem: Problem, controls: Controls, names: Sequence[str], of: str, equilibrium: Equilibrium | None
) -> tuple[Array, Array]:
    """For each of the parameters `names`, and whether the equations have a corner in it.

    NaN where the least change of one leaves no equilibrium nearby.
    """
    field, quantity = _field_with(problem, controls, names, of)
    field.warn_of_assumptions()
    x = _checked_state(field, _endemic(problem, controls) if equilibrium is None else equilibrium)
    values = np.array([field.model.equations.values[name] for name in names])
    level, by_state, by_parameter = (part[0] for part in _linearised(field, quantity, x))
    if not np.isfinite([level, *by_state]).all() or abs(level) <= _CANCELLED * np.abs(by_state) @ np.abs(x):
        raise ProblemError(f"of: {of} is zero or has no derivative at the equilibrium, so it has no elasticities")
    slopes = by_state @ _state_slopes(field, x, values) + by_parameter
    return np.where(values == 0, 0, slopes * values / level), _has_corner(field, quantity, x, values)


def _has_corner(field: Field, quantity: ca.SX, x: Array, values: Array) -> Array:
    """Whether a slope in each parameter jumps when all move a little, either way. It leaves `field` moved."""
    expression, sides = ca.vertcat(field.model.rate, quantity), []
    nudge = _NUDGE * values * np.random.default_rng(0).uniform(-1, 1, len(values))
    for shift in (nudge, -nudge):
        field.move(shift)
        sides.append(_linearised(field, expression, x)[2] * values)
    return (np.abs(sides[0] - sides[1]) > _CORNER * np.abs(sides).max(axis=(0, 2), initial=0)[:, None]).any(axis=0)


def _field_with(problem: Problem, controls: Controls, names: Sequence[str], of: str) -> tuple[Field, ca.SX]:
    """The quantity is compiled with the model, as one more definition."""
    equations, name = equations_of(problem), "of"
    with located(f'of "{of}"'):
        resolve_alone(equations, of, overall=False)
    while name in equations.shapes:
        name += "_"
    problem = problem.replace(definitions={**problem.definitions, name: of})
    field = Field(problem, controls, "elasticities", names, delays=True)
    field.require_true_laws()
    model = field.model
    quantity = model.without_delays(model.expression(reference(name)))
    if (tallies := used_by(quantity, model.x) & field.counters).any():
        raise ProblemError(f"of: '{model.states[tallies.argmax()]}' only tallies something, and has no equilibrium")
    clock = column([model.t, model.constants[0]])
    if involves(quantity, clock).any() and not involves(model.rate, clock).any():  # or else the field warns
        raise ProblemError(f"of: {of} changes in time, and so has no value at an equilibrium")
    return field, quantity


def _endemic(problem: Problem, controls: Controls) -> Equilibrium:
    found = equilibria_of(searchable_field(problem, controls, "elasticities"), [])
    endemic = [each for each in found if each.stable and each.kind in ("endemic", "")]
    if len(endemic) != 1:
        kinds = dict.fromkeys(f"{'stable' if each.stable else 'unstable'} {each.kind}".strip() for each in found)
        count = f"are {len(endemic)} stable endemic equilibria" if endemic else "is no stable endemic equilibrium"
        advice = f" (found: {', '.join(kinds)}); in Python, give one from `equilibria` as `equilibrium`"
        raise ProblemError(f"there {count}{advice * bool(found)}")
    return endemic[0]


def _checked_state(field: Field, equilibrium: Equilibrium) -> Array:
    if not isinstance(equilibrium, Equilibrium) or list(equilibrium.state.index) != field.model.states:
        raise ProblemError(
            f"equilibrium: expected one that `equilibria` gave for this problem, not {equilibrium!r:.60}"
        )
    if not equilibrium.isolated:
        raise ProblemError("the equilibrium is not isolated, so the parameters do not determine it")
    x = np.where(field.counters, field.x0, equilibrium.state)
    rates, jacobian = (part[0] for part in field.linearised(x))
    if not np.isfinite(jacobian).all():
        raise ProblemError("the rates have no finite derivative at the equilibrium")
    moves = (np.abs(rates) > _AT_REST * np.abs(jacobian) @ np.abs(x)) & ~field.counters
    is_off = np.abs(field.laws @ (x - field.x0)) > _AT_REST * np.abs(field.laws) @ (np.abs(x) + np.abs(field.x0))
    if moves.any() or is_off.any():
        raise ProblemError("equilibrium: it belongs to other parameters, initial values or controls than these")
    return x


def _linearised(field: Field, expression: ca.SX, x: Array) -> tuple[Array, Array, Array]:
    """Its values at a state, and their derivatives by the states and by the parameters."""
    model, count = field.model, expression.numel()
    expression = _under_controls(field, expression)
    slopes = ca.jacobian(expression, ca.vertcat(model.x, model.shift))
    values, flat = field.evaluate(model.compile(expression, ca.vec(slopes.T)), x)
    by_state, by_parameter = np.hsplit(flat.reshape(count, -1), [len(x)])
    return values[0], by_state, by_parameter


def _under_controls(field: Field, expression: ca.SX) -> ca.SX:
    """A control that is left off follows the parameters of its `off`."""
    model, offs = field.model, ca.vertsplit(field.model.control_settings[-1])
    return ca.substitute(expression, model.u, column([field.given.get(place, off) for place, off in enumerate(offs)]))


def _state_slopes(field: Field, x: Array, values: Array) -> Array:
    """[state, parameter]: the moves that keep the rates at zero, and the conserved totals at their initial values."""
    kept, laws = ~field.counters, field.laws
    _, jacobian, forcing = _linearised(field, field.model.rate, x)
    totals = laws @ _linearised(field, field.model.initial, x)[2]
    totals -= np.reshape([(x - field.x0) @ _weight_slopes(field, law, values) for law in laws], totals.shape)
    # In relative terms, since a rare class may be many decades below the others.
    sizes = np.where(x == 0, field.sizes, np.abs(x))[kept]
    matrix = np.vstack([jacobian[kept], laws])[:, kept] * sizes
    norms = np.abs(matrix).max(axis=1, keepdims=True)
    norms[norms == 0] = 1
    slopes = np.zeros(forcing.shape)
    slopes[kept] = sizes[:, None] * (np.linalg.pinv(matrix / norms) @ (np.vstack([-forcing[kept], totals]) / norms))
    return slopes


def _weight_slopes(field: Field, law: Array, values: Array) -> Array:
    """[state, parameter]: how the weights of a conserved total must change for it to stay conserved; NaN if none do.

    The weighted sum of the rates is zero at any state, and so is its derivative.
    """
    model = field.model
    total = _under_controls(field, ca.dot(ca.DM(law), model.rate))
    function = model.compile(model.rate, ca.gradient(total, model.shift))
    states = field.sizes * np.random.default_rng(0).uniform(0.05, 1, (len(law) + _SPARE_STATES, len(law)))
    rates, gains = field.evaluate(function, states)
    is_finite = np.isfinite(rates).all(axis=1)
    rates, gains = rates[is_finite], gains[is_finite]
    norms = np.where(rates.any(axis=0), np.abs(rates).max(axis=0), 1.0)
    slopes = -(np.linalg.pinv(rates / norms, rcond=_DEPENDENT) @ gains) / norms[:, None]
    is_broken = np.abs((rates @ slopes + gains) * values).max(axis=0) > _BROKEN * norms @ np.abs(law)
    return np.where(is_broken, np.nan, slopes)
