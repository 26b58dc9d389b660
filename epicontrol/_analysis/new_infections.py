"""Which part of each infected state's rate is new infection."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from epicontrol._analysis.classes import Classes
from epicontrol._analysis.probe import Probe
from epicontrol._analysis.sparse import masked, pattern, reached
from epicontrol._analysis.terms import Factor, Kind, Terms, sort_terms
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column

# Two spellings of one term agree to this share; different terms do so only by accident.
_SAME = 1e-9


class NewInfections(NamedTuple):
    rates: ca.SX
    """One entry for each infected state."""
    matrix: ca.SX
    """F: their derivatives with respect to the infected states, where nobody is infected."""


def new_infections(probe: Probe, classes: Classes) -> NewInfections:
    """The gains of the infected states that are neither moves between them nor shedding into a reservoir."""
    model = probe.model
    hosts = _hosts(probe)
    found = _split(probe, classes, hosts)
    if (unexplained := _unexplained(model, found)).any():
        # With no infection upstream there is nobody to shed, so a flow from nowhere is the infection itself.
        hosts = hosts | set(np.array(model.states)[model.infected][unexplained])
        found = _split(probe, classes, hosts)
        _refuse_hidden_infection(probe, classes, _unexplained(model, found))
    return found


def _hosts(probe: Probe) -> set[str]:
    """The states that flows join to a flow of infection. An inflow to one of them is a birth, not shedding."""
    links, infected = probe.field.links, probe.model.infected
    entered = links[~infected].any(axis=0) & infected
    return set(np.array(probe.model.states)[reached(links | links.T, entered)])


def _split(probe: Probe, classes: Classes, hosts: set[str]) -> NewInfections:
    model = probe.model
    declared, others = _declared(model, hosts)
    infected, susceptible = np.flatnonzero(model.infected), np.flatnonzero(classes.susceptible)
    terms = sort_terms([others[place] for place in (*infected, *susceptible)], probe, classes)
    rows, drawn_from = _Rows(probe, terms[: len(infected)]), _Rows(probe, terms[len(infected) :])
    parts = [
        NewInfections(declared, ca.jacobian(declared, rows.x)),
        _from_susceptible(rows, drawn_from),
        _from_pools(rows),
        _from_expanded_pools(rows),
        _from_promoting(rows),
    ]
    return NewInfections(sum(part.rates for part in parts), sum(part.matrix for part in parts))


def _declared(model: Model, hosts: set[str]) -> tuple[ca.SX, list[ca.SX]]:
    """The flows that are infection by their ends, for each infected state; and the rest of every state's rate."""
    equations = model.equations
    declared = {name: ca.SX(0) for name, is_infected in zip(model.states, model.infected) if is_infected}
    others: dict[Any, Any] = dict.fromkeys([*model.states, None], ca.SX(0))
    others |= zip(equations.derivatives, ca.vertsplit(model.derivatives))
    for part, flux in zip(equations.transfers, ca.vertsplit(model.fluxes)):
        if part.target in declared and part.source not in declared and (part.source or part.target in hosts):
            declared[part.target] = declared[part.target] + flux
        else:
            others[part.source] = others[part.source] - flux
            others[part.target] = others[part.target] + flux
    return column(list(declared.values())), [others[name] for name in model.states]


class _Rows:
    """The sorted terms of some states' rates, as functions of the infected states `x`."""

    def __init__(self, probe: Probe, terms: list[Terms]) -> None:
        self.probe, self._terms = probe, terms
        self.x = probe.model.x[np.flatnonzero(probe.model.infected).tolist()]
        self.diagonal = np.eye(len(terms), dtype=bool)

    def sum(self, factor: Factor, signs: Sequence[int] = (1, -1)) -> ca.SX:
        return column([sum((row.get(Kind(factor, sign), 0) for sign in signs), ca.SX(0)) for row in self._terms])

    def slopes(self, factor: Factor, signs: Sequence[int] = (1, -1)) -> ca.SX:
        return ca.jacobian(self.sum(factor, signs), self.x)

    def curvatures(self, rates: ca.SX) -> Array:
        """How each slope of `rates` changes as all infected states rise together, at the probe."""
        return self.probe.matrix(ca.jacobian(ca.jtimes(rates, self.x, ca.SX.ones(self.x.numel())), self.x))

    def gains_itself(self) -> Array:
        """Which states gain in proportion to themselves by a term with no sign of contact in it."""
        return np.diag(self.probe.matrix(self.slopes(Factor.NONE, [1]))) > 0

    def counted(self, rates: ca.SX, matrix: ca.SX) -> NewInfections:
        """New infections that follow `rates` away from the disease-free state, and have the slopes `matrix` at it."""
        return NewInfections(rates + (matrix - ca.jacobian(rates, self.x)) @ self.x, matrix)

    def nothing(self) -> NewInfections:
        return NewInfections(ca.SX(self.x.numel(), 1), ca.SX(self.x.numel(), self.x.numel()))


def _from_susceptible(rows: _Rows, drawn_from: _Rows) -> NewInfections:
    """Gains in proportion to a susceptible class.

    A state's own loss in such a term is a removal, as by crowding or the uptake of virions, unless the infected would
    then gain more than the susceptible lose. That excess is no infection: beta S I - u beta S I is one term.
    """
    gains, net = rows.sum(Factor.SUSCEPTIBLE, [1]), rows.slopes(Factor.SUSCEPTIBLE)
    own, across = masked(ca.jacobian(gains, rows.x), rows.diagonal), masked(net, ~rows.diagonal)
    loss_slopes = rows.slopes(Factor.SUSCEPTIBLE, [-1])
    losses = -ca.diag(masked(loss_slopes, rows.diagonal))
    if not losses.nnz():
        return rows.counted(gains, own + across)
    total_across = ca.sum1(across).T
    surplus = ca.diag(own) + total_across + ca.sum1(drawn_from.slopes(Factor.SUSCEPTIBLE)).T
    # Crowding takes from the susceptible too and so masks the surplus; what they are given back still shows it.
    given_back = ca.sum1(drawn_from.slopes(Factor.SUSCEPTIBLE, [1])).T + ca.sum1(masked(loss_slopes, ~rows.diagonal)).T
    excess = ca.fmax(*(ca.if_else(each <= (1 + _SAME) * losses, ca.fmax(each, 0), 0) for each in (surplus, given_back)))
    own_excess = ca.fmin(excess, ca.diag(own))
    kept = ca.if_else(total_across > 0, 1 - (excess - own_excess) / total_across, 1)
    return rows.counted(gains, own - ca.diag(own_excess) + across @ ca.diag(kept))


def _from_pools(rows: _Rows) -> NewInfections:
    """Gains in proportion to a pool such as N - I, unless their source loses them, as to free hospital beds."""
    gains, losses = rows.sum(Factor.POOL, [1]), rows.sum(Factor.POOL, [-1])
    if gains.is_zero():
        return rows.nothing()
    gain_slopes, loss_slopes = ca.jacobian(gains, rows.x), ca.jacobian(losses, rows.x)
    gain, loss = rows.probe.matrix(gain_slopes), -np.diag(rows.probe.matrix(loss_slopes))
    gain_bend, loss_bend = rows.curvatures(gains), np.diag(rows.curvatures(losses))
    # A loss that runs out together with the state's own gain has the same pool, and only reduces that gain.
    reduces = (np.diag(gain) > 0) & _agree(loss * np.diag(gain_bend), -loss_bend * np.diag(gain))
    source_bend = loss_bend + np.diag(rows.curvatures(rows.sum(Factor.NONE)))
    is_move = ~rows.diagonal & (gain > 0) & ((gain <= (1 + _SAME) * loss * ~reduces) | _agree(gain_bend, -source_bend))
    matrix = masked(gain_slopes, ~is_move) + masked(loss_slopes, ~is_move & (~rows.diagonal | reduces))
    return rows.counted(gains, matrix)


def _from_expanded_pools(rows: _Rows) -> NewInfections:
    """Gains that fall as their target fills, with no state taking up the difference: a V - a V I is a V (1 - I)."""
    plain, slopes = rows.sum(Factor.NONE), rows.slopes(Factor.NONE)
    bends = rows.probe.matrix(ca.jacobian(ca.densify(ca.diag(masked(slopes, rows.diagonal))), rows.x))
    if not (bends < 0).any():
        return rows.nothing()
    limits_itself = np.diag(bends) < 0
    has_factor = sum(pattern(rows.sum(factor))[:, 0] for factor in (Factor.SUSCEPTIBLE, Factor.POOL))
    if (hidden := limits_itself & rows.gains_itself() & (has_factor == 0)).any():
        raise _undecidable(rows.probe.model, hidden)
    total_bends = rows.probe.matrix(ca.hessian(ca.sum1(plain), rows.x)[0])
    is_pool = (bends < 0) & (total_bends <= (1 - _SAME) * bends) & (rows.probe.matrix(slopes) > 0)
    matrix = masked(slopes, is_pool & ~limits_itself[:, None])
    return NewInfections(matrix @ rows.x, matrix)


def _from_promoting(rows: _Rows) -> NewInfections:
    """Gains in proportion to an uninfected state that infection does not deplete, unless their source loses them."""
    gains, slopes = rows.sum(Factor.PROMOTING, [1]), rows.slopes(Factor.PROMOTING)
    net = rows.probe.matrix(slopes)
    adds = net.sum(axis=0) > _SAME * np.abs(net).sum(axis=0)
    matrix = masked(slopes, (net > 0) & adds)
    return rows.counted(gains, matrix) if matrix.nnz() else rows.nothing()


def _agree(one: Array, other: Array) -> Array:
    return np.abs(one - other) < _SAME * np.abs(one)


def _unexplained(model: Model, found: NewInfections) -> Array:
    """Which infected states no new infection leads to."""
    places = np.flatnonzero(model.infected).tolist()
    acts_on = pattern(ca.jacobian(model.rate[places], model.x[places])).T
    return ~reached(acts_on, np.asarray(pattern(found.matrix).any(axis=1)))


def _refuse_hidden_infection(probe: Probe, classes: Classes, unexplained: Array) -> None:
    """States that nobody enters may simply empty. If they replenish each other, it must plainly be by moves."""
    model, places = probe.model, np.flatnonzero(probe.model.infected)
    suspects = unexplained & np.isin(model.states, list(model.equations.derivatives))[places]
    if not suspects.any():
        return
    rates = ca.vertsplit(model.rate[places.tolist()])
    rows = _Rows(probe, sort_terms(rates, probe, classes))
    slopes = probe.jacobian(probe.uninfected)[:, places]
    _, cycles = connected_components(csr_array((slopes[places] > 0) & unexplained), connection="strong")
    creates = slopes.sum(axis=0) > _SAME * np.abs(slopes).sum(axis=0)
    bends = rows.curvatures(column(rates))[unexplained]
    saturates = bends.sum(axis=0) < -_SAME * np.abs(bends).sum(axis=0)
    on_cycle = np.bincount(cycles)[cycles] > 1
    hidden = suspects & (rows.gains_itself() | on_cycle & (creates | saturates | model.infected.all()))
    if hidden.any():
        raise _undecidable(model, hidden)


def _undecidable(model: Model, among_infected: Array) -> ProblemError:
    name = np.array(model.states)[model.infected][among_infected][0]
    return ProblemError(
        f"the new infections of '{name}' cannot be told from its other terms, as none has the susceptible as a factor; "
        "keep that factor whole, as in beta * (N - I) * I, or write the infection as a flow"
    )
