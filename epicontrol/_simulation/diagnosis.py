"""Why a run broke down, in the user's names."""

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.parser import names_in

# Growth by the first factor explains a run that stalls. A rate that is no number is put down to growth only beyond the
# second, where powers of the state overflow; below it a division by zero is likelier.
_BLOW_UP, _OVERFLOW = 1e3, 1e30
_TINY = 1e-300  # stands in for an empty state in a rate per head
_MOST_VALUES_SHOWN = 6  # so that the message stays readable


def explain_breakdown(model: Model, t: Array, x: Array, u: Array, constants: Array) -> str:
    """Name the flow, derivative or cost term that is not a number at this point."""
    equations, when = model.equations, f"at t = {t[0, 0]:.6g}"
    reported, derivatives, integrands, rates = model.compile(
        model.reported, model.derivatives, model.integrands, model.rate
    ).once(t, x, u, constants)
    growth = np.abs(x).max() / max(np.abs(model.x0).max(), 1.0)
    if not growth < (_BLOW_UP if np.isfinite(rates).all() and np.isfinite(integrands).all() else _OVERFLOW):
        return f"the state '{model.states[np.abs(x).argmax()]}' grows without bound {when}; check its equation"
    broken = {name for name, value in zip(equations.reported, reported) if not np.isfinite(value)}
    flows = {part.flow for part in equations.transfers}
    ordered = [name for name in equations.definitions if name in broken]
    culprits = [(f"flows.{name}", equations.definitions[name]) for name in ordered if name in flows]
    culprits += [
        (f"derivatives.{name}", node)
        for (name, node), value in zip(equations.derivatives.items(), derivatives)
        if not np.isfinite(value)
    ]
    if not culprits and not np.isfinite(integrands).all():
        culprits = _broken_totals(model, integrands)
    if not culprits:
        fastest = model.states[(np.abs(rates) / np.maximum(np.abs(x[0]), _TINY)).argmax()]
        return f"the simulation cannot get past {when[3:]}, where '{fastest}' changes too abruptly; check its equation"
    entry, node = culprits[0]
    used = names_in(node)
    root = next((name for name in ordered if name not in flows), None)
    if root and broken & set(used):
        entry, used = f"{entry} (through definitions.{root})", names_in(equations.definitions[root])
    known = dict(zip([*model.states, *model.controls, *equations.reported], [*x[0], *u[0], *reported]))
    known |= {name: value for name, value in equations.values.items() if value == 0}
    used = sorted(used, key=lambda name: known.get(name) != 0)  # a zero is the likeliest cause
    shown = list(dict.fromkeys(used))[:_MOST_VALUES_SHOWN]
    values = ", ".join(f"{name} = {known[name]:.6g}" for name in shown if name in known)
    where = f", where {values}" if values else ""
    return f"{entry} is NaN or infinite {when}{where}; look for a division by zero, or a root or log of a negative"


def _broken_totals(model: Model, integrands: Array) -> list:
    equations = model.equations
    totals = np.ones(model.totals.numel())
    totals[: len(integrands)] = integrands
    outcome = model.outcome(totals, model.schedule.constants(np.zeros(1)))
    terms, excess = outcome.terms, outcome.excess
    section = "maximize" if equations.maximize else "minimize"
    found = [
        (f"{section}.{name}", equations.terms[name]) for name, v in zip(equations.terms, terms) if not np.isfinite(v)
    ]
    names = [name for name, value in zip(model.overall.names, excess) if not np.isfinite(value)]
    return found + [(f"constraints.{name}", equations.constraints[name].quantity) for name in names]


def explain_negative(model: Model, state: int, t: Array, x: Array, u: Array, constants: Array) -> str:
    """Name the flow that keeps draining a compartment when it is empty."""
    name, equations = model.states[state], model.equations
    empty = np.maximum(x, 0)
    fluxes, derivatives = model.compile(model.fluxes, model.derivatives).once(t, empty, u, constants)
    drains = [
        (flux * ((part.source == name) - (part.target == name)), f"flows.{part.flow}")
        for part, flux in zip(equations.transfers, fluxes)
    ]
    drains += [(-value, f"derivatives.{name}") for own, value in zip(equations.derivatives, derivatives) if own == name]
    return (
        f"{max(drains)[1]} drives the compartment '{name}' negative near t = {t[0, 0]:.6g}: it goes on when "
        f"'{name}' is empty; write it with `rate`, or make it vanish with '{name}'"
    )
