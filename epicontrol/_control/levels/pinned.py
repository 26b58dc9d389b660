"""Variants of a problem that has free controls beside those with levels."""

from dataclasses import replace

import numpy as np

from epicontrol._control.levels.ladders import Ladders
from epicontrol._control.levels.optimum import policy_with
from epicontrol._control.preparation.reformulation import as_solved, true_integrator
from epicontrol._control.verification.check import Optimum
from epicontrol._errors import ModelError, ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column, involves
from epicontrol._problem.equations import Equations, Role
from epicontrol._problem.parser import Node, number, reference
from epicontrol._problem.schema import Series
from epicontrol._simulation.policy import Policy, piece_at
from epicontrol._simulation.run import Run

_SAME_COST = 1e-8  # relative: two simulations of one policy agree this well
_ROUGH_COSTATES = "costates and sensitivities are rough wherever the run rests on the corner of a min, max or abs"


def free_places(model: Model) -> list[int]:
    controls = enumerate(model.equations.controls.values())
    return [place for place, control in controls if not control.levels and model.lower[place] < model.upper[place]]


def on_levels_alone(model: Model) -> list[str]:
    """The constraints that no free control bears on."""
    moves, moved = model.rate + model.impulses.after, np.zeros(len(model.states), bool)
    while True:
        sources = column([model.u[free_places(model), 0], model.x[np.flatnonzero(moved).tolist(), 0]])
        if not (involves(moves, sources) & ~moved).any():
            break
        moved |= involves(moves, sources)
    totals = np.flatnonzero(involves(column([model.integrands, model.finals, model.peaks]), sources)).tolist()
    is_moved = np.append(involves(model.path.excess, sources), involves(model.overall.excess, model.totals[totals, 0]))
    return [name for name, own in zip([*model.path.names, *model.overall.names], is_moved) if not own]


def _steps(edges: Array, values: Array) -> Series:
    return Series(times=edges.tolist(), values=[*values.tolist(), float(values[-1])], interpolation="step")


def pinned(equations: Equations, ladders: Ladders, sequence: Array, settled: list[str]) -> Equations:
    """With series in place of the controls with levels, and without the `settled` constraints."""
    series = {
        each.name: _steps(ladders.edges, own) for each, own in zip(ladders, ladders.by_stage(sequence[None]).T[:, 0])
    }
    return replace(
        equations,
        series=equations.series | series,
        controls={name: control for name, control in equations.controls.items() if name not in series},
        constraints={name: c for name, c in equations.constraints.items() if name not in settled},
    )


def priced(equations: Equations, ladders: Ladders, optimum: Optimum, settled: list[str]) -> Equations:
    """With the prices that they have at `optimum` in place of the constraints, except the `settled` ones.

    To first order, its cost under fixed curves is the true cost once the free controls have adapted to a sequence.
    """
    model, multipliers, edges = optimum.run.model, optimum.candidate.multipliers, ladders.edges
    terms, series = dict(equations.terms), dict(equations.series)
    for name, c in equations.constraints.items():
        if name in settled:
            continue
        group, label = model.path if c.at_every_instant else model.overall, f"price of {name}"
        excess, entry = Node("chain", (c.quantity, c.bound), ("-",)), group.names.index(name)
        sign = model.sense * group.sign[entry]
        if c.at_every_instant:
            masses = np.bincount(piece_at(edges, multipliers.phases), multipliers.masses[:, entry], len(edges) - 1)
            series[label] = _steps(edges, sign * masses / np.diff(edges))
            terms[label] = Node("integral", (Node("chain", (reference(label), excess), ("*",)),))
        else:
            terms[label] = Node("chain", (number(sign * multipliers.overall[entry]), excess), ("*",))
    return replace(
        equations, terms=terms, series=series, constraints={name: equations.constraints[name] for name in settled}
    )


def curves_for(model: Model, run: Run) -> Policy:
    """The controls of a run that `model` has too, in its order. Its others are zero."""
    policy, own = (
        run.policy,
        [run.model.controls.index(name) if name in run.model.controls else -1 for name in model.controls],
    )
    return Policy(
        policy.edges, np.pad(policy.coefficients, ((0, 0), (0, 0), (0, 1)))[:, :, own], model.lower, model.upper
    )


def unpinned(plain: Model, ladders: Ladders, sequence: Array, optimum: Optimum, settled: list[str]) -> Optimum:
    """An optimum of the pinned problem as one of the whole, with the same slacks and guards if it can have them."""
    inner, notes = optimum.run.model, optimum.notes
    limits = inner.path_and_peaks.numel() + sum(name in plain.path.names for name in settled)
    try:
        model = as_solved(plain.equations, len(inner.controls) + len(ladders.places), limits)
        run = Run(true_integrator(model), policy_with(ladders, sequence, curves_for(model, optimum.run)))
        is_same = abs(run.objective - optimum.run.objective) <= _SAME_COST * optimum.candidate.cost_size
    except (ProblemError, ModelError):
        is_same = False
    if not is_same:
        model = plain
        run = Run(true_integrator(model), policy_with(ladders, sequence, curves_for(model, optimum.run)))
        notes += (_ROUGH_COSTATES,) * any(c.role is Role.SLACK for c in inner.equations.constraints.values())
    known, paths = optimum.candidate.multipliers, len(inner.path.names)
    masses = np.hstack([_by_name(known.masses[:, :paths], inner.path.names, model.path.names), known.masses[:, paths:]])
    overall = _by_name(known.overall[None], inner.overall.names, model.overall.names)[0]
    totals = np.append(known.objectives, overall) @ model.outer_gradient(run.totals)
    multipliers = known._replace(masses=masses, overall=overall, totals=totals)
    candidate = optimum.candidate._replace(policy=run.policy, multipliers=multipliers, extremal=None)
    return optimum._replace(candidate=candidate, run=run, notes=notes)


def _by_name(table: Array, names: list[str], wanted: list[str]) -> Array:
    return np.pad(table, ((0, 0), (0, 1)))[:, [names.index(name) if name in names else -1 for name in wanted]]
