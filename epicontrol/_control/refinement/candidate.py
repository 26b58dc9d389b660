"""A collocation solution in the form that verification takes from any method."""

import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.radau import gauss, lagrange
from epicontrol._control.verification.candidate import Candidate, Extremal, Multipliers
from epicontrol._model.pointwise import Array

_POINTS = 16  # in each interval, at which the Hamiltonian is scanned


def candidate_of(system: System, iterate: Iterate, residual: float) -> Candidate:
    mesh = iterate.mesh
    return Candidate(
        policy=iterate.policy(),
        objective=iterate.objective,
        cost_size=iterate.cost_size,
        residual=residual,
        multipliers=_multipliers(iterate),
        extremal=_extremal(system, iterate),
        switches=mesh.edges[mesh.knots],
    )


def _multipliers(iterate: Iterate) -> Multipliers:
    mesh, own = iterate.mesh, iterate.multipliers
    assert own
    times, is_imposed = mesh.times(mesh.rule.points), own.instants.any(axis=1)
    instants = iterate.scales.model.schedule.instants[is_imposed]
    return Multipliers(
        times=np.append(times, instants),
        phases=np.append(np.repeat(mesh.middles, times.shape[1]), instants),
        masses=np.vstack([own.path.reshape(times.size, -1), own.instants[is_imposed]]),
        objectives=own.objectives,
        overall=own.overall,
        totals=own.totals,
    )


def _extremal(system: System, iterate: Iterate) -> Extremal:
    """Where a constraint is active the costates may jump, so there only their values at the nodes can be trusted."""
    mesh, model = iterate.mesh, system.model
    assert iterate.multipliers
    rules = gauss(_POINTS), (mesh.rule.nodes, mesh.rule.weights)
    chosen = [rules[is_active] for is_active in np.ravel(iterate.active.any(axis=1)).tolist()]
    interval = np.repeat(np.arange(len(mesh)), [len(fractions) for fractions, _ in chosen])
    fractions, weights = np.hstack(chosen)

    def read(values: Array, points: Array) -> Array:
        return np.einsum("pn,pns->ps", lagrange(points, fractions), values[interval])

    return Extremal(
        system=system,
        times=mesh.edges[interval] + fractions * mesh.lengths[interval],
        phases=mesh.middles[interval],
        weights=weights * mesh.lengths[interval],
        coordinates=read(iterate.coordinates, mesh.rule.points),
        controls=np.clip(read(iterate.controls, mesh.rule.nodes), model.lower, model.upper),
        costates=read(iterate.multipliers.costates, mesh.rule.points),
        totals=iterate.totals,
    )
