"""A model's vector field under constant controls, with time frozen at 0."""

import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from epicontrol._analysis.delays import Delays, NoEquilibria, without_delays
from epicontrol._analysis.sparse import SparseMatrix
from epicontrol._errors import EpicontrolWarning, ProblemError
from epicontrol._integration.ode import Ode, Start
from epicontrol._model.model import Model
from epicontrol._model.off import misplaced_offs
from epicontrol._model.pointwise import Array, Compiled, column, involves, used_by
from epicontrol._problem.problem import Problem, equations_of, require_problem
from epicontrol._problem.rewriting import lags_in_rates, require_plain_dynamics
from epicontrol._simulation.given import by_control, require_within_bounds
from epicontrol._simulation.trajectory import with_decisions

# A weighted sum of rates below this share of its terms is zero, so the weighted sum of the states is conserved.
_CONSERVED = 1e-12
# A smaller weight in a conserved total is rounding.
_NO_WEIGHT = 1e-11
# An infected state below this share of the largest holds only the first cases, which say nothing of its size.
_SEED = 1e-2
# The default tolerance in following the flow: near enough for Newton's method to finish the result.
_FLOW_TOLERANCE = 1e-9


class Field:
    """`free` names parameters whose shifts `move` may change without compiling again.

    Its model has the present in place of each delayed value. `analysis` is named in the refusal of what `takes` leaves
    out, as the options of `require_plain_dynamics`.
    """

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float] | None,
        analysis: str,
        free: Sequence[str] = (),
        **takes: bool,
    ) -> None:
        require_problem(problem)
        if not (controls is None or hasattr(controls, "items")):
            raise ProblemError("controls: this analysis needs constants by name; along a policy, use effective_r")
        equations = with_decisions(equations_of(problem), controls)
        require_plain_dynamics(equations, analysis, **takes)
        self.delays = Delays(Model(equations, free)) if lags_in_rates(equations, "delay") else None
        self.model = model = Model(without_delays(equations) if self.delays else equations, free)
        self.given = by_control(model, {} if controls is None else controls)
        for place, value in self.given.items():
            if not isinstance(value, numbers.Real):
                raise ProblemError(
                    f"control '{model.controls[place]}': this analysis needs a constant, not {value!r:.40}"
                )
            require_within_bounds(model, place, np.array([float(value)]))
        self.free = list(free)
        self._rate, self.jacobian = model.compile(model.rate), SparseMatrix(model, ca.jacobian(model.rate, model.x))
        self._laws: Array | None = None
        self._laws_setting = b""
        self.move(np.zeros(len(free)))

    def move(self, shift: Array) -> None:
        self.x0, _, _, self.off = self.model.settings.once(shift)
        self.u = self.off.copy()
        self.u[list(self.given)] = list(self.given.values())
        self.constants = self.model.schedule.shifted(shift).constants(np.zeros(1))[0]

    @contextmanager
    def controls_off(self) -> Iterator[None]:
        given, self.u = self.u, self.off
        try:
            yield
        finally:
            self.u = given

    def warn_of_assumptions(self) -> None:
        model = self.model
        messages = misplaced_offs(model, self.given)
        if involves(model.rate, column([model.t, model.constants[: 1 + 2 * len(model.equations.series)]])).any():
            messages.append("the equations change in time; this analysis holds them as they are at t = 0")
        for message in messages:
            warnings.warn(message, EpicontrolWarning, stacklevel=3)

    def evaluate(self, function: Compiled, x: Array) -> list[Array]:
        return function(0.0, np.atleast_2d(x), self.u, self.constants)

    def rates(self, x: Array) -> Array:
        """One row of rates for each row of states."""
        return self.evaluate(self._rate, x)[0]

    def linearised(self, x: Array) -> tuple[Array, Array]:
        return self.rates(x), self.jacobian(0.0, np.atleast_2d(x), self.u, self.constants)

    def delayed_slopes(self, x: Array) -> dict[float, Array]:
        """The parts of the Jacobian at a steady state that act after each delay."""
        return self.delays.slopes(x, self.u, self.constants) if self.delays else {}

    def require_true_laws(self, is_present: Array | bool = True) -> None:
        """Refuse a total that the delays alone keep from being conserved, while only these states are present."""
        if self.delays and (name := self.delays.false_law(self.laws, self.sizes * is_present, self.u, self.constants)):
            raise NoEquilibria(
                f"an equilibrium cannot be found with delays that hold part of a conserved total under way, as for "
                f"'{name}': it depends on the history; use simulate"
            )

    def follow(
        self, start: Array, times: Array, moving: Array | None = None, rtol: float = _FLOW_TOLERANCE
    ) -> Array | None:
        """The states at `times`, with those not `moving` held; None if the integration fails."""
        moving = np.ones(len(start), bool) if moving is None else moving
        settings = np.concatenate([moving, start, [0.0], self.u, self.constants])
        course = self._ode.advance(Start.of(start * moving), times, settings, rtol, self.sizes).course
        return np.where(moving, course.values, start) if course.is_done else None

    @cached_property
    def _ode(self) -> Ode:
        model = self.model
        moving, held = (ca.SX.sym(name, len(model.states)) for name in ("moving", "held"))
        rate = ca.if_else(moving, ca.substitute(model.rate, model.x, ca.if_else(moving, model.x, held)), 0)
        settings = [moving, held, model.t, model.u, model.constants]
        return Ode(ca.SX.sym("elapsed"), model.x, settings, rate, model.positive | model.infected)

    @cached_property
    def sizes(self) -> Array:
        """A rough size for each state: that of the largest initial state it is joined to by flows."""
        sizes = np.abs(self.x0)
        for members in self.populations:
            sizes[members] = sizes[members].max()
        small = self.model.infected | (sizes == 0)
        return np.where(small & (sizes < _SEED * sizes.max()) | (sizes == 0), sizes.max() or 1.0, sizes)

    @cached_property
    def populations(self) -> list[Array]:
        """The sets of states that flows join."""
        count, labels = connected_components(self.links, directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]

    @cached_property
    def links(self) -> Array:
        """[source, target]: whether a flow joins two states."""
        place = {name: number for number, name in enumerate(self.model.states)}
        links = np.zeros((len(place),) * 2, bool)
        for part in self.model.equations.transfers:
            if part.source and part.target:
                links[place[part.source], place[part.target]] = True
        return links

    @property
    def laws(self) -> Array:
        """Rows of weights whose sums over the states never change. Found from the rates at random states."""
        setting = np.concatenate([self.u, self.constants]).tobytes()
        if self._laws is None or setting != self._laws_setting and not self._still_hold(self._laws):
            self._laws = self._find_laws()
        self._laws_setting = setting
        return self._laws

    def _random_rates(self, count: int) -> Array:
        rates = self.rates(self.sizes * np.random.default_rng(0).uniform(0.05, 1, (count, len(self.x0))))
        return rates[np.isfinite(rates).all(axis=1)]

    def _still_hold(self, laws: Array) -> bool:
        """Other controls or parameters can break a law, as culling does. Checking is far cheaper than searching."""
        rates = self._random_rates(4)
        return bool(
            (np.abs(rates @ laws.T) <= _NO_WEIGHT * np.abs(rates).max(axis=0, initial=0) @ np.abs(laws.T)).all()
        )

    def _find_laws(self) -> Array:
        count = len(self.x0)
        rates = self._random_rates(2 * count + 20)
        if len(rates) < count:
            return np.zeros((0, count))
        norms = np.where(rates.any(axis=0), np.abs(rates).max(axis=0, initial=0), 1.0)
        _, singular, right = np.linalg.svd(np.linalg.qr(rates / norms, mode="r"))
        laws = right[singular <= _CONSERVED * singular[0]]
        return np.where(np.abs(laws) < _NO_WEIGHT, 0, laws) / norms

    @cached_property
    def unused(self) -> Array:
        """States on which no rate depends."""
        return ~used_by(self.model.rate, self.model.x)

    @property
    def counters(self) -> Array:
        """States that only tally something: no rate depends on them and no conserved total holds them."""
        return self.unused & ~self.laws.any(axis=0) if self.unused.any() else self.unused
