"""The part of a model that the optimiser sees, in scaled coordinates."""

from functools import cached_property

import casadi as ca
import numpy as np

from epicontrol._control.preparation.coordinates import Coordinates, chains_of_transmission, depleted
from epicontrol._control.preparation.scales import Scales
from epicontrol._model.pointwise import Array, column, involves, used_by


class System:
    """Expressions of the time, the coordinates `y`, the controls and the model's constants.

    States on which nothing depends are left out. A peak is a variable that bounds its argument at every instant, so
    `path` has the excess of each path constraint, followed by the argument of each peak.
    """

    def __init__(self, scales: Scales, use_logarithms: bool, follows_depletion: bool = False) -> None:
        self.scales, self.model = scales, scales.model
        model = self.model
        self.kept = np.flatnonzero(model.relevant) if model.relevant.any() else np.arange(len(model.states))
        chains = chains_of_transmission(scales, self.kept)
        chains += depleted(scales, self.kept, chains) if follows_depletion else []
        chained = np.isin(np.arange(len(self.kept)), np.concatenate([[], *(chain.members for chain in chains)]))
        sizes = np.where(chained & use_logarithms, scales.uncontrolled_states[self.kept], scales.states[self.kept])
        self.coordinates = Coordinates(sizes, chains if use_logarithms else [])
        self.positive = scales.positive[self.kept]
        # Without logarithms, a bound keeps the optimiser from curing an outbreak with negative infections.
        self.nonnegative = chained & (not use_logarithms)
        self.y = self.coordinates.symbols
        self._states = states = ca.SX.zeros(len(model.states))
        states[self.kept.tolist()] = self.coordinates.states
        parts = [model.rate[self.kept.tolist()], model.integrands, model.finals, model.path_and_peaks]
        rate, self.integrands, self.finals, self.path = ca.substitute(parts, [model.x], [states])
        self.rate = self.coordinates.rates(rate, model.schedule.horizon)
        self.inputs = [model.t, self.y, model.u, model.constants]
        self.is_mixed = involves(self.path, model.u)
        self.is_timed = involves(self.path, column([model.t, model.constants]))
        self.is_set_by_events = involves(
            model.path_and_peaks, model.x[np.flatnonzero(model.impulses.is_set).tolist(), 0]
        )
        self.is_equality = np.concatenate([model.path.equal, np.zeros(model.peaks.numel(), bool)])

    @cached_property
    def after_events(self) -> ca.SX:
        """The coordinates once each event has fired as often as its flag says."""
        model, impulses, kept = self.model, self.model.impulses, self.kept.tolist()
        states = self._states
        for turn in range(model.schedule.firings(model.schedule.edges(model.schedule.horizon)).max()):
            states = ca.substitute([impulses.after], [model.x, impulses.flags], [states, impulses.flags > turn])[0]
        return self.coordinates.after(states[kept], impulses.is_set[kept])

    @cached_property
    def corners(self) -> ca.SX:
        """For each smoothed min, max or abs of the states alone, the relative distance from its corner."""
        model = self.model
        if not (chosen := np.flatnonzero(~involves(model.kinks, model.u)).tolist()):
            return column([])
        return ca.substitute(model.kinks / ca.DM(self.scales.kinks), model.x, self._states)[chosen, 0]

    @cached_property
    def is_linear(self) -> Array:
        """The controls in which the Hamiltonian has no curvature: they are bang-bang or singular."""
        everything = column([self.rate, self.integrands, self.path])
        return np.array([not used_by(everything, u, order=2)[0] for u in ca.vertsplit(self.model.u)], bool)

    @cached_property
    def is_implied(self) -> Array:
        """The entries of `path` that say no more than that a positive state is positive, as papers often do.

        They are not imposed: where that state is zero, they would leave an interior-point method no interior.
        """
        model, found = self.model, np.zeros(self.path.numel(), bool)
        positive = np.flatnonzero(self.scales.positive & ~model.impulses.is_set).tolist()
        others = column(
            [model.t, model.u, model.constants, model.x[np.setdiff1d(range(len(model.states)), positive).tolist(), 0]]
        )
        for row in np.flatnonzero(~involves(model.path.excess, others) & ~model.path.equal).tolist():
            excess = model.path.excess[row]
            line = column([ca.gradient(excess, model.x), ca.substitute(excess, model.x, ca.SX.zeros(model.x.shape))])
            found[row] = line.is_constant() and (ca.DM(line).full() <= 0).all()
        return found

    @cached_property
    def couplings(self) -> int:
        """How many entries the Jacobian of the rates has."""
        return int(ca.jacobian_sparsity(self.rate, self.y).nnz())

    def path_levels(self, totals: Array) -> Array:
        """What each entry of `path` must stay under: zero, or the peak among these totals."""
        return np.pad(self.model.split_totals(totals).peaks, (len(self.model.path.names), 0))
