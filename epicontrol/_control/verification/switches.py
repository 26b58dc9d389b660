"""The times at which a policy switches."""

import numpy as np
from scipy.optimize import brentq

from epicontrol._simulation.policy import Policy

_SAMPLES = 33  # of each piece
_JUMP = 0.05  # of the control's range: smaller steps between neighbouring polynomials are no switch
_ON_BOUND = 1e-5  # of that range: a value this close to a bound is on it
_LEAST_RANGE = 1e-2  # of the bounds' width: a smaller range in use would make noise look like switches
_CONSTANT = 1e-6  # of its size: a control that varies less does not switch
_AT_AN_END = 2e-3  # of the horizon: a control that fades out this close to an end has not switched
_SAME_SWITCH = 1e-6  # of the horizon
_DEPARTURE = 3e-3  # a control that never gets further from a bound has not left it


def switching_times(policy: Policy, control: int) -> list[float]:
    """When a control jumps, reaches a bound or leaves one."""
    pieces = np.repeat(np.arange(len(policy.edges) - 1), _SAMPLES)
    times = np.linspace(policy.edges[:-1], policy.edges[1:], _SAMPLES, axis=1).ravel()
    values = policy.at(times, pieces)[:, control]
    width = policy.upper[control] - policy.lower[control]
    span = max(np.ptp(values), _LEAST_RANGE * width if np.isfinite(width) else 0)
    if span <= _CONSTANT * np.abs(values).max():
        return []
    is_stepwise = not policy.coefficients[:, 1:, control].any()
    found = list(policy.edges[1:-1][np.abs(policy.jumps()[:, control]) > (_ON_BOUND if is_stepwise else _JUMP) * span])
    for bound in (policy.lower[control], policy.upper[control]):

        def clearance(time: float, piece: int, bound: float = bound) -> float:
            return float(abs(policy.at(np.array([time]), np.array([piece]))[0, control] - bound) - _ON_BOUND * span)

        distance = np.abs(values - bound)
        is_free = distance > _ON_BOUND * span
        for run in np.split(np.arange(len(times)), np.flatnonzero(is_free[1:] != is_free[:-1]) + 1):
            for before in (run[0] - 1, run[-1]) if distance[run].max() > _DEPARTURE * span else ():
                if 0 <= before < len(times) - 1:
                    inside = pieces[before] == pieces[before + 1]
                    found.append(
                        brentq(clearance, *times[before : before + 2], args=(pieces[before],))
                        if inside
                        else times[before]
                    )
    inner = np.unique(
        [time for time in found if _AT_AN_END < time / policy.end < 1 - _AT_AN_END or time in policy.edges[1:-1]]
    )
    return inner[np.diff(inner, prepend=-np.inf) > _SAME_SWITCH * policy.end].tolist()
