"""Costates and sensitivities of an optimum with delays."""

from epicontrol._control.verification.candidate import Multipliers
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._simulation.run import Run


class DelayAdjoint:
    """As `Adjoint`: `model` has every parameter free, and `costates` has a row for each time of the grid."""

    costates: Array
    sensitivities: Array

    def __init__(self, model: Model, run: Run, multipliers: Multipliers, grid: Array) -> None:
        self.model = model
        raise ProblemError("costates cannot take delays")
