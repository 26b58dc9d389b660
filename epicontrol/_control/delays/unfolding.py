"""An extremal with delays, in the form that the scan of the Hamiltonian takes."""

import copy

import casadi as ca
import numpy as np

from epicontrol._control.delays.system import DelaySystem, Times, read
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.verification.candidate import Extremal
from epicontrol._model.pointwise import column


def unfolded(system: DelaySystem, iterate: Iterate, extremal: Extremal) -> Extremal:
    """The extremal of a system without delays whose Hamiltonian is H(t) plus each H(t + delay) of a control.

    Its further coordinates are the delayed values, and for each delay of a control the inputs that much later.
    """
    model, mesh = system.model, iterate.mesh
    at = Times.toward(extremal.times, extremal.phases, mesh.edges[-1])
    assert iterate.multipliers
    lagged, values = ca.SX.sym("lagged", len(model.lags)), system.points(iterate, at).constants[:, -len(model.lags) :]
    rate, integrands, path = ca.substitute([system.rate, system.integrands, system.path], [model.lagged], [lagged])
    symbols, rates = [system.y, lagged], [rate, ca.SX(len(model.lags), 1)]
    coordinates, costates = [extremal.coordinates, values], [extremal.costates, 0 * values]
    present = column([system.y, model.t, model.u, model.constants])
    for delay in system.control_delays:
        is_within = (at.phases + delay.length < mesh.edges[-1])[:, None]
        later = Times(*(np.where(is_within[:, 0], part + delay.length, part) for part in at))
        own, counts = ca.SX.sym("later", present.numel()), ca.SX.sym("counts")
        replaced = ca.SX(own)
        for lag, control in zip(*np.nonzero(system.control_of)):
            if lag in delay.lags:
                replaced[int(present.numel() - len(model.lags) + lag)] = model.u[int(control)]
        own_rate, own_integrands = ca.substitute([system.rate, system.integrands], [present], [replaced])
        integrands, rest = integrands + counts * own_integrands, own.numel() + 1 - rate.numel()
        symbols, rates = [*symbols, own, counts], [*rates, counts * own_rate, ca.SX(rest, 1)]
        t, y, u, constants = system.points(iterate, later)
        coordinates += [y, t, u, constants, is_within]
        costates += [read(mesh, iterate.multipliers.costates, later), np.zeros((len(t), rest))]
    plain = copy.copy(system)
    plain.y, plain.rate, plain.integrands, plain.path = column(symbols), ca.densify(column(rates)), integrands, path
    return extremal._replace(system=plain, coordinates=np.hstack(coordinates), costates=np.hstack(costates))
