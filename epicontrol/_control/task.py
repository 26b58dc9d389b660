"""What every step of one attempt needs: the system, its scales and the caller's settings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicontrol._control.ipopt import Setback, Settings
from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Mesh
from epicontrol._control.reformulation import slack_row, slacks
from epicontrol._control.survey import Survey
from epicontrol._control.system import System
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array

_MOST_INTERVALS = 3_000  # beyond those that the jumps call for
_MOST_VARIABLES = 400_000
_MOST_COUPLINGS = 5_000_000  # entries of the program's Jacobian; its factors then take gigabytes
_MOST_ITERATIONS = 60  # on a mesh of that size


@dataclass
class Task:
    survey: Survey
    settings: Settings
    use_logs: bool = True
    use_hulls: bool = True
    density: int = 1  # multiplies the intervals of the first mesh
    work: int = 0  # IPOPT's iterations so far, each weighted by its intervals

    @property
    def model(self) -> Model:
        return self.survey.model

    @cached_property
    def system(self) -> System:
        return System(self.survey, self.use_logs)

    def require_affordable(self, mesh: Mesh) -> None:
        """End an attempt that is going nowhere. Work is counted, not timed, so results do not vary by machine."""
        allowed = _MOST_INTERVALS + 8 * len(self.model.schedule.jumps)
        nodes = len(mesh) * mesh.degree
        is_large = nodes * len(self.system.kept) > _MOST_VARIABLES or nodes * self.system.couplings > _MOST_COUPLINGS
        if len(mesh) > allowed or is_large:
            raise Setback(f"a mesh of {len(mesh)} intervals is too large for a model of this size")
        if self.work > _MOST_ITERATIONS * allowed:
            raise Setback("refining the mesh does not settle the policy, which may be chattering")

    def constants(self, mesh: Mesh, phases: Array | None = None) -> Array:
        widths = mesh.softness * self.survey.kink_sizes if mesh.softness else 0.0
        return self.model.schedule.constants(mesh.middles if phases is None else phases, widths)

    def control_sizes(self, iterate: Iterate) -> Array:
        """A control's range, unless that is far wider than what the optimiser uses of it."""
        span, used = (self.model.upper - self.model.lower, np.abs(iterate.controls - self.model.off).max(axis=(0, 1)))
        fallback = np.where(np.isfinite(span) & (span > 0), span, 1.0)
        sizes = np.where(used > 1e-9 * fallback, np.minimum(span, np.where(np.isfinite(span), 100, 1) * used), fallback)
        # A slack that rests at zero has no size of its own; its constraint has.
        for place in np.flatnonzero(slacks(self.model)).tolist():
            sizes[place] = self.survey.constraint_sizes[0][slack_row(self.model, place)]
        return sizes

    def total_sizes(self, iterate: Iterate) -> Array:
        return np.maximum(np.abs(iterate.totals), 1e-6 * self.survey.total_sizes)

    def ceiling_sizes(self, iterate: Iterate) -> Array:
        return np.concatenate(
            [self.survey.constraint_sizes[0], self.model.split_totals(self.total_sizes(iterate)).peaks]
        )

    def binding(self, iterate: Iterate) -> Array:
        """Whether each ceiling binds somewhere in each interval."""
        assert iterate.multipliers
        masses = np.abs(iterate.multipliers.ceilings.sum(axis=1)) * self.ceiling_sizes(iterate)
        return masses > 1e-7 * self.cost_size(iterate)

    def cost_size(self, iterate: Iterate) -> float:
        """The cost's magnitude, or that of its parts' rounding when it is a small difference of them."""
        gradient = self.model.outer_gradient(iterate.totals)[: self.model.objectives.numel()]
        parts = np.nan_to_num(np.abs(gradient * iterate.totals)).sum(axis=1).max()
        return max(abs(iterate.objective), 1e-3 * float(parts), self.survey.least_cost_size)
