"""The next-generation matrix F V⁻¹ (van den Driessche and Watmough 2002)."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol._analysis import stability
from epicontrol._analysis.classes import classify
from epicontrol._analysis.disease_free import NeverSettles, disease_free, require_finite_rates, require_infected
from epicontrol._analysis.field import Field
from epicontrol._analysis.new_infections import NewInfections, new_infections
from epicontrol._analysis.probe import Probe
from epicontrol._analysis.sparse import SparseMatrix, reached
from epicontrol._errors import ProblemError, unknown
from epicontrol._model.pointwise import Array, Compiled
from epicontrol._problem.problem import Problem
from epicontrol._text import plain

Controls = Mapping[str, float] | None
State = Mapping[str, float] | None

# An exit rate below this share of the fastest rate is rounding: nobody leaves.
_NO_EXIT = 1e-13
# Rates that differ by less than this share are two spellings of one.
_SAME_RATE = 1e-9
# Below this, the infections that occur have too few digits to scale by.
_UNDERFLOW = 1e-250
# Matrices along a run are taken in batches of this many entries, some 30 MB.
_BATCH_ENTRIES = 4_000_000


def radius(matrices: Array) -> Any:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


class NextGeneration:
    """Matrices are over the infected states, in the order of the states."""

    def __init__(self, problem: Problem, controls: Controls, free: Sequence[str] = (), along_run: bool = False) -> None:
        # A run shows what its events have done, but the transmission of one instant says little of a delayed one.
        analysis = "effective_r" if along_run else "R0"
        self.field = Field(problem, controls, analysis, free, delays=not along_run, events=along_run)
        require_infected(self.field)
        self.model, self._probe = self.field.model, Probe(self.field)
        self.classes = classify(self._probe)
        self.names = [name for name, is_infected in zip(self.model.states, self.model.infected) if is_infected]

    @cached_property
    def infections(self) -> NewInfections:
        return new_infections(self._probe, self.classes)

    @cached_property
    def _gains(self) -> SparseMatrix:
        return SparseMatrix(self.model, self.infections.matrix)

    @cached_property
    def _slopes(self) -> SparseMatrix:
        places = np.flatnonzero(self.model.infected).tolist()
        return SparseMatrix(self.model, ca.jacobian(self.model.rate[places], self.model.x[places]))

    @cached_property
    def _incidence(self) -> Compiled:
        return self.model.compile(self.infections.rates)

    def disease_free(self) -> Array:
        try:
            return disease_free(self.field, self.classes)
        except NeverSettles as error:
            raise NeverSettles(f"{error}; in Python, give one as `state`") from None

    def r0(self, state: State = None) -> float:
        return float(radius(self.matrix(state)))

    def matrix(self, state: State = None) -> Array:
        """The matrix at the disease-free state or at `state`, checked against the whole model."""
        return self.checked(self.disease_free()) if state is None else self.checked(self._given(state), is_given=True)

    def checked(self, x: Array, is_given: bool = False) -> Array:
        field, model = self.field, self.model
        jacobian = field.linearised(x)[1][0]
        if not np.isfinite(jacobian[np.ix_(model.infected, model.infected)]).all():
            require_finite_rates(field, x)
        # A given state need not be an equilibrium, so what the never infected do at it says nothing about R0.
        stability.require_no_feedback(model, jacobian, self.classes.recovered if is_given else ~model.infected)
        self._require_delayed_infection_only(x)
        matrix = self.unchecked(x)
        r0 = radius(matrix)
        stability.require_agreement(model, jacobian, r0)
        if not is_given:
            stability.require_stable_without_infection(model, jacobian, r0)
        return matrix

    def _require_delayed_infection_only(self, x: Array) -> None:
        """A delay changes when infections happen and not how many, if all that it holds back is new infection."""
        field, infected = self.field, self.model.infected
        if not (
            delayed := np.array([own[np.ix_(infected, infected)] for own in field.delayed_slopes(x).values()])
        ).any():
            return
        (gains,), (transitions,) = self._parts(0.0, x, field.u, field.constants)
        matters = reached(
            (transitions != 0) | delayed.any(axis=0), np.asarray(gains.any(axis=0) | delayed.any(axis=(0, 1)))
        )
        rounding = _SAME_RATE * np.abs(delayed).max()
        is_other = (delayed < -rounding).any(axis=0) | (delayed.sum(axis=0) > gains + rounding)
        if (rows := np.flatnonzero(is_other.any(axis=1) & matters)).size:
            raise ProblemError(
                f"R0 cannot take delays other than those of new infections, and '{self.names[rows[0]]}' is entered or "
                "left after one; delay the infection itself, or use equilibria or simulate"
            )

    def unchecked(self, x: Array) -> Array:
        return self._matrices(*self._parts(0.0, x, self.field.u, self.field.constants))[0]

    def effective(self, t: Array, x: Array, u: Array, constants: Array) -> Array:
        """R at each row of the arguments."""
        stability.require_no_feedback(self.model, self._probe.jacobian(self._probe.uninfected), self.classes.recovered)
        size = max(_BATCH_ENTRIES // len(self.names) ** 2, 1)
        batches = ([part[first : first + size] for part in (t, x, u, constants)] for first in range(0, len(t), size))
        return np.concatenate([np.zeros(0), *(radius(self._matrices(*self._per_case(*batch))) for batch in batches)])

    def _parts(self, *inputs: Any) -> tuple[Array, Array]:
        """F and V. A negative gain, such as births beyond a carrying capacity, is a loss."""
        gains = np.maximum(self._gains(*inputs), 0)
        with np.errstate(invalid="ignore"):
            return gains, gains - self._slopes(*inputs)

    def _per_case(self, t: Array, x: Array, u: Array, constants: Array) -> tuple[Array, Array]:
        """F and V along a run: who infects whom as without infection, scaled to the infections that occur.

        The Jacobian at the state itself would also count how a further case swells N in beta S I / N, and so
        break the rule that infection peaks when R = 1.
        """
        cleared = x * ~self.model.infected
        gains, transitions = self._parts(t, cleared, u, constants)
        actual = self._incidence(t, x, u, constants)[0] - self._incidence(t, cleared, u, constants)[0]
        linear = np.einsum("tij,tj->ti", gains, x[:, self.model.infected])
        scale = np.divide(actual, linear, out=np.ones(linear.shape), where=linear > _UNDERFLOW)
        return gains * scale[..., None], transitions

    def _matrices(self, gains: Array, transitions: Array) -> Array:
        if not (np.isfinite(gains).all() and np.isfinite(transitions).all()):
            raise ProblemError("the infection has no finite derivative at this state; look for an empty population")
        # An infected class that infects nobody, such as the dead, need not have a way out.
        matters = reached(np.asarray(transitions.any(axis=0)), np.asarray(gains.any(axis=(0, 1))))
        inner = transitions[:, matters][:, :, matters]
        self._require_exit(inner)
        matrices = np.zeros(gains.shape)
        matrices[:, :, matters] = gains[:, :, matters] @ np.linalg.inv(inner)
        return matrices

    def _require_exit(self, transitions: Array) -> None:
        if not transitions.size:
            return
        slowest, rounding = np.linalg.eigvals(transitions).real.min(), _NO_EXIT * np.abs(transitions).max()
        if slowest < -rounding:
            raise ProblemError(
                "the infected multiply even without new infections, so R0 is infinite; "
                "if a term such as infected births is a new infection, write it as a flow"
            )
        if slowest <= rounding:
            raise ProblemError(
                "the infected never leave the infected states, so R0 is infinite; "
                "is a recovery missing, or merged with the infection in one term?"
            )

    def _given(self, state: Mapping[str, float]) -> Array:
        names = self.model.states
        values = {plain(str(name)): value for name, value in state.items()}
        for name, value in values.items():
            if name not in names:
                raise unknown("state", name, names)
            if not np.isreal(value) or not np.isfinite(value) or value and name in self.names:
                raise ProblemError(f"state: {name} = {value!r}, but a disease-free state is finite and has no infected")
        return np.array([values.get(name, 0.0) for name in names], float)
