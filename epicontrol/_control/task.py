"""What every step of one attempt needs: the system, its scales and the caller's settings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicontrol._control.ipopt import Settings
from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Mesh
from epicontrol._control.survey import Survey
from epicontrol._control.system import System
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array


@dataclass
class Task:
    survey: Survey
    settings: Settings
    use_logs: bool = True
    use_hulls: bool = True
    density: int = 1  # multiplies the intervals of the first mesh

    @property
    def model(self) -> Model:
        return self.survey.model

    @cached_property
    def system(self) -> System:
        return System(self.model, self.survey.loggable & self.use_logs, self.survey.state_sizes)

    def logged(self, mesh: Mesh) -> Array:
        return self.system.loggable & (mesh.edges[:-1, None] >= self.survey.positive_since[self.system.kept])

    def constants(self, mesh: Mesh) -> Array:
        widths = mesh.softness * self.survey.kink_sizes if mesh.softness else 0.0
        return self.model.schedule.constants(mesh.middles, widths)

    def state_sizes(self, iterate: Iterate) -> Array:
        """The scale of each state on each interval. The infected share the scale of the outbreak just then."""
        kept = self.system.kept
        local, largest = np.abs(iterate.states).max(axis=1), self.survey.state_sizes[kept]
        sizes = np.tile(np.where(local.max(axis=0) > 1e-9 * largest, local.max(axis=0), largest), (len(local), 1))
        growing = self.survey.loggable[kept] | self.model.infected[kept]
        if (infected := self.model.infected[kept]).any():
            level = (local / largest)[:, infected].max(axis=1, keepdims=True)
            local = np.where(infected, np.maximum(local, level * largest), local)
        return np.where(growing & (local > 0), np.maximum(local, 1e-40 * largest), sizes)

    def control_sizes(self, iterate: Iterate) -> Array:
        span, used = self.model.upper - self.model.lower, np.abs(iterate.controls).max(axis=(0, 1))
        return np.where(np.isfinite(span) & (span > 0), span, np.where(used > 1e-6, used, 1.0))

    def total_sizes(self, iterate: Iterate) -> Array:
        return np.maximum(np.abs(iterate.totals), 1e-6 * self.survey.total_sizes)

    def ceiling_sizes(self, iterate: Iterate) -> Array:
        return np.concatenate([self.survey.constraint_sizes[0], self.model.split_totals(self.total_sizes(iterate))[2]])

    def binding(self, iterate: Iterate) -> Array:
        """Whether each ceiling binds somewhere in each interval."""
        assert iterate.multipliers
        masses = np.abs(iterate.multipliers.ceilings.sum(axis=1)) * self.ceiling_sizes(iterate)
        return masses > 1e-7 * self.cost_size(iterate)

    def cost_size(self, iterate: Iterate) -> float:
        """The cost's magnitude, or that of its parts' rounding when it is a small difference of them."""
        gradient = self.model.outcome.once(iterate.totals, self.constants(iterate.mesh)[0])[4]
        parts = np.nan_to_num(np.abs(gradient.reshape(self.model.objectives.numel(), -1) * iterate.totals)).sum(axis=1).max()
        return max(abs(iterate.objective), 1e-3 * float(parts), self.survey.least_cost_size)
