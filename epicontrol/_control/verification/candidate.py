"""What a method hands over to be verified. Nothing in it depends on how the policy was found."""

from typing import NamedTuple

from epicontrol._control.preparation.system import System
from epicontrol._model.pointwise import Array
from epicontrol._simulation.policy import Policy


class Multipliers(NamedTuple):
    """For the objective as it is minimised. They drive the adjoint equations. Saved results hold these fields."""

    times: Array  # at which the path constraints were imposed
    phases: Array  # for each, a time inside its piece
    masses: Array  # [time, path constraint or peak]: the multipliers there, as point masses
    objectives: Array
    overall: Array
    totals: Array  # d Lagrangian / d total


class Extremal(NamedTuple):
    """The states, controls and costates at the points of a quadrature over the run, in order of time."""

    system: System
    times: Array
    phases: Array
    weights: Array
    coordinates: Array
    controls: Array
    costates: Array  # of the coordinates
    totals: Array


class Candidate(NamedTuple):
    policy: Policy  # with the slacks
    objective: float  # as the method computed it
    cost_size: float  # what errors are relative to
    residual: float  # of the minimum principle near the policy, relative
    multipliers: Multipliers
    extremal: Extremal | None  # None where the minimum principle has no part in the check
    switches: Array  # the times at which the policy may jump
