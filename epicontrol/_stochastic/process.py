"""A problem as a jump process, or the reason why it is none."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, involves
from epicontrol._problem.groups import add
from epicontrol._problem.parser import Node
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import require_plain_dynamics
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.run import ROUGH, Run
from epicontrol._simulation.trajectory import policy_for, with_decisions

_WHOLE = 1e-9  # relative; an initial state such as 0.07 * 100 misses its whole number by rounding
_NEGATIVE_RATE = -1e-9  # above this a negative flux is rounding, as in (1 - u) with u at its bound
_DEFAULT_TIMES = 201  # enough for a smooth figure, and each is kept for every run


class JumpProcess:
    def __init__(self, problem: Problem, controls: Any, times: Any) -> None:
        equations = with_decisions(equations_of(problem), controls)
        require_plain_dynamics(equations, "a jump process")
        if equations.derivatives:
            raise ProblemError(
                f"derivatives.{next(iter(equations.derivatives))}: a derivative is not a jump process; "
                "write the model with [flows] alone"
            )
        events = Node("integral", (add([part.flux for part in equations.transfers]),))
        self.model = model = Model(replace(equations, terms={"events": events}, maximize=False, constraints={}))
        self.initial = np.round(model.x0)
        for name, value, whole in zip(model.states, model.x0, self.initial):
            if abs(value - whole) > _WHOLE * abs(value):
                raise ProblemError(f"states.{name}: a jump process counts whole heads, but this starts at {value:.10g}")
        self.policy = policy_for(model, controls)
        self.times = self._checked(times)
        self.edges = model.schedule.edges(self.policy.end, np.concatenate([self.policy.edges, self.times]))
        self.edges = self.edges[: np.abs(self.edges - self.times[-1]).argmin() + 1]
        names = np.array(model.states)
        self._sources = np.array([names == (part.source or "") for part in equations.transfers], float)
        self.changes = np.array([names == (part.target or "") for part in equations.transfers]) - self._sources
        self.varies = bool(involves(model.fluxes, model.t).any() or self.policy.coefficients[:, 1:].any())
        self._fluxes = model.compile(model.fluxes)
        self.deterministic = Run(Integrator(model), self.policy, ROUGH)

    def _checked(self, times: Any) -> Array:
        end = self.policy.end
        try:
            wanted = np.linspace(0, end, _DEFAULT_TIMES) if times is None else np.unique(np.asarray(times, float))
        except (TypeError, ValueError):
            raise ProblemError(f"times must be numbers, not {times!r:.60}") from None
        if not wanted.size or not (wanted[0] >= 0 and 0 < wanted[-1] <= end):
            raise ProblemError(f"times must lie between 0 and the horizon, {end:g}, and reach beyond 0")
        return wanted

    def propensities(self, t: Array, phases: Array, x: Array) -> Array:
        """The rate of each jump, for rows of times, times within their pieces, and states."""
        u = self.policy.at(t, self.policy.piece_at(phases))
        rates = self._fluxes(t[:, None], x, u, self.model.schedule.constants(phases))[0]
        rates = np.where((x <= 0) @ self._sources.T, 0.0, rates)  # nobody leaves an empty state
        if not (valid := (rates >= _NEGATIVE_RATE) & (rates < np.inf)).all():
            row, jump = np.argwhere(~valid)[0]
            raise ProblemError(
                f"flows.{self.model.equations.transfers[jump].flow}: its flux is {rates[row, jump]:.4g} at "
                f"t = {t[min(row, len(t) - 1)]:.4g}, but a jump process needs rates that are finite and not negative"
            )
        return rates.clip(0)
