"""Judging a forward run: how far it breaks each constraint, relative to that constraint's size."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from epicontrol._model.pointwise import Array, column
from epicontrol._simulation.run import Run


@dataclass(frozen=True)
class Check:
    """The evidence behind a solution. All three figures are relative."""

    cost_error: float
    """The gap between the optimiser's cost and that of an independent simulation of the returned controls."""
    constraint_violation: float
    """The worst excess over any constraint in that simulation, between the mesh points too."""
    optimality: float
    """The residual of the minimum principle: the integral of H(u) - min H, over the cost."""

    def __str__(self) -> str:
        return ", ".join(f"{name.replace('_', ' ')} {value:.1e}" for name, value in vars(self).items())

    @property
    def _worst(self) -> float:
        return max(self.cost_error, self.constraint_violation)

    def _rows(self) -> pd.DataFrame:
        rows = [(f"check: {name.replace('_', ' ')}", float(f"{value:.2g}")) for name, value in vars(self).items()]
        return pd.DataFrame(rows, columns=["quantity", "value"])


class Breach(NamedTuple):
    name: str
    excess: float  # relative; negative when there is room


def total_sizes(run: Run) -> Array:
    """The magnitude of each integral, final and peak, also where its value cancels to zero."""
    _, integrands, finals, peaks, _, _ = (np.abs(np.nan_to_num(part, posinf=0, neginf=0)) for part in run.sampled)
    areas = np.diff(run.times) @ (integrands[1:] + integrands[:-1]) / 2
    return np.concatenate([areas, finals.max(axis=0), peaks.max(axis=0)])


def constraint_sizes(run: Run) -> tuple[Array, Array]:
    """The size of each path and each overall constraint: its bound, or its parts if the bound is zero."""
    model = run.model
    path, overall = np.abs(run.sampled.bounds).max(axis=0), np.abs(run.outcome.bounds)
    if (path == 0).any():
        variables = column([model.x, model.u])
        parts = ca.fabs(ca.jacobian(model.path.excess, variables)) @ ca.fabs(variables)
        path = np.where(path > 0, path, np.nan_to_num(model.compile(parts)(*run.samples)[0]).max(axis=0))
    if (overall == 0).any():
        parts = np.abs(run.outcome.excess_slopes).reshape(len(overall), -1) @ total_sizes(run)
        overall = np.where(overall > 0, overall, parts)
    return path, overall


def own_sizes(run: Run) -> tuple[Array, Array]:
    """Sizes for judging a run that stands alone."""
    path, overall = constraint_sizes(run)
    return np.where(path > 0, path, 1.0), np.where(overall > 0, overall, 1.0)


def enlarged(sizes: tuple[Array, Array], run: Run) -> tuple[Array, Array]:
    path, overall = constraint_sizes(run)
    return np.fmax(sizes[0], path), np.fmax(sizes[1], overall)


def breaches(run: Run, sizes: tuple[Array, Array]) -> list[Breach]:
    model, found = run.model, []
    for entry, (name, equal, size) in enumerate(zip(model.path.names, model.path.equal, sizes[0])):
        excess = max(run.highest_excess(entry, sign).value for sign in (1, -1)[: 1 + equal])
        found.append(Breach(name, excess / size))
    for name, equal, excess, size in zip(model.overall.names, model.overall.equal, run.outcome.excess, sizes[1]):
        found.append(Breach(name, (abs(excess) if equal else excess) / size))
    return [b._replace(excess=np.inf) if np.isnan(b.excess) else b for b in found]


def violation(run: Run, sizes: tuple[Array, Array]) -> float:
    return float(max([0.0, *(breach.excess for breach in breaches(run, sizes))]))
