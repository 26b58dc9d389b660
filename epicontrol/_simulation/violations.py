"""How far a run breaks each constraint, relative to that constraint's size."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._model.pointwise import Array, column
from epicontrol._simulation.run import Run


class ConstraintSizes(NamedTuple):
    path: Array
    overall: Array

    def enlarged(self, run: Run) -> "ConstraintSizes":
        return ConstraintSizes(*map(np.fmax, self, constraint_sizes(run)))


class Violation(NamedTuple):
    name: str
    excess: float  # relative; negative when there is room


def total_sizes(run: Run) -> Array:
    """The magnitude of each integral, final and peak, also where its value cancels to zero."""
    parts = run.sampled.integrands, run.sampled.finals, run.sampled.peaks
    integrands, finals, peaks = (np.abs(np.nan_to_num(part, posinf=0, neginf=0)) for part in parts)
    areas = np.diff(run.times) @ (integrands[1:] + integrands[:-1]) / 2
    return np.concatenate([areas, finals.max(axis=0), peaks.max(axis=0)])


def constraint_sizes(run: Run) -> ConstraintSizes:
    """A constraint's size is that of its bound, or of its parts if the bound is zero."""
    model = run.model
    path, overall = np.abs(run.sampled.bounds).max(axis=0), np.abs(run.outcome.bounds)
    if (path == 0).any():
        variables = column([model.x, model.u])
        parts = ca.fabs(ca.jacobian(model.path.excess, variables)) @ ca.fabs(variables)
        path = np.where(path > 0, path, np.nan_to_num(model.compile(parts)(*run.samples)[0]).max(axis=0))
    if (overall == 0).any():
        parts = np.abs(run.outcome.excess_slopes).reshape(len(overall), -1) @ total_sizes(run)
        overall = np.where(overall > 0, overall, parts)
    return ConstraintSizes(path, overall)


def own_sizes(run: Run) -> ConstraintSizes:
    """Sizes for judging a run that stands alone."""
    return ConstraintSizes(*(np.where(sizes > 0, sizes, 1.0) for sizes in constraint_sizes(run)))


def violations(run: Run, sizes: ConstraintSizes) -> list[Violation]:
    model, found = run.model, []
    for entry, (name, equal, size) in enumerate(zip(model.path.names, model.path.equal, sizes.path)):
        excess = max(run.highest_excess(entry, sign).value for sign in (1, -1)[: 1 + equal])
        found.append(Violation(name, excess / size))
    for name, equal, excess, size in zip(model.overall.names, model.overall.equal, run.outcome.excess, sizes.overall):
        found.append(Violation(name, (abs(excess) if equal else excess) / size))
    return [each._replace(excess=np.inf) if np.isnan(each.excess) else each for each in found]


def worst_violation(run: Run, sizes: ConstraintSizes) -> float:
    return float(max([0.0, *(each.excess for each in violations(run, sizes))]))
